"""What a daemon says unasked: hellos with their reports, adverts, and new prices to a crowd."""

import math

from ofcd.links.line import Line
from ofcd.links.neighbour import Neighbour
from ofcd.routing.control_plane import ControlPlane
from ofcd.routing.link_state import LinkStateTable
from ofcd.routing.tables import Tables
from protocol.network.measurement import REPORT_GAP

ANNOUNCEMENTS = 64  # for a link at a time, which is every 10 ms while it is busy


class Greeter:
    def __init__(self, tables: Tables, link_state: LinkStateTable, control: ControlPlane) -> None:
        self._neighbours, self._id = tables.neighbours, tables.node.id
        self._link_state, self._control = link_state, control

    def send_hello(self, neighbour: Neighbour, line: Line, now: float) -> None:
        self._control.send(neighbour.hello(line, self._id, now), neighbour, now, line)

    def send_hellos(self, now: float) -> None:
        """Greet the neighbours, and tell the network of those that do not answer."""
        flows = sum(len(each.link.priced.flows) for each in self._neighbours.values())
        for name, neighbour in self._neighbours.items():
            neighbour.link.priced.set_crowd(flows)
            neighbour.is_deaf = self._link_state.is_deaf(name)
            self._review_bond(neighbour, now)
            settled = neighbour.authenticator is None or neighbour.authenticator.agreed
            for line in neighbour.link.lines:
                if line.needs_hello(settled, now):
                    if line.is_dead(now):
                        line.try_next_address()
                    self.send_hello(neighbour, line, now)
                line.log_fault(now)
        dead = frozenset(name for name, each in self._neighbours.items() if each.is_dead(now))
        if advert := self._link_state.advertise(dead, now):
            self._control.flood(advert, now)

    def send_reports(self, now: float) -> float:
        """Send the hellos that measuring needs. Returns when the next is due."""
        deadline = math.inf
        for neighbour in self._neighbours.values():
            for line in neighbour.link.lines:
                if now >= (due := line.shaper.next_hello(line.meter)):
                    self.send_hello(neighbour, line, now)
                    line.sent_control, due = True, now + REPORT_GAP
                deadline = min(deadline, due)
            if striper := neighbour.link.striper:
                self._review_bond(neighbour, now)
                deadline = min(deadline, striper.bond.deadline)
            self._control.tell(neighbour.link.priced.announce(ANNOUNCEMENTS), now)
        return deadline

    def _review_bond(self, neighbour: Neighbour, now: float) -> None:
        if neighbour.link.striper:
            slowdowns = neighbour.link.follow_lines(now)
            neighbour.wake_standby(now)
            self._control.tell(slowdowns, now)
