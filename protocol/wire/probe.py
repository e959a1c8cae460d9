"""Probes, which collect a path's price; echoes, which bring it back; and notices of refusal.

A probe leaves its source holding the hops of the last round trip. Each link overwrites its own
entry, so at any link the entries before are fresh and those after are one round trip old.
"""

import math
import struct
from dataclasses import dataclass, field
from enum import IntEnum
from functools import lru_cache, partial
from itertools import pairwise
from typing import NamedTuple
from weakref import WeakValueDictionary

import construct as c

from protocol.errors import sanitize
from protocol.units import MAX_RATE_PPS
from protocol.wire import label, packet
from protocol.wire.curve import CURVE, MAX_PRICE, Curve
from protocol.wire.label import NO_LABEL, Label, read_label
from protocol.wire.packet import BODY_AT, MAX_HOPS, WRAP, Envelope, Kind, Malformed

UNLIMITED = float(2**40)  # a rate that stands for "no limit"; exact in float32
MISSED_PROBES = 5.5  # after which a flow is taken to have gone
MISSED_SPACED_PROBES = 2.25  # the same in a crowd, where a flow that has no echo asks again
PROMPT_INTERVAL = 0.5  # seconds: the most that a flow's recovery goes by, whatever the file's is
MAX_ROUND_TRIP = 10.0  # seconds: the most of a source's claim that is believed
HOLD_STEP = 0.005  # seconds, for each step of `hold`
CROWD = 256  # flows at a daemon, for each step of `crowd`

FIELDS = c.Struct(
    *packet.FLOW.subcons,
    "sent" / c.Int32ub,
    "received" / c.Int32ub,
    "marked" / c.Int32ub,
    "lost" / c.Int32ub,
    "service" / c.Int8ub,
    "feedback" / c.Int8ub,
    "established" / c.Flag,
    "last" / c.Flag,
    "hop_count" / c.Int8ub,
    "hops_known" / c.Int8ub,
    "time" / c.Float64b,
    "round_trip" / c.Float32b,
    "min_rate" / c.Float32b,
    "max_rate" / c.Float32b,
    "offered" / c.Float32b,
    "granted" / c.Float32b,
    "explicit_rate" / c.Float32b,
    "phi" / c.Float32b,
)
HOP = c.Struct("node" / c.Int16ub, "price" / c.Float32b, "capacity" / c.Float32b)
PROBE = c.Struct(
    *FIELDS.subcons,
    "curve" / CURVE,
    "hops" / HOP[MAX_HOPS],
    "elastic" / c.Int32ub,
    "urgent" / c.Flag,
    "label" / label.FIELDS,
    "spacing" / c.Int8ub,
    "crowd" / c.Int8ub,
    "crowd_hops" / c.Int8ub,
    "interval" / c.Float32b,
    "downlinks" / c.Int32ub,
    "hold" / c.Int8ub,
)
NOTICE = c.Struct(*packet.FLOW.subcons, "final" / c.Flag, "text" / c.Bytes(400))
SLOWDOWN = c.Struct(*NOTICE.subcons, "rate" / c.Float32b, "probe_time" / c.Float64b)
REFUSAL = c.Struct(*SLOWDOWN.subcons, "unseen" / c.Float32b)

_FIXED = packet.layout(c.Struct("head" / packet.HEAD, "fields" / FIELDS))
_HOP, _REFUSAL, _SLOWDOWN = map(packet.layout, (HOP, REFUSAL, SLOWDOWN))
_CURVE_AT, _HOPS_AT, _ELASTIC_AT, FEEDBACK_AT = (
    BODY_AT + packet.offset(PROBE, name) for name in ("curve", "hops", "elastic", "feedback")
)
_URGENT_AT, _LABEL_AT, _SPACING_AT, _INTERVAL_AT, _SENT_AT, _TIME_AT, _GRANTED_AT = (
    BODY_AT + packet.offset(PROBE, name)
    for name in ("urgent", "label", "spacing", "interval", "sent", "time", "granted")
)
_NAME_AT, _END = _ELASTIC_AT - label.NAME.sizeof(), BODY_AT + PROBE.sizeof()
_WHOLE = struct.Struct(
    f"{_FIXED.format}{CURVE.sizeof()}s{MAX_HOPS * _HOP.size}sI?{label.FIELDS.sizeof()}sBBBfIB"
)
_envelope = partial(tuple.__new__, Envelope)  # twice as quick as calling the class
_NAMED_HOPS = (_NAME_AT - _HOPS_AT) // _HOP.size
_NO_CURVE = bytes(CURVE.sizeof())
_PROBE, _BLANKS = Kind.PROBE, {kind: packet.build(kind, Envelope()) for kind in Kind}
_MAX_SUM = MAX_PRICE * (MAX_HOPS + 1)

