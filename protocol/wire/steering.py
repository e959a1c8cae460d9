"""How packets take another path than the route by cost, and how daemons learn of such paths.

A probe names its path, and each daemon on it remembers where that flow's data goes next. Data has
no room for a path, so it only has a flag. A flow has another id on each path, so no id ever changes
its path, and no packet can come to a node twice.
"""

import struct
import zlib
from typing import NamedTuple

import construct as c

from protocol.wire import packet
from protocol.wire.batch import Batch, column, count
from protocol.wire.packet import BODY_AT, CONTROL_AT, MAXIMUM, SIZE, Envelope, Kind, Malformed

Route = tuple[int, ...]  # the ids of the nodes after the source; empty for the route by cost

MAX_RELAYS = 6
# A probe has no use for the sink's totals, so its route has their place. The destination pads it.
ROUTE = c.Struct("route" / c.Int16ub[MAX_RELAYS])
ROUTE_AT = BODY_AT + 8
STEERED = MAXIMUM  # data has no price to take the maximum of
_ROUTE, _NO_ROUTE = packet.layout(ROUTE), bytes(ROUTE.sizeof())
_IS_STEERED = bytes(bool(byte & STEERED) for byte in range(256))
_STEER, _RELEASE = (bytes(byte & ~STEERED | flag for byte in range(256)) for flag in (STEERED, 0))

MAX_LENGTHS, LENGTH_STEP = 110, 0.0001  # links in an answer; and seconds
LENGTH = c.Struct("node" / c.Int16ub, "length" / c.Int16ub)
SURVEY = c.Struct("flow" / c.Int32ub, "is_answer" / c.Flag, "count" / c.Int8ub)
_SURVEY, _LENGTH = packet.layout(SURVEY), packet.layout(LENGTH)


def has_route(probe: bytearray) -> bool:
    return probe[ROUTE_AT : ROUTE_AT + _ROUTE.size] != _NO_ROUTE


def read_route(probe: bytearray) -> Route:
    """Of a probe that has one."""
    destination, _, source, _ = Envelope.read(probe)
    nodes = (*_ROUTE.unpack_from(probe, ROUTE_AT), destination)
    route = nodes[: nodes.index(destination) + 1]
    if len({source, *route}) <= len(route):
        raise Malformed
    return route


def write_route(probe: bytearray, route: Route) -> bytearray:
    _ROUTE.pack_into(probe, ROUTE_AT, *(route + (route[-1:] or (0,)) * MAX_RELAYS)[:MAX_RELAYS])
    return probe


def id_on(route: Route, flow: int) -> int:
    """A flow's id on that route. Given that id, it returns the flow's own."""
    return flow ^ zlib.crc32(struct.pack(f">{len(route)}H", *route))


def unsteer(probe: bytearray) -> bytearray:
    """At its destination: make it what its source sent."""
    packet.FLOW_LAYOUT.pack_into(probe, BODY_AT, id_on(read_route(probe), packet.flow_of(probe)))
    return write_route(probe, ())


def has_steered(data: Batch) -> bool:
    return 1 in data[CONTROL_AT::SIZE].translate(_IS_STEERED)


def relabel(data: Batch, flow: int, is_steered: bool) -> Batch:
    column(data, BODY_AT, 4)[:] = memoryview(flow.to_bytes(4) * count(data)).cast("I")
    data[CONTROL_AT::SIZE] = data[CONTROL_AT::SIZE].translate(_STEER if is_steered else _RELEASE)
    return data


class Survey(NamedTuple):
    """One daemon asks another for the lengths of its links, or answers.

    It travels as an ack from port 0 to port 0, which an earlier release passes on or ignores.
    """

    lengths: dict[int, float] | None = None  # seconds, by the neighbour's id; None in a question

    @classmethod
    def read(cls, data: bytearray) -> "Survey":
        _, is_answer, links = _SURVEY.unpack_from(data, BODY_AT)
        entries = data[BODY_AT + _SURVEY.size :][: min(links, MAX_LENGTHS) * _LENGTH.size]
        lengths = {node: steps * LENGTH_STEP for node, steps in _LENGTH.iter_unpack(entries)}
        return cls(lengths if is_answer else None)

    def build(self, destination: int, source: int) -> bytearray:
        shortest = sorted((self.lengths or {}).items(), key=lambda each: each[1])[:MAX_LENGTHS]
        body = _SURVEY.pack(0, self.lengths is not None, len(shortest)) + b"".join(
            _LENGTH.pack(node, min(round(length / LENGTH_STEP), 0xFFFF))
            for node, length in shortest
        )
        return packet.build(Kind.ACK, Envelope(destination, 0, source, 0), body)
