"""What a probe says of its flow, beyond its bid. Links do not price by it."""

import math
import zlib
from functools import lru_cache
from typing import NamedTuple

import construct as c

from protocol.errors import sanitize
from protocol.wire.packet import Malformed, layout

# The name has the place of the last hops, so a path that long leaves it out.
NAME = c.Bytes(70)
FIELDS = c.Struct("entry" / c.Int32ub, "group" / c.Int32ub, "weight" / c.Float32b)
_FIELDS, _NAME_SIZE = layout(FIELDS), NAME.sizeof()


def tag(name: str | None) -> int:
    """What stands for a name of the network file. Zero is none."""
    return zlib.crc32(name.encode()) or 1 if name else 0


class Label(NamedTuple):
    name: str = ""
    entry: int = 0  # the tag of the flow's tunnel or class
    group: int = 0
    weight: float = 0.0  # zero if it is not told


NO_LABEL = Label()


@lru_cache(maxsize=4096)
def pack_label(label: Label) -> tuple[bytes, bytes]:
    name = label.name.encode()[:_NAME_SIZE].ljust(_NAME_SIZE, b"\0")
    return name, _FIELDS.pack(label.entry, label.group, min(label.weight, 1e38))


@lru_cache(maxsize=4096)
def read_label(name: bytes, fields: bytes) -> Label:
    entry, group, weight = _FIELDS.unpack(fields)
    if not 0 <= weight < math.inf:
        raise Malformed
    return Label(sanitize(name.rstrip(b"\0").decode(errors="ignore")), entry, group, weight)