FlowKey = tuple[int, int, int]


class Service(IntEnum):
    """What a flow carries. A sink takes only the service it was started for."""

    TEST = 0
    STREAM = 1
    FILE = 2
    TCP = 3
    UDP = 4
    IP = 5


_SERVICES = tuple(Service)


class Hop(NamedTuple):
    """A link of a path, named by the node that prices it. An uplink comes just before its link."""

    node: int
    price: float
    capacity_pps: float


@dataclass(slots=True)
class Probe:
    """A probe or an echo. It is mutable because every hop writes on it."""

    envelope: Envelope
    flow: int
    price: float = 0.0
    rate_pps: float = 0.0
    maximum: bool = False
    sent: int = 0
    received: int = 0
    marked: int = 0
    lost: int = 0
    service: Service = Service.TEST
    feedback: int = 0
    established: bool = False
    last: bool = False
    hop_count: int = 0
    time: float = 0.0
    round_trip: float = 0.0
    min_rate_pps: float = 0.0
    max_rate_pps: float = UNLIMITED
    offered_pps: float = UNLIMITED
    granted_pps: float = UNLIMITED
    explicit_rate_pps: float = UNLIMITED
    phi: float = 0.0
    curve: Curve | None = None
    hops: list[Hop] = field(default_factory=list)
    elastic: int = 0  # a bit for each hop whose capacity is an estimate that may grow
    urgent: bool = False  # it was short of data, and now has a backlog
    label: Label = NO_LABEL
    spacing: int = 0  # the `crowd` by which the source spaces its probes
    crowd: int = 0  # the largest on the path
    crowd_hops: int = 0  # how many links have told theirs
    interval: float = 0.0  # that which its source probes by, if shorter than the network's
    downlinks: int = 0  # a bit for each hop that is its node's downlink
    hold: float = 0.0  # seconds that links will likely add to bulk data, to keep it in order

    @property
    def key(self) -> FlowKey:
        return self.envelope.source, self.envelope.source_port, self.flow

    @property
    def has_access_line(self) -> bool:
        """Whether it has crossed one whose capacity is an estimate."""
        return bool(self.elastic) and (
            bool(self.downlinks) or any(a.node == b.node for a, b in pairwise(self.hops))
        )

    def rest(self) -> float:
        """The latest known price of the path without the link about to be crossed."""
        ahead = self.hops[self.hop_count + 1 :]
        if self.maximum:
            return max([self.price, *(hop.price for hop in ahead)])
        rest = 0.0
        for hop in self.hops[: self.hop_count] + ahead:
            rest += hop.price
        return rest

    def probe_interval(self, interval: float) -> float:
        """The one that its source goes by, given the network's."""
        return self.interval if 0 < self.interval < interval else interval

    def timeout(self, interval: float) -> float:
        """How long until its flow is taken to have gone, if no other probe comes."""
        interval = self.probe_interval(interval)
        timeout = flow_timeout(self.rate_pps, interval)
        if self.spacing:
            return max(timeout, MISSED_SPACED_PROBES * crowd_gap(self.spacing, interval))
        return timeout

    def lifetime(self, interval: float) -> float:
        """How long a daemon keeps what it knows of the flow, which is longer than a link does."""
        return 2 * self.timeout(interval) + min(self.round_trip, MAX_ROUND_TRIP)

    def limit_pps(self, default: float) -> float:
        """The most that the path can carry, as far as a source need allow for.

        An estimate grows only if it is filled. So it counts as a round number well above itself,
        which seldom changes.
        """
        limit = math.inf if self.hop_count else default
        for index, (_, _, capacity) in enumerate(self.hops[: self.hop_count]):
            if self.elastic >> index & 1:
                capacity = 4.0 ** math.ceil(math.log(capacity, 4) + 1)
            limit = min(limit, capacity)
        return limit

    def add_hop(self, hop: Hop, elastic: bool = False, downlink: bool = False) -> None:
        index = self.hop_count
        self.elastic |= elastic << index
        self.downlinks = self.downlinks & ~(1 << index) | downlink << index
        if index < len(self.hops) and self.hops[index].node == hop.node:
            self.hops[index] = hop
        else:  # a new path: what was known of the old one is of no use
            self.hops[index:] = [hop]
        self.hop_count += 1

    @classmethod
    def read(cls, data: bytearray) -> "Probe":
        """Parse, and refuse any field that could poison a price."""
        (
            _, control, destination, price, rate, port, source, source_port,
            flow, sent, received, marked, lost, service, feedback, established, last,
            hop_count, known, time, round_trip, low, high, offered, granted, explicit_rate, phi,
            points, path, elastic, urgent, tags, spacing, crowd, crowd_hops, interval, downlinks,
            hold,
        ) = _WHOLE.unpack_from(data)  # fmt: skip
        if not (
            hop_count <= known <= MAX_HOPS and service < len(_SERVICES)
            and 0.0 <= price <= _MAX_SUM and math.isfinite(time)
            and 0.0 <= round_trip <= UNLIMITED and 0.0 <= phi <= UNLIMITED
            and 0.0 <= low <= UNLIMITED and 0.0 <= high <= UNLIMITED and 0.0 <= offered <= UNLIMITED
            and 0.0 <= granted <= UNLIMITED and 0.0 <= explicit_rate <= UNLIMITED
            and 0.0 <= interval <= UNLIMITED
        ):  # fmt: skip
            raise Malformed
        name = path[_NAME_AT - _HOPS_AT :] if known <= _NAMED_HOPS else b""
        return cls(
            _envelope((destination, port, source, source_port)), flow, price,
            packet.decode_rate(rate), control & packet.MAXIMUM > 0, sent, received, marked, lost,
            _SERVICES[service], feedback, established, last, hop_count, time, round_trip,
            low, high, offered, granted, explicit_rate, phi,
            None if points == _NO_CURVE else _read_curve(points),
            [*_read_hops(path[: known * _HOP.size])],
            elastic, urgent, read_label(name, tags), spacing, crowd, crowd_hops, interval,
            downlinks, hold * HOLD_STEP,
        )  # fmt: skip

    def write(self, data: bytearray) -> bytearray:
        """Write over a packet, which keeps its kind, hop limit and label."""
        control = data[packet.CONTROL_AT] & ~packet.MAXIMUM | self.maximum * packet.MAXIMUM
        destination, port, source, source_port = self.envelope
        _FIXED.pack_into(
            data, 0, data[packet.TYPE_AT], control, destination,
            self.price if self.price < _MAX_SUM else _MAX_SUM,
            packet.encode_rate(self.rate_pps), port, source, source_port, self.flow,
            self.sent % WRAP, self.received % WRAP, self.marked % WRAP,
            self.lost % WRAP, self.service, self.feedback, self.established, self.last,
            self.hop_count, len(self.hops), self.time, self.round_trip, self.min_rate_pps,
            self.max_rate_pps, self.offered_pps, self.granted_pps, self.explicit_rate_pps, self.phi,
        )  # fmt: skip
        data[_CURVE_AT:_HOPS_AT] = self.curve.packed if self.curve else _NO_CURVE
        for index, hop in enumerate(self.hops):
            _HOP.pack_into(data, _HOPS_AT + index * _HOP.size, *hop)
        data[_ELASTIC_AT : _ELASTIC_AT + 4] = self.elastic.to_bytes(4)
        data[_SPACING_AT:_INTERVAL_AT] = self.spacing, self.crowd, self.crowd_hops
        data[_END - 5 : _END - 1] = self.downlinks.to_bytes(4)
        data[_END - 1] = min(round(self.hold / HOLD_STEP), 255)
        return data

    def write_label(self, data: bytearray) -> None:
        """Call before `write`, whose hops may need the name's place."""
        data[_NAME_AT:_ELASTIC_AT], data[_LABEL_AT:_SPACING_AT] = label.pack_label(self.label)

    def build(self, kind: Kind = Kind.PROBE) -> bytearray:
        data = _BLANKS[kind].copy()
        if kind == _PROBE:
            self.write_label(data)
            data[_URGENT_AT] = self.urgent
            _FLOAT.pack_into(data, _INTERVAL_AT, self.interval)
        return self.write(data)

    def turn_around(self) -> None:
        """Become the echo."""
        self.envelope = self.envelope.reversed()
        del self.hops[self.hop_count :]


