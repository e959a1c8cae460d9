"""The network file on the disk, as both programs read it."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from protocol.errors import error_context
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


def read_config(
    path: Path, had_keys: Collection[str] = (), emulate: bool = False, text: str | None = None
) -> Config:
    """Only a daemon that is to `emulate` its lines reads their traces."""
    read, text = partial(read_table, folder=path.parent), text or read_text(path)
    with error_context(path):
        top = parse_toml(text)
        network = parse_network(top, read=read if emulate else None, had_keys=had_keys)
        return Config(network, parse_traffic(top, network, read), text)
