"""The keys on the disk: a node's own, and the one that plain links share."""

import stat
from pathlib import Path

from protocol.errors import BadInput, error_context
from protocol.io.files import read_bytes, read_text
from protocol.network.keys import parse_key, public_key_of, spell_key
from protocol.network.model import Network

MIN_KEY_BYTES = 16


def read_shared_key(config: Path, network: Network) -> bytes | None:
    if not network.key_file:
        return None
    with error_context(config), error_context("key_file"):
        key = read_bytes(config.parent / network.key_file).strip()
        if not MIN_KEY_BYTES <= len(key) <= 4096:
            raise BadInput(f"a key has {MIN_KEY_BYTES} to 4096 bytes; see docs/security.md")
    return key


def key_path(config: Path, name: str) -> Path:
    return config.parent / f"{name}.key"


def read_secret(path: Path, role: str) -> str:
    try:
        text = read_text(path)
    except BadInput as error:
        raise BadInput(f"{error}; that should be {role}") from None
    mode = path.stat().st_mode
    if stat.S_ISREG(mode) and mode & (stat.S_IROTH | stat.S_IWOTH | stat.S_IWGRP):
        raise BadInput(f"others can read or change the private key {path}; run: chmod 600 {path}")
    return text


def read_own_key(path: Path, network: Network, name: str) -> bytes | None:
    """A node's private key, if it has an encrypted link or may come to have one."""
    node, links = network.nodes[name], network.links.values()
    may_be_called = (network.admin_key or network.direct) and node.public_key
    if not (may_be_called or any(link.encrypted for link in links if link.sender == name)):
        return None
    text = read_secret(path, f"{node.name}'s private key")
    with error_context(path):
        private = parse_key(text)
    if private == node.public_key:
        raise BadInput(f"{node.name}'s public_key is its private key; make new ones: ofc keygen")
    if (public := public_key_of(private)) != node.public_key:
        raise BadInput(
            f"{path} does not match {node.name}'s public_key in the network file;"
            f" its own public key is {spell_key(public)}"
        )
    return private
