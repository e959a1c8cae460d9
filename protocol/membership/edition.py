"""An edition: one version of the network file, as the admin has signed it.

An edition names those that it was made from, as a commit does, and a node moves only from an
edition to one that was made from it. So no node ever goes back, or flips between two files, even
if an admin's folder is put back from a backup or two hosts sign at once. Those make a fork, which
ends when an admin signs an edition that is made from both sides.

Nothing in an edition depends on where or when it was signed. Hosts that make the same edit to the
same edition therefore make the same successor, and not a fork.
"""

import hashlib
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Annotated

import msgspec

from protocol.errors import BadInput
from protocol.membership.admin import MAX_RETIRED, Admin, Lineage, Retired
from protocol.membership.signatures import SIGNATURE_BYTES, is_signed, sign
from protocol.parsing.document import MAX_FILE_BYTES
from protocol.wire.membership import DIGEST_BYTES, MAX_EDITION_BYTES, Stamp

MEMORY = 64  # versions, for which an edition names its ancestors
MAX_VERSION = 2**32 - 1
_PURPOSE = b"OFC edition 1"

_Version = Annotated[int, msgspec.Meta(ge=1, le=MAX_VERSION)]


class _Body(msgspec.Struct):
    """In MessagePack, after its signature."""

    key: bytes
    retired: Annotated[list[Retired], msgspec.Meta(max_length=MAX_RETIRED)]
    version: _Version
    ancestors: list[tuple[_Version, bytes]]
    text: bytes  # UTF-8, compressed with zlib


@dataclass(frozen=True)
class Edition:
    stamp: Stamp
    ancestors: frozenset[Stamp] = field(compare=False)
    lineage: Lineage = field(compare=False)
    text: str = field(compare=False, repr=False)
    data: bytes = field(compare=False, repr=False)  # as it is stored and sent

    @property
    def version(self) -> int:
        return self.stamp.version

    def follows(self, other: "Edition | None") -> bool:
        """Whether a node that has the other may move to this one."""
        if other is None:
            return True
        if self.lineage.key != other.lineage.key:  # the old key may be a thief's by now
            return other.lineage.key in self.lineage.keys
        return other.stamp in self.ancestors or self.version > other.version + MEMORY

    @classmethod
    def sign(cls, admin: Admin, text: str, parents: Iterable["Edition"] = ()) -> "Edition":
        stamps = sorted({stamp for each in parents for stamp in (each.stamp, *each.ancestors)})
        version, lineage = stamps[-1].version + 1 if stamps else 1, admin.lineage
        recent = [(*stamp,) for stamp in stamps if stamp.version + MEMORY >= version]
        body = _Body(lineage.key, [*lineage.retired], version, recent, zlib.compress(text.encode()))
        message = msgspec.msgpack.encode(body)
        if len(data := sign(admin.secret, _PURPOSE, message) + message) > MAX_EDITION_BYTES:
            raise BadInput(f"it is over {MAX_EDITION_BYTES // 10**6} MB even when compressed")
        return cls.read(data, lambda key: True)

    @classmethod
    def read(cls, data: bytes, is_trusted: Callable[[bytes], bool]) -> "Edition":
        """It must be signed with a key that `is_trusted`, or with a successor of one."""
        signature, message = data[:SIGNATURE_BYTES], data[SIGNATURE_BYTES:]
        try:
            body = msgspec.msgpack.decode(message, type=_Body)
        except (msgspec.DecodeError, RecursionError, UnicodeError):
            raise BadInput("it is not a signed network file") from None
        lineage = Lineage(tuple(body.retired), body.key)
        if not (
            any(map(is_trusted, lineage.keys))
            and lineage.is_unbroken
            and is_signed(lineage.key, _PURPOSE, message, signature)
        ):
            raise BadInput("it is not signed with this node's admin_key")
        text = _expand(body.text)
        # Of the text itself, as two builds of zlib may compress it differently.
        content = msgspec.msgpack.encode((body.key, body.ancestors, text))
        stamp = Stamp(body.version, hashlib.sha256(content).digest()[:DIGEST_BYTES])
        return cls(stamp, frozenset(map(Stamp._make, body.ancestors)), lineage, text, data)


def _expand(compressed: bytes) -> str:
    stream = zlib.decompressobj()
    try:
        text = stream.decompress(compressed, MAX_FILE_BYTES + 1).decode()
    except (zlib.error, UnicodeError):
        text = ""
    if not (text and stream.eof):
        raise BadInput("its text is damaged, or too long")
    return text
