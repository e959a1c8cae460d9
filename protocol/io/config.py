"""The network file on the disk, as both programs read it."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from protocol.errors import BadInput, collect_doubts, error_context, quote, some_of, warn
from protocol.io.files import read_table, read_text
from protocol.network.file import parse_network
from protocol.network.model import Network
from protocol.network.traffic import Traffic, parse_traffic
from protocol.parsing.document import parse_toml


@dataclass(frozen=True)
class Config:
    network: Network
    traffic: Traffic
    text: str
    doubts: list[str]  # what is valid, but may not be meant
    files: frozenset[str]  # the others that it names


def read_config(
    path: Path,
    before: Network | None = None,
    *,
    emulate: bool = False,
    text: str | None = None,
    strict: bool = False,
    vouched: str = "",
    may_name: Callable[[str], bool] = lambda file: True,
) -> Config:
    """A reload gives the network from `before`. Only a daemon that is to `emulate` reads traces.

    If `strict`, links and tunnels that a revocation has left behind are errors. A reload
    refuses only those whose node it has never known, and none in the text that is `vouched` for by
    the admin, whose file may have had that node while this one was off.

    A text from another host `may_name` only some of this one's files, and no other is opened.
    """
    text, files = text or read_text(path), set[str]()

    def named(file: str) -> str:
        if not may_name(file):
            raise BadInput(
                f"a signed file cannot bring in {quote(file)}; copy both to this host by hand"
            )
        files.add(file)
        return file

    def read(file: str) -> str:
        return read_table(named(file), path.parent)

    had_keys = [*before.keyed, *before.revoked] if before else () if strict else None
    had_keys = None if text == vouched else had_keys
    with collect_doubts() as doubts, error_context(path):
        top = parse_toml(text)
        network = parse_network(top, read=read if emulate else None, had_keys=had_keys)
        traffic = parse_traffic(top, network, read, strict)
        if network.key_file:
            named(network.key_file)
    return Config(network, traffic, text, doubts, frozenset(files))


def check_node(config: Config, name: str, before: Network | None = None) -> None:
    """Refuse a file that this node cannot run from. A start and a reload ask the same."""
    network = config.network
    if name in network.nodes and network.nodes[name].is_invited:
        raise BadInput(f"{name} is only invited; run `ofc join TOKEN` in an empty folder")
    if name in network.revoked:
        raise BadInput(
            f"{name} has no public_key in the network file, so it is cut off;"
            " give it one from `ofc keygen`, or allow a plain link with `encrypt = false`"
        )
    if before:
        before.check_successor(network, name)


def warn_of_doubts(config: Config, name: str | None) -> None:
    """With no `name`, of every node."""
    doubts, nodes = [*config.doubts], config.network.nodes
    without = [each for each, node in nodes.items() if not node.ips and name in (each, None)]
    if without and config.traffic.classes:
        doubts.append(
            f"{some_of(without)}: no `ip`, though other nodes have one;"
            " without it a node sends and answers no IP traffic, such as ping"
        )
    warn(doubts)


def operators_of(path: Path, runner: int | None = None) -> frozenset[int]:
    """The accounts that may direct a node. Whoever owns its file could change that anyway."""
    owner = 0
    with suppress(OSError):
        owner = path.stat().st_uid
    return frozenset({0, owner, os.geteuid() if runner is None else runner})
