"""Authentication between two neighbours that share a key.

A control packet ends in a counter and a truncated HMAC-SHA256. The tag covers both node ids and a
nonce that the receiver drew when it started, and the receiver takes each counter once. So a packet
is good on one link, in one direction, once, even across a restart. Hellos carry the nonces.

Data is too plentiful for an HMAC each. It carries a password for the link in its unused price
field instead, which stops a forger who cannot see the link's traffic.
"""

import hmac
import struct

import construct as c

from ofcd.sessions.replay import ReplayWindow
from protocol.wire import packet
from protocol.wire.batch import Batch, column, count, extract
from protocol.wire.packet import BODY_AT, PRICE_AT, TRAILER_AT, Kind

NONCE_BYTES = 16
HELLO = c.Struct(
    "nonce" / c.Bytes(NONCE_BYTES), "your_nonce" / c.Bytes(NONCE_BYTES), "your_counter" / c.Int64ub
)
_HELLO, _TRAILER = packet.layout(HELLO), packet.layout(packet.TRAILER)
_TAG_AT = TRAILER_AT + packet.offset(packet.TRAILER, "tag")


class Authenticator:
    def __init__(self, key: bytes, own_id: int, peer_id: int, nonce: bytes, counter: int) -> None:
        self.identity = key, peer_id
        self._key, self._nonce, self._counter = key, nonce, counter
        self._out, self._in = (
            struct.pack(">HH", own_id, peer_id),
            struct.pack(">HH", peer_id, own_id),
        )
        self._window = ReplayWindow()
        self._password = self._digest(self._in + nonce)[:4]
        self._learn(bytes(NONCE_BYTES))
        self.agreed = False  # whether the peer has shown that it knows our nonce

    def _digest(self, message: bytes | bytearray) -> bytes:
        return hmac.digest(self._key, message, "sha256")[:16]

    def _learn(self, nonce: bytes) -> None:
        self._peer_nonce = nonce
        self._peer_password = self._digest(self._out + nonce)[:4]

    def hello(self) -> bytes:
        return _HELLO.pack(self._nonce, self._peer_nonce, self._window.highest)

    def _tag(self, data: bytearray, direction: bytes, nonce: bytes) -> bytes:
        # A hello must pass before the nonces are known, so it names the receiver's in its body.
        covered = b"" if packet.kind_of(data) is Kind.HELLO else nonce
        return self._digest(direction + covered + data[:_TAG_AT])

    def sign(self, data: bytearray) -> None:
        self._counter += 1
        _TRAILER.pack_into(data, TRAILER_AT, self._counter, b"")
        _TRAILER.pack_into(
            data, TRAILER_AT, self._counter, self._tag(data, self._out, self._peer_nonce)
        )

    def has_tag(self, data: bytearray) -> bool:
        _, tag = _TRAILER.unpack_from(data, TRAILER_AT)
        return hmac.compare_digest(tag, self._tag(data, self._in, self._nonce))

    def verify(self, data: bytearray) -> bool:
        """Is this control packet the peer's, and new?"""
        if not self.has_tag(data):
            return False
        counter, _ = _TRAILER.unpack_from(data, TRAILER_AT)
        newest = counter > self._window.highest
        if not self._window.take(counter):
            return False
        if packet.kind_of(data) is not Kind.HELLO:
            return True
        nonce, our_nonce, our_counter = _HELLO.unpack_from(data, BODY_AT)
        # If our clock was set back while we were down, the peer's record is ahead of us.
        self._counter = max(self._counter, min(our_counter, 1 << 63))
        if newest:
            self.agreed = our_nonce == self._nonce and nonce == self._peer_nonce
            self._learn(nonce)
        return bool(our_nonce == self._nonce)

    def sign_data(self, batch: Batch) -> None:
        _fill(batch, self._peer_password)

    def verify_data(self, batch: Batch) -> Batch:
        """The packets that hold the password, with it wiped so that no client learns it."""
        words = column(batch, PRICE_AT, 4).tobytes()
        if words != self._password * count(batch):
            wrong = bytes(words[at : at + 4] != self._password for at in range(0, len(words), 4))
            batch, _ = extract(batch, wrong)
        if batch:
            _fill(batch, bytes(4))
        return batch


def _fill(batch: Batch, word: bytes) -> None:
    column(batch, PRICE_AT, 4)[:] = memoryview(word * count(batch)).cast("I")
