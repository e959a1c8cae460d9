"""What a daemon tells its neighbour about the line between them.

Data carries nothing for this. Instead each control packet has a marker: how many packets its sender
has put on the line. The receiver counts what arrives, so it knows each packet's position in that
stream, and its hellos report when some positions arrived.
"""

import math
from typing import NamedTuple

import construct as c

from protocol.wire import packet
from protocol.wire.packet import TRAILER_AT, WRAP, Malformed

MAX_SAMPLES = 40
SAMPLE = c.Struct("position" / c.Int32ub, "age" / c.Float32b)
FIELDS = c.Struct("epoch" / c.Int32ub, "time" / c.Float64b, "lost" / c.Int32ub, "count" / c.Int8ub)
REPORT = c.Struct(*FIELDS.subcons, "samples" / SAMPLE[MAX_SAMPLES])
MARKER = c.Int32ub
MARKER_AT: int = TRAILER_AT - MARKER.sizeof()
REPORT_AT: int = MARKER_AT - REPORT.sizeof()
UNTIMED_AT = 96  # a flag, after the findings
_FIELDS, _SAMPLE, MARKER_LAYOUT = map(packet.layout, (FIELDS, SAMPLE, MARKER))
SAMPLES_AT = REPORT_AT + _FIELDS.size


class Report(NamedTuple):
    """Times are on the reporter's clock."""

    epoch: int  # a new one means a new clock
    time: float
    lost: int  # a running total, from any starting value
    arrivals: list[tuple[int, float]]  # positions and times
    ends_untimed: bool = False  # the last had come by that time, but perhaps long before

    @classmethod
    def read(cls, hello: bytearray) -> "Report | None":
        """A daemon of the first release sends none."""
        epoch, time, lost, count = _FIELDS.unpack_from(hello, REPORT_AT)
        if not epoch:
            return None
        samples = hello[SAMPLES_AT : SAMPLES_AT + min(count, MAX_SAMPLES) * _SAMPLE.size]
        arrivals = [(position, time - age) for position, age in _SAMPLE.iter_unpack(samples)]
        if not math.isfinite(time + sum(at for _, at in arrivals)):
            raise Malformed
        return cls(epoch, time, lost, arrivals, bool(hello[UNTIMED_AT]))

    def write(self, hello: bytearray) -> None:
        fields = self.epoch, self.time, self.lost % WRAP, len(self.arrivals)
        _FIELDS.pack_into(hello, REPORT_AT, *fields)
        hello[UNTIMED_AT] = self.ends_untimed
        for index, (position, at) in enumerate(self.arrivals):
            start = SAMPLES_AT + index * _SAMPLE.size
            _SAMPLE.pack_into(hello, start, position % WRAP, self.time - at)
