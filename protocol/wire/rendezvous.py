"""What two nodes send to find a line of their own: sightings, offers and knocks."""

import hmac
from enum import IntEnum
from ipaddress import IPv6Address
from typing import NamedTuple

import construct as c

from protocol.units import Address
from protocol.wire import packet
from protocol.wire.sealed import KNOCK, TAG

MAX_CANDIDATES, TOKEN_BYTES = 8, 16
NO_TOKEN = bytes(TOKEN_BYTES)

ADDRESS = c.Struct("host" / c.Bytes(16), "port" / c.Int16ub)  # IPv4 is mapped into IPv6
OFFER = c.Struct(
    *("token" / c.Bytes(TOKEN_BYTES), "seen" / c.Bytes(TOKEN_BYTES)),
    *("step" / c.Int8ub, "time" / c.Float64b, "round_trip" / c.Float32b, "count" / c.Int8ub),
)
KNOCK_HEAD = c.Struct("type" / c.Int8ub, "hop_limit" / c.Int8ub, "number" / c.Int16ub)
_ADDRESS, _OFFER, _KNOCK_HEAD = map(packet.layout, (ADDRESS, OFFER, KNOCK_HEAD))
KNOCK_SIZE = _KNOCK_HEAD.size + TAG


def _pack_address(address: Address) -> bytes:
    host, port = address
    return _ADDRESS.pack(IPv6Address(host if ":" in host else f"::ffff:{host}").packed, port)


def _address(packed: bytes, port: int) -> Address:
    host = IPv6Address(packed)
    return str(host.ipv4_mapped or host), port


class Sighting(NamedTuple):
    """Asks a neighbour where this datagram has come from, or answers that."""

    address: Address | None = None

    def pack(self) -> bytes:
        return _pack_address(self.address) if self.address else b""

    @classmethod
    def unpack(cls, body: bytes) -> "Sighting":
        host, port = _ADDRESS.unpack_from(body)
        return cls(_address(host, port) if port else None)


class Step(IntEnum):
    """The leader sends each of the middle four until the other has repeated it."""

    WISH = 0  # from the other, for the leader to begin
    MEET = 1
    TIME = 2  # for the round trip
    PRIME = 3
    KNOCK = 4
    CLOSE = 5  # from either, on a link that is idle


class Offer(NamedTuple):
    token: bytes  # of the sender's attempt. Knocks that are for it are signed with that.
    seen: bytes  # the token of the receiver's, once that is known
    step: int
    time: float = 0.0  # on the leader's clock
    candidates: tuple[Address, ...] = ()
    round_trip: float = 0.0  # by way of the network, once the leader has measured it

    def pack(self) -> bytes:
        head = _OFFER.pack(*self[:4], self.round_trip, len(self.candidates))
        return head + b"".join(map(_pack_address, self.candidates))

    @classmethod
    def unpack(cls, body: bytes) -> "Offer":
        token, seen, step, time, round_trip, count = _OFFER.unpack_from(body)
        entries = body[_OFFER.size :][: min(count, MAX_CANDIDATES) * _ADDRESS.size]
        candidates = tuple(_address(*each) for each in _ADDRESS.iter_unpack(entries))
        return cls(token, seen, step, time, candidates, round_trip)


def build_knock(token: bytes, number: int, hop_limit: int = 0) -> bytes:
    """With a `hop_limit`, the shell sends it with that as its IP time to live."""
    head = _KNOCK_HEAD.pack(KNOCK, hop_limit, number)
    return head + hmac.digest(token, head, "sha256")[:TAG]


def read_knock(datagram: bytes, token: bytes) -> int | None:
    """Its number, if it is signed with that token."""
    _, hop_limit, number = _KNOCK_HEAD.unpack_from(datagram)
    return number if hmac.compare_digest(datagram, build_knock(token, number, hop_limit)) else None


def hop_limit_of(datagram: bytearray) -> int:
    return datagram[1] if datagram[0] == KNOCK else 0
