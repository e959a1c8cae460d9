"""Data, a batch at a time: it is split by destination, and offered to a link or given to a client.

Every packet that the daemon receives comes here first. Control packets are handed on one by one.
"""

import logging
import math
from collections import deque
from collections.abc import Iterable

from ofcd.clients.registry import Client
from ofcd.links.line import Line
from ofcd.links.neighbour import Neighbour
from ofcd.routing.control_plane import ControlPlane
from ofcd.routing.tables import Tables
from ofcd.sessions.authentication import Authenticator
from protocol.units import Address
from protocol.wire.advice import read_due
from protocol.wire.batch import (
    Batch,
    after_last_control,
    classify,
    count,
    group,
    join,
    lower_hop_limits,
    route,
    tally,
)
from protocol.wire.order import has_kept
from protocol.wire.packet import (
    DESTINATION_AT,
    PACKETS_PER_ACK,
    PORT_AT,
    SIZE,
    SOURCE_AT,
    Envelope,
    Kind,
    Malformed,
    kind_of,
    origin_of,
)
from protocol.wire.report import MARKER_AT, MARKER_LAYOUT

log = logging.getLogger("ofc")


class DataPlane:
    def __init__(self, tables: Tables, control: ControlPlane) -> None:
        self._tables, self._control = tables, control
        self._steering, self._pins = control.steering, control.pins
        self._mergers = control.pins.mergers
        # Held directly, which saves a look-up for each use.
        self._next_hop, self._first_hop = tables.next_hop, tables.first_hop
        self._talked = tables.talked
        self._clients, self._out, self._drops = tables.clients, tables.out, tables.drops
        self._id = tables.node.id
        self._backlogged: dict[Neighbour, None] = {}  # those with a queue, as an ordered set
        self._holding: dict[Neighbour, None] = {}  # those whose packets wait for earlier ones
        self.wants_hellos = False  # sooner than the neighbours' deadlines were known to be

    def from_client(self, batch: Batch, sender: Address, now: float) -> None:
        client = self._clients.by_address.get(sender)
        if not (client or self._clients.permits(sender)):
            self._control.on_stranger(batch, sender, now)
            return
        data, control, malformed = classify(batch)
        if malformed:
            self._drops["malformed"] += malformed
        if data and client:
            self._police(data, client, now)
        elif data:
            self._drops["stranger"] += count(data)
        for packet in control:
            try:
                client = client or self._clients.by_address.get(sender)  # it may have just attached
                self._control.from_client(packet, client, sender, now)
            except Malformed:
                self._drops["malformed"] += 1

    def from_neighbour(
        self, batch: Batch, neighbour: Neighbour, line: Line, waited: float | None, now: float,
        sender: Address | None = None,
    ) -> None:  # fmt: skip
        """`sender` is of plain packets."""
        arrived, resequencer = now - (waited or 0), neighbour.resequencer
        data, control, malformed = classify(batch, True)
        if malformed:
            self._drops["malformed"] += malformed
        behind = after_last_control(batch) if control and data else 0
        last = control[-1] if control else None
        if neighbour.authenticator:
            data = self._authentic(data, neighbour.authenticator) if data else data
            control = [each for each in control if self._control.verify(each, neighbour, line, now)]
        if data or control:
            line.on_packets(count(data) + len(control), len(control), arrived, waited is not None)
        if last and control and control[-1] is last:
            due = read_due(last, now) if line.crossing.downlink and waited is not None else None
            [position] = MARKER_LAYOUT.unpack_from(last, MARKER_AT)
            lost = line.on_marker(position, due, behind, arrived)
            if lost > 0 and resequencer.is_repaired:
                self.wants_hellos = line.arrivals.is_awaited = True
                neighbour.inbound.repairs.packets += lost  # each is sent again
        if data:
            line.arrivals.data_arrived = True
            if neighbour.is_bonded or has_kept(data):
                data = join(resequencer.put(data, line.settings.number, now))
                self._holding[neighbour] = None
                if resequencer.awaits_repair:
                    self.wants_hellos = line.arrivals.is_awaited = True
            self._pass_on(data, neighbour, line, now)
        if control and neighbour.side is not None:
            control = self._control_from(control, neighbour, neighbour.side)
        for packet in control:
            try:
                self._control.from_neighbour(packet, neighbour, line, sender, arrived, now)
            except Malformed:
                self._drops["malformed"] += 1
        if control and neighbour.link.repair.wanted:
            self._backlogged[neighbour] = None

    def _pass_on(self, data: Batch, neighbour: Neighbour, line: Line, now: float) -> None:
        """Data that has come from a neighbour, and is in order."""
        side = neighbour.side
        neighbour.inbound.counts.data.packets += len(data) // SIZE
        if data and side is not None and not side.issuperset(tally(data, SOURCE_AT)):
            kept = join([part for source, part in group(data, SOURCE_AT, 2) if source in side])
            self._count_forged(count(data) - count(kept), neighbour)
            data = kept
        if data and neighbour.is_direct:
            self._talked.add(neighbour.node.id)
            if tally(data, DESTINATION_AT).keys() != {self._id}:
                self._drops["no_route"] += count(data)
                return
        if line.crossing.downlink and (downlink := line.crossing.paid_downlink):
            neighbour.link.mark(data, downlink)
        if data:
            self._forward(data, neighbour, now)

    def release(self, now: float) -> float:
        """Send what the links' queues may now send. Returns when there will be more."""
        merged, deadline = self._mergers.release(now)
        if merged:
            self._deliver(merged)
        for neighbour in list(self._holding) if self._holding else ():
            if now >= (resequencer := neighbour.resequencer).deadline:
                self._pass_on(join(resequencer.release(now)), neighbour, neighbour.first, now)
            deadline = min(deadline, resequencer.deadline)
            if resequencer.deadline == math.inf:
                del self._holding[neighbour]
        if len(self._backlogged) > 1:
            self._take_turns(now)
        for neighbour in list(self._backlogged):
            self._release(neighbour, math.inf, now)
            deadline = min(deadline, ready := neighbour.link.ready(now))
            if ready == math.inf and not neighbour.link.waiting:
                del self._backlogged[neighbour]
        return deadline

    def _take_turns(self, now: float) -> None:
        """Links that share an uplink are served as one queue's flows are: within shares first."""
        backlogged = self._backlogged
        for within_shares in True, False:
            turns = deque(each for each in backlogged if each.first.pacer.parent)
            while turns:
                neighbour = turns.popleft()
                uplink = neighbour.first.pacer.parent
                if not (room := uplink.room(now) if uplink else 0):
                    continue
                turn = max(room // (len(turns) + 1), 2)
                if within_shares:
                    turn = neighbour.link.within_shares(turn, now)
                if turn and self._release(neighbour, turn, now):
                    backlogged[neighbour] = backlogged.pop(neighbour)
                    turns.append(neighbour)

    def _release(self, neighbour: Neighbour, most: float, now: float) -> bool:
        before = neighbour.link.packets
        for line, batch in neighbour.release(now, most):
            self._send(batch, neighbour, line, now)
        return neighbour.link.packets > before

    def forget(self, neighbour: Neighbour) -> None:
        """Its link has gone. Its queue would wait for reports for ever."""
        self._backlogged.pop(neighbour, None)
        neighbour.link.bond.leave_uplink()
        self._drops["no_route"] += neighbour.link.queue.packets

    def _authentic(self, data: Batch, authenticator: Authenticator) -> Batch:
        genuine = authenticator.verify_data(data)
        self._drops["forged"] += count(data) - count(genuine)
        return genuine

    def _control_from(
        self, control: list[bytearray], neighbour: Neighbour, side: frozenset[int]
    ) -> list[bytearray]:
        """The packets whose sources can lie behind the neighbour."""
        kept = []
        for packet in control:
            if neighbour.is_direct and Envelope.read(packet).destination != self._id:
                self._drops["no_route"] += 1
            elif origin_of(packet) >> 16 in side:
                kept.append(packet)
            elif kind_of(packet) is not Kind.ADVERT:  # a flood may bring one round from anywhere
                self._count_forged(1, neighbour)
        return kept

    def _count_forged(self, packets: int, neighbour: Neighbour) -> None:
        self._drops["forged"] += packets
        text = "%s sends as a node that cannot lie behind it; compare the network files"
        log.warning(text, neighbour.node.name)

    def _police(self, data: Batch, client: Client, now: float) -> None:
        for origin, own in group(data, SOURCE_AT, 4):
            if origin != self._id << 16 | client.port:
                self._drops["forged"] += count(own)
                continue
            admit, excess = client.policer.admit, {}
            for destination, packets in tally(own, DESTINATION_AT).items():
                self._talked.add(destination)
                if (passed := admit(destination, packets, now)) < packets:
                    excess[destination] = packets - passed
            own = self._trim(own, excess, client) if excess else own
            self._forward(self._steering.divide(own) if self._steering.flows else own, None, now)

    def _trim(self, data: Batch, excess: dict[int, int], client: Client) -> Batch:
        self._tables.count_policed(client, sum(excess.values()))
        parts = group(data, DESTINATION_AT, 2)
        return join([part[: len(part) - SIZE * excess.get(to, 0)] for to, part in parts])

    def _forward(self, data: Batch, sender: Neighbour | None, now: float) -> None:
        live = lower_hop_limits(data)
        if live is not data:
            self._drops["hop_limit"] += count(data) - count(live)
        parts: Iterable[tuple[Neighbour | None, Batch]]
        hops = self._next_hop if sender else self._first_hop
        if self._pins.concern(live):
            live, pinned = self._pins.route(live, sender, now)
            parts = [*route(live, DESTINATION_AT, hops), *pinned.items()]
        else:
            parts = route(live, DESTINATION_AT, hops)
        for neighbour, part in parts:
            if neighbour is None:
                self._deliver(part)
                continue
            ready, dropped = neighbour.link.offer(part, now)
            if ready:
                line = neighbour.link.bond.first
                self._send(neighbour.link.number(ready, line, now), neighbour, line, now)
            if ready is not part:
                self._backlogged[neighbour] = None
                self._drops["queue_full"] += dropped

    def _deliver(self, data: Batch) -> None:
        for destination, ours in group(data, DESTINATION_AT, 2):
            if destination != self._id:
                self._drops["no_route"] += count(ours)
                continue
            for client, part in route(ours, PORT_AT, self._clients.by_port):
                if client:
                    client.policer.replies.tokens += len(part) / (PACKETS_PER_ACK * SIZE)
                    self._out[client.address].append(part)
                else:
                    self._drops["no_sink"] += count(part)

    def _send(self, batch: Batch, neighbour: Neighbour, line: Line, now: float) -> None:
        if not neighbour.send_data(batch, line, now):
            self._drops["no_route"] += count(batch)
        self.wants_hellos |= line.lull_at < math.inf
