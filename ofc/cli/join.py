"""`ofc join`. It first asks whether the token is good, so that a bad one leaves nothing behind.

Then it writes its key to a draft that is named after the token, and only then has that key put into
the network's file. Whatever is lost from there on, the same command finds the draft and finishes.
"""

import os
import secrets
import sys
from pathlib import Path
from random import SystemRandom

from ofc.cli.calling import call
from protocol.errors import BadInput, OfcError, error_context, quote
from protocol.io import resolver
from protocol.io.config import read_config
from protocol.io.files import read_text, write_whole
from protocol.io.folder import Folder
from protocol.io.keys import key_path, read_own_key, read_secret, read_shared_key
from protocol.membership.caller import Caller
from protocol.membership.edition import Edition
from protocol.membership.token import Token, fingerprint, invitation_of
from protocol.network.keys import KEY_BYTES, parse_key, public_key_of, spell_key
from protocol.network.model import Node
from protocol.units import format_address
from protocol.wire.membership import Outcome

MAX_TOKEN = 4096  # characters


def read_token(word: str) -> Token:
    if word == "-":
        line = sys.stdin.buffer.readline if sys.stdin.isatty() else sys.stdin.buffer.read
        word = line(MAX_TOKEN).decode(errors="replace")
    return Token.parse(word)


async def join(path: Path, token: Token) -> None:
    key_file = key_path(path, token.name)
    draft = key_file.with_suffix(f".joining-{invitation_of(token.secret)[:4].hex()}")
    async with Folder(path).locked():
        if os.path.lexists(path):
            _check_joined(path, token)
            draft.unlink(missing_ok=True)
            print(f"This host has joined already, as {token.name}. Run `ofc up` here.")
            return
        if is_resumed := draft.exists():
            with error_context(draft):
                private = parse_key(read_secret(draft, "this host's new key").partition("\n")[0])
        elif os.path.lexists(key_file):  # it may be the key for which the node was removed
            raise BadInput(f"{key_file} is already there, and nothing was changed; move it away")
        else:
            private = secrets.token_bytes(KEY_BYTES)
        hubs, spelled = await resolver.wait_for_name(token.hub, 0), f"{spell_key(private)}\n"
        _check(
            await call(Caller(token, private, False, SystemRandom()), hubs, token.tcp_port), token
        )
        if not is_resumed:
            write_whole(draft, spelled.encode(), 0o600)
        caller = await call(Caller(token, private, True, SystemRandom()), hubs, token.tcp_port)
        if caller.outcome in (Outcome.USED, Outcome.EXPIRED):
            draft.unlink()
        _check(caller, token)
        with error_context("the hub's file"):
            edition = Edition.read(
                caller.edition, lambda key: fingerprint(key) == token.admin_fingerprint
            )
        node = _find_node(path, edition, public_key_of(private), draft)
        write_whole(key_file, spelled.encode(), 0o600)
        write_whole(Folder(path).signed, edition.data)
        write_whole(path, edition.text.encode())
        draft.unlink()
    print(f"Joined as {token.name}. Run `ofc up` here{', as root' * bool(node.ips)}.")


def _check_joined(path: Path, token: Token) -> None:
    network = read_config(path).network
    node = network.by_invitation.get(invitation_of(token.secret))
    if not (node and node.public_key):
        raise BadInput(f"{path} is already there, and nothing was changed; join in an empty folder")
    read_own_key(key_path(path, node.name), network, node.name)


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


def _find_node(path: Path, edition: Edition, key: bytes, draft: Path) -> Node:
    """This host's, in a file that passes the checks of a start."""
    noted = read_text(draft)

    def may_name(file: str) -> bool:
        """No file of this host is read before its operator has been told which."""
        if Path(file).is_absolute() or ".." in Path(file).parts or ".joining-" in file:
            return False
        if repr(file) not in noted.splitlines():
            write_whole(draft, f"{noted}{file!r}\n".encode())
            raise OfcError(f"the network needs {quote(file)}; copy it here, and run this again")
        return True

    network = read_config(path, text=edition.text, may_name=may_name).network
    read_shared_key(path, network)
    for node in (node for node in network.nodes.values() if node.public_key == key):
        return node
    raise OfcError("this host has been removed again; ask for a new token")
