"""Fetching a daemon's documents over a blocking socket, as importing trio would double the time."""

import logging
import math
import secrets
import socket
import time
from contextlib import ExitStack, suppress
from itertools import cycle
from typing import TypeVar

from ofc.transport.attachment import RETRY, Fetch, no_daemon
from protocol.errors import OfcError
from protocol.units import Address
from protocol.wire.messages import Message, Topic
from protocol.wire.packet import SIZE, Kind, Malformed

log = logging.getLogger("ofc")

T = TypeVar("T")
ALL = 0xFFFF  # flows
ROUND, REMINDER = 1.0, 30.0  # seconds


def fetch(address: Address, timeout: float, topic: Topic, kind: type[T], flows: int = 0) -> T:
    """Each round looks the name up again, and tries all its addresses."""
    deadline, said = time.monotonic() + timeout, -math.inf
    while True:
        with ExitStack() as stack:
            sockets = _connect(address, stack)
            if document := _ask(
                sockets, min(timeout, ROUND), Fetch(topic, secrets.randbits(32), flows), kind
            ):
                return document
        error = no_daemon(address) if sockets else OfcError(f"cannot look up or reach {address[0]}")
        if (now := time.monotonic()) >= deadline:
            raise error
        if deadline - now > 2 * ROUND and now > said + REMINDER:
            log.info("waiting: %s", error)
            said = now


def _connect(address: Address, stack: ExitStack) -> list[socket.socket]:
    sockets = []
    with suppress(OSError):
        for family, mode, _, _, peer in socket.getaddrinfo(*address, type=socket.SOCK_DGRAM):
            with suppress(OSError):
                sock = stack.enter_context(socket.socket(family, mode))
                sock.settimeout(RETRY)
                sock.connect(peer)
                sockets.append(sock)
    return sockets


def _ask(sockets: list[socket.socket], timeout: float, fetch: Fetch, kind: type[T]) -> T | None:
    """None after `timeout` with no page."""
    deadline = time.monotonic() + timeout
    for sock in cycle(sockets):
        try:
            while time.monotonic() < deadline:
                sock.send(fetch.request().build(Kind.REQUEST))
                reply = Message.read(bytearray(sock.recv(SIZE).ljust(SIZE)))
                if document := fetch.on_reply(reply, kind):
                    return document
                deadline = time.monotonic() + timeout
            return None
        except (TimeoutError, Malformed):
            pass
        except OSError:  # refused: it may be starting
            time.sleep(RETRY / len(sockets))
    time.sleep(timeout)
    return None
