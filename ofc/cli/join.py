"""`ofc join`. It first asks whether the token is good, so that a bad one leaves nothing behind.

Then it writes its key, and only then has that put into the network's file. Whatever is lost from
there on, the same command finds the key and finishes.
"""

import os
import secrets
import socket
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from random import SystemRandom

import trio

from protocol.errors import BadInput, OfcError, error_context, quote
from protocol.io import resolver
from protocol.io.config import read_config
from protocol.io.files import write_whole
from protocol.io.folder import Folder
from protocol.io.keys import key_path, read_own_key, read_secret, read_shared_key
from protocol.membership.caller import GAP, Caller
from protocol.membership.edition import Edition
from protocol.membership.token import Token, fingerprint, invitation_of
from protocol.network.keys import KEY_BYTES, parse_key, spell_key
from protocol.units import Address, format_address
from protocol.wire.membership import Outcome

PATIENCE = 8.0  # seconds with no news
MAX_TOKEN = 4096  # characters


def read_token(word: str) -> Token:
    if word == "-":
        line = sys.stdin.buffer.readline if sys.stdin.isatty() else sys.stdin.buffer.read
        word = line(MAX_TOKEN).decode(errors="replace")
    return Token.parse(word)


async def join(path: Path, token: Token) -> None:
    folder, key_file = Folder(path), key_path(path, token.name)
    async with folder.locked():
        if os.path.lexists(path):
            _check_joined(path, token)
            print(f"This host has joined already, as {token.name}. Run `ofc up` here.")
            return
        if is_resumed := os.path.lexists(key_file):
            with error_context(key_file):
                private = parse_key(read_secret(key_file, f"{token.name}'s private key"))
        else:
            private = secrets.token_bytes(KEY_BYTES)
        hubs = await resolver.wait_for_name(token.hub, 0)
        _check(await _call(Caller(token, private, False, SystemRandom()), hubs), token)
        if not is_resumed:
            write_whole(key_file, spell_key(private).encode() + b"\n", 0o600)
        caller = await _call(Caller(token, private, True, SystemRandom()), hubs)
        if caller.outcome in (Outcome.USED, Outcome.EXPIRED) and not is_resumed:
            key_file.unlink()
        _check(caller, token)
        has_ip = _install(folder, token, caller.edition, is_resumed)
    print(f"Joined as {token.name}. Run `ofc up` here{', as root' * has_ip}.")


def _check_joined(path: Path, token: Token) -> None:
    network = read_config(path).network
    node = network.by_invitation.get(invitation_of(token.secret))
    if not (node and node.public_key):
        raise BadInput(f"{path} is already there, and nothing was changed; join in an empty folder")
    read_own_key(key_path(path, node.name), network, node.name)


async def _call(caller: Caller, addresses: list[Address]) -> Caller:
    """Each address of the hub is tried in turn, until one answers."""
    with ExitStack() as stack:
        sockets = []
        for address in addresses:
            with suppress(OSError):  # this host lacks that family, or a route
                family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
                sock = stack.enter_context(trio.socket.socket(family, socket.SOCK_DGRAM))
                await sock.connect(address)
                sockets.append(sock)
        with trio.move_on_after(PATIENCE) as patience:
            while sockets and not caller.is_done:
                state = caller.outcome, caller.progress
                await _ask(caller, sockets[0])
                if caller.outcome is None:
                    sockets.append(sockets.pop(0))
                elif state != (caller.outcome, caller.progress):
                    patience.relative_deadline = PATIENCE
    return caller


async def _ask(caller: Caller, sock: trio.socket.SocketType) -> None:
    with trio.move_on_after(GAP):
        for question in caller.ask():
            with suppress(OSError):
                await sock.send(question)
        while not caller.is_done:
            with suppress(OSError):  # refused: the hub may be starting
                caller.receive(await sock.recv(2048))


def _check(caller: Caller, token: Token) -> None:
    hub, again = format_address(token.hub), "and then run this again"
    if caller.is_done and caller.outcome == Outcome.ACCEPTED:
        return
    faults: dict[int | None, str] = {
        None: f"no answer from the hub at {hub}; check that it runs and that its UDP port is open,"
        " and if so ask for a new token, as this one has been withdrawn",
        Outcome.WAITING: f"the hub answers, but not the admin's node; have that started, {again}",
        Outcome.ACCEPTED: f"the hub has not sent the new file; see `ofc nodes` there, {again}",
        Outcome.EXPIRED: f"the token has expired; ask for a new one: ofc invite {token.name}",
        Outcome.USED: "the token has been used by another host; ask for a new one, and if that was"
        f" not yours, have the admin run: ofc remove {token.name}",
    }
    other = f"the admin's node cannot let this host in: {caller.reason}"
    raise OfcError(faults.get(caller.outcome, other))


def _install(folder: Folder, token: Token, data: bytes, is_resumed: bool) -> bool:
    """Returns whether the node has an `ip`."""
    path, name = folder.path, token.name

    def is_put_here(file: str) -> bool:
        """No file of this host is read before its operator has been told which."""
        if not is_resumed:
            raise BadInput(f"it needs {quote(file)}; put the admin's copy beside it")
        return file == Path(file).name and file != key_path(path, name).name

    with error_context("the hub's file"):
        edition = Edition.read(data, lambda key: fingerprint(key) == token.admin_fingerprint)
    try:
        network = read_config(path, text=edition.text, may_name=is_put_here).network
        if name not in network.keyed:
            raise BadInput(f"{name} is no longer in the network")
        read_own_key(key_path(path, name), network, name)
        read_shared_key(path, network)
    except BadInput as error:
        raise OfcError(f"{error}, and then run this again") from None
    write_whole(folder.signed, edition.data)
    write_whole(path, edition.text.encode())
    return bool(network.nodes[name].ips)
