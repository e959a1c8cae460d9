"""What a hello tells the neighbour about their line, of things that only this end can see."""

from typing import NamedTuple

import construct as c

from protocol.wire import packet

FINDINGS = c.Struct("pairs" / c.Int16ub, "has_twin" / c.Flag, "is_idle" / c.Flag)
FINDINGS_AT = 92  # after the checksums of the link's settings
_FINDINGS = packet.layout(FINDINGS)


class Findings(NamedTuple):
    pairs: int  # changes when datagrams of two packets have come on this line; 0 is not told
    has_twin: bool  # another host uses the neighbour's key too
    is_idle: bool  # this end has no traffic, and will wait for hellos at the idle pace

    @classmethod
    def read(cls, hello: bytearray) -> "Findings":
        return cls._make(_FINDINGS.unpack_from(hello, FINDINGS_AT))

    def write(self, hello: bytearray) -> None:
        _FINDINGS.pack_into(hello, FINDINGS_AT, *self)
