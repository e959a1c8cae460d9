"""The encryption between two neighbours, whichever line a datagram takes.

Either end may begin a handshake: when it has no keys, when the link is silent, and every two
minutes. The initiator sends with the new keys once it has the response. The responder waits for
a datagram that is sealed with them, so a recorded handshake changes nothing. The keys before stay
good for what is still on its way.

A handshake must be dated after the last. While the link is silent any will do, as the neighbour may
have restarted with its clock set back. So an answer may be to a recording, and it must take
nothing from the handshakes that are under way.
"""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field
from random import Random

import construct as c
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from ofcd.sessions.cipher import Cipher
from protocol.wire.noise import DHLEN, PROLOGUE, Handshake, mac
from protocol.wire.packet import layout
from protocol.wire.sealed import INDEX, INITIATION, RESPONSE, TAG

REKEY_AFTER, REJECT_AFTER, RETRY = 120.0, 180.0, 0.45  # seconds
TURN = 10.0  # seconds for which the end with the higher key leaves a rekey to the other
MAX_ATTEMPTS, CONFIRM_WITHIN = 16, 8.0  # both allow for a round trip of 8 s

PAYLOAD = c.Struct("index" / INDEX, "microseconds" / c.Int64ub)
_PAYLOAD = layout(PAYLOAD)
INITIATION_SIZE = 1 + 2 * (DHLEN + TAG) + _PAYLOAD.size + TAG
RESPONSE_SIZE = 1 + INDEX.sizeof() + DHLEN + _PAYLOAD.size + TAG


@dataclass
class Identity:
    """What all of a daemon's sessions share."""

    private_key: bytes = field(repr=False)
    random: Random
    microseconds: Callable[[float], int]  # since 1970, at a time on the daemon's clock

    def __post_init__(self) -> None:
        self._private = X25519PrivateKey.from_private_bytes(self.private_key)
        self.public = self._private.public_key().public_bytes_raw()

    def handshake(self, peer: bytes = b"", prologue: bytes = PROLOGUE) -> Handshake:
        return Handshake(self._private, self.random.randbytes(DHLEN), peer, prologue)


class Session:
    """Its owner gives each handshake an `index` that no other session has."""

    def __init__(self, identity: Identity, peer: bytes) -> None:
        self.identity, self.peer = identity, peer
        self.current: Cipher | None = None  # to send with
        self.ciphers: dict[bytes, Cipher] = {}  # to receive with, by index
        self.attempts: dict[bytes, Handshake] = {}  # several, as a round trip may be long
        self.initiations = 0
        self._unconfirmed: dict[bytes, int] = {}  # with the date of each one's initiation
        self._unheard = b""  # the index of this end's own handshake, until the peer uses it
        self._leads = identity.public < peer
        self._attempted, self._latest = -math.inf, 0

    def _payload(self, index: bytes, now: float) -> bytes:
        return _PAYLOAD.pack(index, self.identity.microseconds(now))

    def expire(self, now: float) -> None:
        for index, cipher in list(self.ciphers.items()):
            life = CONFIRM_WITHIN if index in self._unconfirmed else REJECT_AFTER
            if now >= cipher.born + life:
                del self.ciphers[index]
                self._unconfirmed.pop(index, None)
        if self.current not in self.ciphers.values():
            self.current = None

    def is_due(self, silent: bool, gap: float, now: float) -> bool:
        """Whether to begin a handshake. They come no more often than hellos, at that `gap`."""
        rekey_after = REKEY_AFTER + TURN * (not self._leads)
        fresh = self.current and not silent and now < self.current.born + rekey_after
        return not fresh and now >= self._attempted + max(RETRY, 0.9 * gap)

    def initiate(self, index: bytes, now: float) -> bytes:
        self._attempted, self.initiations = now, self.initiations + 1
        handshake = self.attempts[index] = self.identity.handshake(self.peer)
        if len(self.attempts) > MAX_ATTEMPTS:
            del self.attempts[next(iter(self.attempts))]
        message = bytes([INITIATION]) + handshake.write_initiation(self._payload(index, now))
        return message + mac(self.peer, message)

    def respond(
        self, handshake: Handshake, payload: bytes, index: bytes, silent: bool, now: float
    ) -> bytes | None:
        """Answer an initiation that has been read, unless it is too old."""
        peer_index, date = _PAYLOAD.unpack(payload)
        if date <= self._latest and not silent:
            return None
        response = handshake.write_response(self._payload(index, now))
        self.ciphers[index] = Cipher(handshake.split()[::-1], peer_index, now)
        self._unconfirmed[index] = date
        return bytes([RESPONSE]) + bytes(peer_index) + response

    def on_response(self, index: bytes, message: bytes, now: float) -> None:
        handshake = copy(self.attempts[index])  # a forgery must not spoil it
        peer_index, self._latest = _PAYLOAD.unpack(handshake.read_response(message))
        self.attempts.clear()
        self.ciphers[index], self._unheard = Cipher(handshake.split(), peer_index, now), index
        self._use(index)

    def confirm(self, index: bytes) -> bool:
        """An authentic datagram has come. Returns whether it ends a handshake of the peer's."""
        if is_first := index in self._unconfirmed:
            self._latest = self._unconfirmed.pop(index)
            self._use(index)
        elif index == self._unheard and not self._leads:
            # If both began at once, each has moved on to the other's keys. One end goes back.
            self._unheard = b""
            self._use(index)
        return is_first

    def _use(self, index: bytes) -> None:
        self.current = self.ciphers[index] = self.ciphers.pop(index)
        confirmed = [each for each in self.ciphers if each not in self._unconfirmed]
        for old in confirmed[:-3]:
            del self.ciphers[old]
