"""What a daemon tells its neighbour for the sake of access lines.

Only the receiver sees all the lines that share its downlink, and only the sender knows the delay
of a line that is empty. So each control packet says when it is due: when it would arrive, on the
receiver's clock, if it met no queue. Hellos tell the sender what the receiver has made of that.
"""

from typing import NamedTuple

import construct as c

from protocol.wire import packet
from protocol.wire.curve import MAX_PRICE
from protocol.wire.packet import WRAP, Malformed, unwrap
from protocol.wire.report import MARKER_AT

DUE = c.Struct("due" / c.Int32ub)  # microseconds, or 0 if that is not known
DUE_AT: int = MARKER_AT - DUE.sizeof()
VERDICT = c.Struct(
    "queue" / c.Float16b,
    "is_holding" / c.Flag,
    "is_dropping" / c.Flag,
    "is_competing" / c.Flag,
    "wants_trains" / c.Flag,
)
ADVICE = c.Struct(
    "downlink" / VERDICT,
    "downlink_price" / c.Float32b,
    "tells_due" / c.Flag,
    "is_full" / c.Flag,
    "uplink_queue" / c.Float16b,
    "uplink_price" / c.Float32b,
    "spending" / c.Float32b,
    "report_milliseconds" / c.Int8ub,
    "train_rate" / c.Float32b,
    "lowest_queue" / c.Float16b,
    "lowest_at" / c.Int32ub,  # as `due`
)
ADVICE_AT = 97  # after the report's flag
_DUE, _ADVICE = packet.layout(DUE), packet.layout(ADVICE)
_LIMITS = [{"e": 6e4, "f": MAX_PRICE}.get(kind, WRAP) for kind in _ADVICE.format[1:]]


def _microseconds(time: float | None) -> int:
    return 0 if time is None else round(time * 1e6) % WRAP


def _time(microseconds: int, near: float) -> float | None:
    return unwrap(microseconds, round(near * 1e6)) / 1e6 if microseconds else None


def write_due(control: bytearray, due: float | None) -> None:
    _DUE.pack_into(control, DUE_AT, _microseconds(due))


def read_due(control: bytearray, now: float) -> float | None:
    return _time(_DUE.unpack_from(control, DUE_AT)[0], now)


class Verdict(NamedTuple):
    """What an access line tells a line that crosses it. By default, it plays no part."""

    queue: float = 0.0  # seconds of the line's queue that it accounts for
    is_holding: bool = False  # its price holds the line back, which has no queue of its own
    is_dropping: bool = False  # so the line's losses are not its own either
    is_competing: bool = False  # so its queue will stay
    wants_trains: bool = False  # on this line, to be timed by

    def joined(self, other: "Verdict") -> "Verdict":
        if other is NO_VERDICT:
            return self
        flags = (one or another for one, another in zip(self[1:], other[1:], strict=True))
        return Verdict(self.queue + other.queue, *map(bool, flags))


NO_VERDICT = Verdict()


class Advice(NamedTuple):
    """An earlier release gives none, which reads as these defaults."""

    # Of the line's direction towards the sender of the hello.
    downlink: Verdict = NO_VERDICT
    downlink_price: float = 0.0  # if the line is to buy its way there
    # Of the direction that the hello takes.
    tells_due: bool = False  # or else those bytes are not this sender's
    is_full: bool = False  # the line's estimate holds its link's flows back
    uplink_queue: float = 0.0  # seconds of the line's queue that the sender's uplink accounts for
    uplink_price: float = 0.0  # if the line buys its way there
    spending: float = 0.0  # of the link's flows on this line: its price, times packets a second
    report_milliseconds: int = 0  # the least between reports, as many lines share the way back
    train_pps: float = 0.0  # at which the latest train arrived
    lowest_queue: float = 0.0  # that reports have shown since the last hello
    lowest_at: float | None = None  # when that packet arrived, on the receiver's clock

    @classmethod
    def read(cls, hello: bytearray, now: float) -> "Advice":
        fields, first = _ADVICE.unpack_from(hello, ADVICE_AT), len(Verdict._fields)
        if not all(0 <= number <= 2 * most for number, most in zip(fields, _LIMITS, strict=True)):
            raise Malformed
        return cls._make((Verdict._make(fields[:first]), *fields[first:-1], _time(fields[-1], now)))

    def write(self, hello: bytearray) -> None:
        fields = *self.downlink, *self[1:-1], _microseconds(self.lowest_at)
        _ADVICE.pack_into(hello, ADVICE_AT, *map(min, fields, _LIMITS))