# A steady flow repeats its curve, and flows on one path share their hops. Remembering them saves
# half of the cost of reading a probe. A curve is remembered while some flow's state holds it.
_curves = WeakValueDictionary[bytes, Curve]()


def _read_curve(data: bytes) -> Curve:
    if (curve := _curves.get(data)) is None:
        curve = Curve.unpack(data)
        if not curve.is_sound():
            raise Malformed
        _curves[data] = curve
    return curve


@lru_cache(maxsize=256)
def _read_hops(data: bytes) -> tuple[Hop, ...]:
    hops = tuple(map(Hop._make, _HOP.iter_unpack(data)))
    if not all(0 <= hop.price <= _MAX_SUM and 0 < hop.capacity_pps <= MAX_RATE_PPS for hop in hops):
        raise Malformed
    return hops


# A steady flow's probes differ only in `sent`, `time`, `round_trip` and `granted`.
Gist = tuple[bytes, bytes, bytes, bytes]  # what lies before, between and after those
GIST_AND_NEWS = struct.Struct(
    f">{_SENT_AT}sI{_TIME_AT - _SENT_AT - 4}sdf"
    f"{_GRANTED_AT - _TIME_AT - 12}sf{_END - _GRANTED_AT - 4}s"
)
DESTINATION_AND_KEY = struct.Struct(
    f">{packet.DESTINATION_AT}xH{packet.SOURCE_AT - packet.DESTINATION_AT - 2}xHHI"
)
_QUOTE = struct.Struct(
    f">{packet.PRICE_AT}xf{packet.SOURCE_AT - packet.PRICE_AT - 4}xH2xI{_GRANTED_AT - _SENT_AT}xf"
)
COUNTS = struct.Struct(  # the header's rate, the flow's key, `sent`, `last`, `time` and `hold`
    f">{packet.PORT_AT - 2}xH2x8sI{_TIME_AT - _SENT_AT - 7}x?2xd{_END - _TIME_AT - 9}xB"
)
_FLOAT = struct.Struct(">f")


