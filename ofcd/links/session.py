"""The encryption between two neighbours, whichever line a datagram takes.

Either end may begin a handshake: when it has no keys, when the link is silent, and every two
minutes. The initiator sends with the new keys once it has the response. The responder waits for
a datagram that is sealed with them, so a recorded handshake changes nothing. The keys before stay
good for what is still on its way.

A handshake must be dated after the last. While the link is silent any that has not been seen will
do, as the neighbour may have restarted with its clock set back.
"""

import math
from collections import deque
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field
from random import Random

import construct as c
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.hmac import HMAC

from ofcd.links.cipher import Cipher
from ofcd.links.noise import DHLEN, Handshake, Rejected
from protocol.wire.packet import layout
from protocol.wire.sealed import INDEX, INITIATION, RESPONSE, TAG

REKEY_AFTER, REJECT_AFTER, RETRY = 120.0, 180.0, 0.45  # seconds
TURN = 10.0  # seconds for which the end with the higher key leaves a rekey to the other
MAX_PENDING, MAX_SEEN = 16, 1024

PAYLOAD = c.Struct("index" / INDEX, "microseconds" / c.Int64ub)
_PAYLOAD = layout(PAYLOAD)
INITIATION_SIZE = 1 + 2 * (DHLEN + TAG) + _PAYLOAD.size + TAG
RESPONSE_SIZE = 1 + INDEX.sizeof() + DHLEN + _PAYLOAD.size + TAG


def mac(responder: bytes, message: bytes) -> bytes:
    """Shows cheaply that the initiator knows whom it calls, as WireGuard's `mac1` does."""
    digest = HMAC(responder, SHA256())
    digest.update(message)
    return digest.finalize()[:TAG]


@dataclass
class Identity:
    """What all of a daemon's sessions share."""

    private_key: bytes = field(repr=False)
    random: Random
    microseconds: Callable[[float], int]  # since 1970, at a time on the daemon's clock

    def __post_init__(self) -> None:
        self._private = X25519PrivateKey.from_private_bytes(self.private_key)
        self.public = self._private.public_key().public_bytes_raw()

    def handshake(self, peer: bytes = b"") -> Handshake:
        return Handshake(self._private, self.random.randbytes(DHLEN), peer)


class Session:
    def __init__(self, identity: Identity, peer: bytes) -> None:
        self.identity, self.peer = identity, peer
        self.current: Cipher | None = None  # to send with
        self.ciphers: dict[bytes, Cipher] = {}  # to receive with, by index
        self.attempts: dict[bytes, Handshake] = {}  # several, as a round trip may be long
        self.initiations = 0
        self._unconfirmed = set[bytes]()
        self._leads = identity.public < peer
        self._attempted, self._latest, self._seen = -math.inf, 0, deque[bytes](maxlen=MAX_SEEN)

    def _payload(self, now: float) -> tuple[bytes, bytes]:
        index = self.identity.random.randbytes(INDEX.sizeof())
        return index, _PAYLOAD.pack(index, self.identity.microseconds(now))

    def expire(self, now: float) -> None:
        self.ciphers = {i: c for i, c in self.ciphers.items() if now < c.born + REJECT_AFTER}
        self._unconfirmed &= self.ciphers.keys()
        if self.current not in self.ciphers.values():
            self.current = None

    def initiate(self, silent: bool, now: float) -> bytes | None:
        """An initiation, if one is due."""
        rekey_after = REKEY_AFTER + TURN * (not self._leads)
        fresh = self.current and not silent and now < self.current.born + rekey_after
        if fresh or now < self._attempted + RETRY:
            return None
        self._attempted, (index, payload) = now, self._payload(now)
        self.initiations += 1
        handshake = self.attempts[index] = self.identity.handshake(self.peer)
        if len(self.attempts) > MAX_PENDING:
            del self.attempts[next(iter(self.attempts))]
        message = bytes([INITIATION]) + handshake.write_initiation(payload)
        return message + mac(self.peer, message)

    def respond(self, handshake: Handshake, payload: bytes, silent: bool, now: float) -> bytes:
        """Answer an initiation that has been read, or raise `Rejected` if it is a replay."""
        peer_index, date = _PAYLOAD.unpack(payload)
        if payload in self._seen or (date <= self._latest and not silent):
            raise Rejected
        self._seen.append(payload)
        self._latest, (index, payload) = date, self._payload(now)
        message = bytes([RESPONSE]) + peer_index + handshake.write_response(payload)
        if len(self._unconfirmed) >= MAX_PENDING:
            self._unconfirmed.remove(oldest := min(self._unconfirmed, key=self._birth))
            del self.ciphers[oldest]
        self.ciphers[index] = Cipher(handshake.split()[::-1], peer_index, now)
        self._unconfirmed.add(index)
        if not self._leads:  # if both began at once, the other's handshake is the one
            self.attempts.clear()
            self._attempted = now
        return bytes(message)

    def _birth(self, index: bytes) -> float:
        return self.ciphers[index].born

    def on_response(self, index: bytes, message: bytes, now: float) -> None:
        handshake = copy(self.attempts[index])  # a forgery must not spoil it
        peer_index, self._latest = _PAYLOAD.unpack(handshake.read_response(message))
        self.attempts.clear()
        self.ciphers[index] = Cipher(handshake.split(), peer_index, now)
        self._use(index)

    def confirm(self, index: bytes) -> bool:
        """An authentic datagram has come. Returns whether it is the first with its keys."""
        if is_first := index in self._unconfirmed:
            self._unconfirmed.remove(index)
            self._use(index)
        return is_first

    def _use(self, index: bytes) -> None:
        self.current = self.ciphers[index] = self.ciphers.pop(index)
        confirmed = [each for each in self.ciphers if each not in self._unconfirmed]
        for old in confirmed[:-3]:
            del self.ciphers[old]
