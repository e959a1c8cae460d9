"""What one daemon takes from the disk: the network file, and its keys."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from protocol.errors import BadInput, error_context
from protocol.io.files import read_bytes, read_table, read_text
from protocol.io.keys import key_path, read_private_key
from protocol.network.file import Network, parse_network, parse_node
from protocol.parsing.document import parse_toml

MIN_KEY_BYTES = 16


@dataclass(frozen=True)
class Settings:
    network: Network
    key: bytes | None = field(repr=False)
    private_key: bytes | None = field(repr=False)


def load(
    path: Path,
    node: str | None = None,
    private_key: Path | None = None,
    emulate: bool = False,
    had_keys: Collection[str] = (),
) -> Settings:
    """Only a daemon that is to `emulate` its lines reads their traces."""
    read = partial(read_table, folder=path.parent) if emulate else None
    text, key, private = read_text(path), None, None
    with error_context(path):
        network = parse_network(parse_toml(text), read=read, had_keys=had_keys)
        if network.key_file:
            with error_context("key_file"):
                key = read_bytes(path.parent / network.key_file).strip()
                if not MIN_KEY_BYTES <= len(key) <= 4096:
                    raise BadInput(f"a key has {MIN_KEY_BYTES} to 4096 bytes; see docs/security.md")
    if node is not None:
        with error_context("--node"):
            node = parse_node(node, network.nodes)
        if any(link.encrypted for link in network.links.values() if link.sender == node):
            private = read_private_key(private_key or key_path(path, node), network.nodes[node])
    return Settings(network, key, private)
