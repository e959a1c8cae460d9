"""The letters about the signed file, and about hosts that join."""

from enum import IntEnum
from typing import NamedTuple

import construct as c

from protocol.errors import sanitize
from protocol.wire import packet
from protocol.wire.packet import Malformed

DIGEST_BYTES, MAX_EDITION_BYTES = 8, 4_000_000
PIECE_BYTES, MAX_WANTED, REASON_BYTES = 424, 200, 300

_STAMP = "version" / c.Int32ub, "digest" / c.Bytes(DIGEST_BYTES)
STANDING = c.Struct(
    *("question" / c.Int32ub, "answer" / c.Int32ub, *_STAMP, "size" / c.Int32ub),
    *("version_in_force" / c.Int32ub, "digest_in_force" / c.Bytes(DIGEST_BYTES)),
    *("takes_files" / c.Flag, "is_admin" / c.Flag, "is_edited" / c.Flag),
    *("release" / c.Bytes(32), "note" / c.Bytes(REASON_BYTES)),
)
WANT = c.Struct(*_STAMP, "count" / c.Int8ub, "pieces" / c.Int16ub[MAX_WANTED])
PIECE = c.Struct(*_STAMP, "index" / c.Int16ub, "data" / c.Bytes(PIECE_BYTES))
CLAIM = c.Struct(
    "invitation" / c.Bytes(32), "key" / c.Bytes(32), "is_final" / c.Flag, "signature" / c.Bytes(64)
)
VERDICT = c.Struct(*CLAIM.subcons, "outcome" / c.Int8ub, "reason" / c.Bytes(REASON_BYTES))
_STANDING, _WANT, _PIECE, _CLAIM, _VERDICT = map(
    packet.layout, (STANDING, WANT, PIECE, CLAIM, VERDICT)
)


class Stamp(NamedTuple):
    """Names an edition."""

    version: int = 0
    digest: bytes = bytes(DIGEST_BYTES)


class Standing(NamedTuple):
    """Which file a node has."""

    question: int = 0  # a number that the answer is to repeat, or 0 if none is wanted
    answer: int = 0
    held: Stamp = Stamp()  # the newest edition that it can pass on
    size: int = 0  # of that one
    in_force: Stamp = Stamp()
    takes_files: bool = False  # its file has an `admin_key`
    is_admin: bool = False
    is_edited: bool = False  # its file is not the edition in force
    release: str = ""
    note: str = ""  # why it lags, or what its operator should know

    def pack(self) -> bytes:
        question, answer, held, size, in_force, *flags, release, note = self
        texts = release.encode(), note.encode()
        return _STANDING.pack(question, answer, *held, size, *in_force, *flags, *texts)

    @classmethod
    def unpack(cls, body: bytes) -> "Standing":
        question, answer, *rest, release, note = _STANDING.unpack_from(body)
        held, size, in_force = Stamp(*rest[:2]), rest[2], Stamp(*rest[3:5])
        if size > MAX_EDITION_BYTES:
            raise Malformed
        texts = read_text(release), read_text(note)
        return cls._make((question, answer, held, size, in_force, *rest[5:], *texts))


class Want(NamedTuple):
    stamp: Stamp
    pieces: list[int]

    def pack(self) -> bytes:
        padding = [0] * (MAX_WANTED - len(self.pieces))
        return _WANT.pack(*self.stamp, len(self.pieces), *self.pieces, *padding)

    @classmethod
    def unpack(cls, body: bytes) -> "Want":
        version, digest, count, *pieces = _WANT.unpack_from(body)
        return cls(Stamp(version, digest), pieces[:count])


class Piece(NamedTuple):
    stamp: Stamp
    number: int
    data: bytes

    def pack(self) -> bytes:
        return _PIECE.pack(*self.stamp, self.number, self.data)

    @classmethod
    def unpack(cls, body: bytes) -> "Piece":
        version, digest, number, data = _PIECE.unpack_from(body)
        return cls(Stamp(version, digest), number, data)


class Claim(NamedTuple):
    """A new host asks for an invited node's place. The hub passes it on to the admin's node."""

    invitation: bytes
    key: bytes  # the host's public key
    is_final: bool  # otherwise it only asks whether it would be accepted
    signature: bytes

    def pack(self) -> bytes:
        return _CLAIM.pack(*self)

    @classmethod
    def unpack(cls, body: bytes) -> "Claim":
        return cls._make(_CLAIM.unpack_from(body))


class Outcome(IntEnum):
    WAITING = 0  # for the admin's node
    ACCEPTED = 1
    EXPIRED = 2
    USED = 3
    FAILED = 4  # for a reason that is given


class Verdict(NamedTuple):
    claim: Claim
    outcome: int
    reason: str = ""

    def pack(self) -> bytes:
        return _VERDICT.pack(*self.claim, self.outcome, self.reason.encode())

    @classmethod
    def unpack(cls, body: bytes) -> "Verdict":
        *claim, outcome, reason = _VERDICT.unpack_from(body)
        return cls(Claim._make(claim), outcome, read_text(reason))


def read_text(field: bytes) -> str:
    return sanitize(field.rstrip(b"\0").decode(errors="ignore"))
