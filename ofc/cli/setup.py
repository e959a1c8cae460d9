"""`ofc init` and `ofc keygen`. Neither overwrites anything."""

import json
import os
import secrets
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from protocol.errors import BadInput, error_context, quote
from protocol.io.config import read_config
from protocol.io.files import blame
from protocol.io.folder import Folder
from protocol.io.keys import key_path
from protocol.membership.admin import Admin
from protocol.membership.invitations import page_beside
from protocol.network.addressing import parse_subnet
from protocol.network.keys import KEY_BYTES, public_key_of, spell_key
from protocol.units import DEFAULT_PORT, parse_address, parse_name

ADMIN_KEY_COMMENT = "Whoever has admin.secret may change this file on every node."
_HEAD = "# Every host has the same copy of this file, beside its own NAME.key."
_ROUTES = """
# Flows take the best path as measured, and spread over others when it is full.
routes = "price"
# Nodes that have traffic for each other try for a link of their own, through their NATs.
direct = true"""
_LINKS = """
# Links are encrypted, and measure their lines. `capacity = "50Mbit"` would set a limit."""


def keygen(path: Path) -> None:
    private = secrets.token_bytes(KEY_BYTES)
    _create({path: spell_key(private) + "\n"})
    print(spell_key(public_key_of(private)))


def init(path: Path, words: Sequence[str], subnets: Sequence[str]) -> None:
    addresses = _parse_nodes(words)
    hub, *others = addresses
    keys = {name: secrets.token_bytes(KEY_BYTES) for name in addresses}
    with error_context("--ip"):
        ips = [_number(list(addresses), subnet) for subnet in subnets]
    admin = Admin(secrets.token_bytes(KEY_BYTES))
    lines = [
        _HEAD,
        f'\n# {ADMIN_KEY_COMMENT}\nadmin_key = "{spell_key(admin.lineage.key)}"',
        _ROUTES,
    ]
    for name, address in addresses.items():
        lines += [
            f'\n[nodes."{name}"]' if "." in name or not name.isascii() else f"\n[nodes.{name}]",
            f'address = "{address}"' if address else "# No address: it calls its neighbours.",
            f'public_key = "{spell_key(public_key_of(keys[name]))}"',
            f'metrics = "{page_beside(address)}"',
        ]
        if own := [each[name] for each in ips]:
            lines.append(f"ip = {json.dumps(own if own[1:] else own[0])}")
    lines.append(_LINKS * bool(others))
    lines += [f'[[links]]\nbetween = ["{name}", "{hub}"]\n' for name in others]
    network = read_config(path, text=(text := "\n".join(lines))).network
    files = {key_path(path, name): spell_key(key) + "\n" for name, key in keys.items()}
    _create({path: text, **files, (secret := Folder(path).secret): admin.spell()}, public=path)

    how = ", as root" * bool(ips)
    if not others:
        print(f"Wrote {path}, {key_path(path, hub)} and {secret}.")
        print(f"Open UDP port {network.nodes[hub].port}, and run `ofc up` here{how}.")
        print("Then `ofc invite NAME` prints a token, with which another host joins.")
        return
    print(f"Wrote {path}, a private key for each node, and {secret}.")
    for name, node in network.nodes.items():
        port = f"; open UDP port {node.address[1]} there" if node.address else ""
        print(f"  To {name}, copy {path} and {key_path(path, name)}{port}.")
    print(f"Keep each key on its own host only, and {secret} on the one where you will edit.")
    print(f"Then run `ofc up` on each, in that folder{how}.")


def _number(names: list[str], word: str) -> dict[str, str]:
    subnet = parse_subnet(word)
    ips = {
        name: f"{ip}/{subnet.prefixlen}" for name, ip in zip(names, subnet.hosts(), strict=False)
    }
    if len(ips) < len(names):
        raise BadInput(f"{subnet} has no room for {len(names)} nodes; try 10.201.0.0/24")
    return ips


def _parse_nodes(words: Sequence[str]) -> dict[str, str]:
    addresses: dict[str, str] = {}
    for word in words:
        name, has_address, address = word.partition("=")
        with error_context(quote(word)):
            if (name := parse_name(name)) in addresses:
                raise BadInput("that node is named twice")
            if has_address:
                parse_address(address, DEFAULT_PORT)
        addresses[name] = address.strip()
    hub, *others = addresses
    if not (addresses[hub] or (others and all(addresses[name] for name in others))):
        raise BadInput(f"the first node is the hub, which the others call; write {hub}=ADDRESS")
    return addresses


def _create(files: Mapping[Path, str], public: Path | None = None) -> None:
    """All of them, or none."""
    for path in filter(os.path.lexists, files):
        raise BadInput(f"{path} is already there, and nothing was written; move it away first")
    with ExitStack() as on_error:
        for path, text in files.items():
            with blame(f"write {path}"):
                mode = 0o666 if path == public else 0o600
                descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
                on_error.callback(path.unlink)
                with open(descriptor, "w", encoding="utf-8") as file:
                    file.write(text)
        on_error.pop_all()
