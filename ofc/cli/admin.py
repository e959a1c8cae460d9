"""`ofc invite`, `ofc remove` and `ofc admin-key`, which edit the file on the admin's host."""

import secrets
import time
from collections.abc import Sequence
from pathlib import Path

import trio

from ofc.cli.nodes import await_spread
from ofc.cli.setup import ADMIN_KEY_COMMENT
from protocol.errors import BadInput, error_context, some_of, warn
from protocol.io.config import Config, read_config
from protocol.io.folder import Folder
from protocol.io.reloads import ask_to_check, find_running
from protocol.membership import invitations
from protocol.membership.admin import Admin
from protocol.membership.edits import remove_node, set_top_key
from protocol.membership.token import SECRET_BYTES, Token, fingerprint, invitation_of
from protocol.network.addressing import listed, parse_subnet
from protocol.network.exits import served_by
from protocol.network.file import parse_node
from protocol.network.keys import KEY_BYTES, public_key_of, spell_key
from protocol.network.link_keys import parse_node_address
from protocol.network.model import Network, Node
from protocol.units import Address
from protocol.wire.label import tag


def _read(folder: Folder) -> tuple[Config, bytes]:
    """The file and its `admin_key`, if this host may change it."""
    config = read_config(folder.path)
    if (key := config.network.admin_key) is None:
        raise BadInput(f"{folder.path} has no admin_key; `ofc admin-key` gives it one")
    if folder.read_admin(key) is None:
        raise BadInput(f"there is no {folder.secret} here; run this on the admin's host")
    folder.check_unforked()
    return config, key


def _check(folder: Folder, admin_key: bytes, text: str) -> None:
    """As a reload would, since an edit that has only been saved may have a misspelt name."""
    signed = folder.read_edition([admin_key])
    before = read_config(folder.path, text=signed.text).network if signed else None
    read_config(folder.path, before, text=text)


async def _find_own(path: Path, network: Network) -> tuple[Node, Address]:
    """The node that runs from the file, and where its daemon is."""
    running = await find_running(path)
    for node in (node for node in network.nodes.values() if tag(node.name) in running):
        return node, running[tag(node.name)]
    raise BadInput(f"the node that runs from {path} is no longer in it; put it back")


async def invite(
    path: Path, name: str, address: str | None, subnets: Sequence[str], lifetime: float
) -> None:
    given: dict[str, object] = {}
    if address is not None:
        with error_context("--address"):
            parse_node_address(address)
        given["address"] = address.strip()
    if subnets:
        with error_context("--subnet"):
            given["subnets"] = [str(parse_subnet(each)) for each in listed([*subnets])]
    secret = secrets.token_bytes(SECRET_BYTES)
    async with (folder := Folder(path)).locked():
        config, admin_key = _read(folder)
        network, hub = config.network, invitations.choose_hub(config.network)
        text = invitations.invite(
            config.text, network, name, hub, given, invitation_of(secret), lifetime, time.time()
        )
        # A node's links are checked only once it has a key, and by then nobody is here to tell.
        stand_in = public_key_of(secrets.token_bytes(KEY_BYTES))
        _check(folder, admin_key, invitations.admit(text, name, stand_in))
        own, daemon = await _find_own(path, network)
        warnings = await folder.change(own.name, text)
    assert hub.public_key and hub.address
    warn(warnings + await trio.to_thread.run_sync(await_spread, daemon, [hub.name]))
    keys = secret, hub.public_key, fingerprint(admin_key)
    print(Token(*keys, own.id, name, hub.address, hub.tcp_port or 0).spell())


async def remove(path: Path, word: str) -> None:
    async with (folder := Folder(path)).locked():
        config, admin_key = _read(folder)
        network = config.network
        name = parse_node(word, {*network.nodes, *network.revoked})
        own, daemon = await _find_own(path, network)
        if own.name == name:
            raise BadInput(
                f"{name} is this host's node; move admin.secret to another, and run it there"
            )
        _check(folder, admin_key, text := remove_node(config.text, name))
        warnings = await folder.change(own.name, text)
    if served := [node.name for node in served_by(network, name)]:
        warnings.append(f"with no exit, {some_of(served)} will use the ordinary route again")
    # Its neighbours are the ones that cut it off.
    neighbours = [receiver for sender, receiver in network.links if sender == name]
    warn(warnings + await trio.to_thread.run_sync(await_spread, daemon, neighbours))
    print(f"Removed {name}.")


async def make_key(path: Path, replace: bool) -> None:
    """The secret is written first, and still vouches for the old key if this is then cut short."""
    async with (folder := Folder(path)).locked():
        config, old = read_config(path), folder.read_admin()
        known, secret = config.network.admin_key, secrets.token_bytes(KEY_BYTES)
        if known and not replace:
            raise BadInput(f"{path} has an admin_key already; give --replace to make a new one")
        is_handed_on = bool(old and known in old.lineage.keys)
        if old and not is_handed_on:
            raise BadInput(f"{folder.secret} is there, but not for {path}; move it away first")
        admin = old.replaced_by(secret) if old else Admin(secret)
        text = set_top_key(
            config.text, "admin_key", spell_key(admin.lineage.key), ADMIN_KEY_COMMENT
        )
        _, daemon = await _find_own(path, config.network)
        await ask_to_check(path, None, text)
        folder.write_admin(admin)
        warnings = await folder.change(None, text)
    warn(warnings)
    print(f"Wrote {folder.secret}, and put its public key into {path}.")
    if is_handed_on:
        warn(await trio.to_thread.run_sync(await_spread, daemon, [*config.network.nodes]))
        print("The other nodes take the new key by themselves; `ofc nodes` shows which have.")
    else:
        print(f"Copy {path} to each other host once more, and run `ofc reload` there.")
