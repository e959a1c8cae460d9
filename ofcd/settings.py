"""What one daemon takes from the disk: the network file, and the key that it names."""

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from protocol.errors import BadInput, error_context
from protocol.io.files import read_bytes, read_table, read_text
from protocol.network.file import Network, parse_network
from protocol.parsing.document import parse_toml

MIN_KEY_BYTES = 16


@dataclass(frozen=True)
class Settings:
    network: Network
    key: bytes | None = field(repr=False)


def load(path: Path, emulate: bool = False) -> Settings:
    """Only a daemon that is to `emulate` its lines reads their traces."""
    read = partial(read_table, folder=path.parent) if emulate else None
    text = read_text(path)
    with error_context(path):
        network = parse_network(parse_toml(text), read=read)
        if network.key_file is None:
            return Settings(network, None)
        with error_context("key_file"):
            key = read_bytes(path.parent / network.key_file).strip()
            if not MIN_KEY_BYTES <= len(key) <= 4096:
                raise BadInput(f"a key has {MIN_KEY_BYTES} to 4096 bytes; see docs/security.md")
        return Settings(network, key)
