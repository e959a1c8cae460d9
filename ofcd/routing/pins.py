"""What a daemon on a steered flow's path remembers of it: where it comes from and where it goes.

Steered data with no such pin is dropped, as is any that comes from elsewhere than its pin says. So
whatever two nodes believe of the network, it takes its probes' path or none.
"""

from collections import defaultdict
from typing import NamedTuple

from ofcd.links.neighbour import Neighbour
from ofcd.links.queue import by_flow
from ofcd.routing.merger import Mergers
from ofcd.routing.tables import Tables
from protocol.wire.batch import Batch, count, join, tally
from protocol.wire.packet import CONTROL_AT, DESTINATION_AT, STALE, Envelope
from protocol.wire.probe import FlowKey, Probe
from protocol.wire.steering import STEERED, Route, has_steered, id_on, read_route, relabel

MAX_PINS = 1 << 16


class _Pin(NamedTuple):
    before: Neighbour | None  # None at the source
    after: Neighbour | None  # None at the destination
    destination: int
    flow: int  # its own id
    expires: float

    def admits(self, data: Batch, sender: Neighbour | None) -> bool:
        """A client is policed by the destination that it writes, so that has to be the true one."""
        if sender is not self.before:
            return False
        return sender is not None or tally(data, DESTINATION_AT).keys() == {self.destination}


class Pins:
    def __init__(self, tables: Tables) -> None:
        self._tables, self._pins = tables, dict[FlowKey, _Pin]()
        self.mergers = Mergers()  # of the flows that end here

    def configure(self) -> None:
        self._by_id = {e.node.id: e for e in self._tables.neighbours.values() if not e.is_direct}
        kept = {None, *self._by_id.values()}
        self._pins = {k: pin for k, pin in self._pins.items() if kept >= {pin.before, pin.after}}

    def _beside(self, source: int, route: Route) -> tuple[Neighbour | None, Neighbour | None]:
        """This node's neighbours on a route."""
        nodes = (0, source, *route, 0)
        if (own := self._tables.node.id) not in nodes:
            return None, None
        place = nodes.index(own)
        return self._by_id.get(nodes[place - 1]), self._by_id.get(nodes[place + 1])

    def is_on_route(self, probe: bytearray, sender: Neighbour) -> bool:
        """A node of an earlier release may have sent it elsewhere."""
        return self._beside(Envelope.read(probe).source, read_route(probe))[0] is sender

    def on_probe(self, probe: Probe, route: Route, now: float) -> Neighbour | None:
        """Pin a probe's route. Returns where it goes next."""
        before, after = self._beside(probe.envelope.source, route)
        has_room = len(self._pins) < MAX_PINS or probe.key in self._pins
        if has_room and not probe.last and (after or route[-1] == self._tables.node.id):
            expires = now + probe.lifetime(self._tables.network.interval) + STALE
            flow = id_on(route, probe.flow)
            self._pins[probe.key] = _Pin(before, after, route[-1], flow, expires)
        return after

    def route(
        self, data: Batch, sender: Neighbour | None, now: float
    ) -> tuple[Batch, dict[Neighbour, Batch]]:
        """The data that goes on by its destination, and the rest by its next hop."""
        parts = defaultdict[Neighbour | None, list[Batch]](list)
        for key, part in by_flow(data):
            source, port, path = key
            pin = self._pins.get(key)
            # Where no flow is steered, the flag is some client's own, and means nothing.
            if not (pin or (part[CONTROL_AT] & STEERED and self._tables.network.by_price)):
                parts[None].append(self.mergers.put(key, part, path, now))
            elif pin is None or not pin.admits(part, sender):
                self._tables.drops["no_route"] += count(part)
            elif pin.after:
                parts[pin.after].append(part)
            else:
                relabel(part, pin.flow, is_steered=False)
                parts[None].append(self.mergers.put((source, port, pin.flow), part, path, now))
        joined = {to: each[0] if len(each) == 1 else join(each) for to, each in parts.items()}
        return joined.pop(None, Batch()), {to: part for to, part in joined.items() if to}

    def concern(self, data: Batch) -> bool:
        """Whether `route` has anything to do for it."""
        may_be_steered = self._pins or self._tables.network.by_price
        return bool(self.mergers.flows or (may_be_steered and has_steered(data)))

    def expire(self, now: float) -> None:
        self._pins = {key: pin for key, pin in self._pins.items() if pin.expires > now}
        self.mergers.expire(now)