def gist_of(data: bytearray) -> Gist:
    head, _, flags, _, _, limits, _, tail = GIST_AND_NEWS.unpack_from(data)
    return head, flags, limits, tail


@dataclass(slots=True)
class Quote:
    """All that the source's daemon needs of an echo."""

    price: float
    source: int
    flow: int
    granted_pps: float

    @classmethod
    def read(cls, echo: bytearray) -> "Quote":
        quote = cls(*_QUOTE.unpack_from(echo))
        if not (0 <= quote.price <= _MAX_SUM and 0 <= quote.granted_pps <= UNLIMITED):
            raise Malformed
        return quote

    def write(self, echo: bytearray) -> None:
        _FLOAT.pack_into(echo, packet.PRICE_AT, self.price)
        _FLOAT.pack_into(echo, _GRANTED_AT, self.granted_pps)


class Notice(NamedTuple):
    """Why a flow gets no echo. If it is `final`, trying again will not help."""

    flow: int
    final: bool
    text: str
    unseen: float = 0.0  # seconds for which no program on this port has taken the flow's packets

    @classmethod
    def read(cls, data: bytearray) -> "Notice":
        flow, final, text, _, _, unseen = _REFUSAL.unpack_from(data, BODY_AT)
        return cls(flow, final, sanitize(text.rstrip(b"\0").decode(errors="replace")), unseen)

    def build(self, envelope: Envelope) -> bytearray:
        body = _REFUSAL.pack(
            self.flow, self.final, self.text.encode(errors="replace"), 0, 0, self.unseen
        )
        return packet.build(Kind.NOTICE, envelope, body)


class Slowdown(NamedTuple):
    """A link's word to a source that its share has changed. It is a notice with no text."""

    envelope: Envelope
    flow: int
    rate_pps: float  # the most to send, until the echo of a probe later than this one:
    probe_time: float

    @classmethod
    def read(cls, data: bytearray) -> "Slowdown | None":
        flow, _, _, rate, time = _SLOWDOWN.unpack_from(data, BODY_AT)
        return cls(Envelope.read(data), flow, rate, time) if rate > 0 else None

    def build(self) -> bytearray:
        body = _SLOWDOWN.pack(self.flow, False, b"", self.rate_pps, self.probe_time)
        return packet.build(Kind.NOTICE, self.envelope, body)


class Refused(Exception):
    """A flow cannot be carried. The message goes to its source in a final notice."""


def probe_gap(rate_pps: float, interval: float) -> float:
    """The time between a steady flow's probes: from one to three an interval."""
    probes = 1 + rate_pps * interval / 20
    return interval / probes if probes < 3 else interval / 3


def crowd_gap(crowd: int, interval: float) -> float:
    """The same in a crowd, whose links announce a new price: up to two intervals."""
    return interval * crowd / 2 if crowd < 4 else 2 * interval


def flow_timeout(rate_pps: float, interval: float) -> float:
    """How long a flow's probes may go missing before it is taken to have gone."""
    gap = probe_gap(rate_pps, interval)
    return MISSED_PROBES * gap if MISSED_PROBES * gap > 2 * interval else 2 * interval
