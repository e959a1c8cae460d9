"""The links that this node has through NATs.

A link of the file between two nodes with no address is tried whenever it is down. Under `direct`,
so is a link to any node that this one has data for. That link is in no node's routes. It is only
the first hop of this node's own packets to that one, for as long as it works.
"""

import logging
import math
from typing import Protocol

from ofcd.links.faults import Clue
from ofcd.links.neighbour import Neighbour
from ofcd.routing.link_state import LinkStateTable
from ofcd.routing.rendezvous import Rendezvous
from ofcd.routing.tables import Tables
from protocol.line.health import TIMEOUT, State
from protocol.network.direct import obstacle
from protocol.network.routes import length_of
from protocol.wire.messages import ReachStatus
from protocol.wire.rendezvous import NO_TOKEN, Offer, Step

log = logging.getLogger("ofc")

IDLE_AFTER = 30.0  # seconds with no data, after which a direct link goes
FORGOTTEN_AFTER = 300.0  # the same for its failures, so that a trickle does not reset their wait
WANTED_FOR = 5.0  # seconds after data, in which an attempt may begin
PROVEN_AFTER = 10.0  # seconds of use; a line that keeps failing sooner is tried ever less often
WORSE = 0.1  # seconds, or 10% of loss: a line that is so much longer is worth a hub's capacity
MAX_DIRECT = 64  # links and attempts, each of which may have a socket


class Owner(Protocol):
    def remove_direct(self, name: str, now: float) -> None: ...
    def set_first_hops(self, now: float) -> None: ...


class DirectLinks:
    def __init__(
        self, tables: Tables, link_state: LinkStateTable, rendezvous: Rendezvous, owner: Owner
    ) -> None:
        self.in_use: dict[str, float] = {}  # and since when
        self._tables, self._link_state, self._rendezvous = tables, link_state, rendezvous
        self._owner = owner
        self._faults: dict[str, str] = {}  # of the links that are not in use
        self._used: dict[str, float] = {}  # when there was last data for each node, or from it

    def configure(self) -> None:
        self._name = self._tables.node.name
        self._punched = {name for name, each in self._tables.neighbours.items() if each.is_punched}
        self._used = {name: at for name, at in self._used.items() if self.allows(name)}
        self.in_use = {name: at for name, at in self.in_use.items() if self._direct(name)}
        for name in self._rendezvous.records.keys() - self._used.keys() - self._punched:
            self._rendezvous.forget(name)

    def allows(self, name: str) -> bool:
        network, own = self._tables.network, self._tables.node.name
        if (own, name) in network.links or not self._link_state.configured.get(name, ())[1:]:
            return False
        return not obstacle(network, own, name)

    def _direct(self, name: str) -> Neighbour | None:
        neighbour = self._tables.neighbours.get(name)
        return neighbour if neighbour and neighbour.is_direct else None

    @property
    def _has_room(self) -> bool:
        links = {name for name, each in self._tables.neighbours.items() if each.is_direct}
        return len(links | (self._rendezvous.attempts.keys() - self._punched)) < MAX_DIRECT

    def tick(self, now: float) -> None:
        """Call every `HELLO_GAP`."""
        talked, live = self._tables.talked, self._link_state.live
        if self._tables.network.direct:
            names = filter(None, map(self._tables.network.names.get, talked))
            self._used |= {name: now for name in names if name in self._used or self.allows(name)}
        talked.clear()
        for name in self._punched:
            neighbour = self._tables.neighbours[name]
            if neighbour.is_linked or name not in live:  # one that comes back is tried at once
                self._rendezvous.on_use(name)
                continue
            self._rendezvous.want(name, now)
            if (record := self._rendezvous.records.get(name)) and record.fault:
                neighbour.first.clues.note(Clue.NAT, record.fault, now)
        before, self._faults = {*self.in_use}, {}
        for name, used in list(self._used.items()):
            self._review(name, now - used, name in live, now)
        if self.in_use.keys() != before:
            self._owner.set_first_hops(now)

    def _review(self, name: str, idle: float, has_other_way: bool, now: float) -> None:
        neighbour, is_trying = self._direct(name), name in self._rendezvous.attempts
        since = self.in_use.pop(name, None)
        if neighbour is None:
            if idle > FORGOTTEN_AFTER:
                del self._used[name]
                self._rendezvous.forget(name)
            elif idle < WANTED_FOR and has_other_way and self._has_room:
                self._rendezvous.want(name, now)
        elif neighbour.is_down and not is_trying and (has_other_way or idle > IDLE_AFTER):
            log.info("the direct link to %s is down", name)
            self._owner.remove_direct(name, now)
        elif idle > (IDLE_AFTER if has_other_way else FORGOTTEN_AFTER):
            self._rendezvous.tell(name, Offer(NO_TOKEN, NO_TOKEN, Step.CLOSE), now)
            self._close(name, now)
        elif has_other_way and (fault := self._fault(name, since is not None, now)):
            self._faults[name] = fault
        elif neighbour.is_heard:
            self.in_use[name] = now if since is None else since
            if now > self.in_use[name] + PROVEN_AFTER:
                self._rendezvous.on_use(name)

    def _fault(self, name: str, is_in_use: bool, now: float) -> str:
        """Why the other way is better. A line is left at half the time that would call it down."""
        line, record = self._tables.neighbours[name].first, self._rendezvous.records.get(name)
        is_reported = line.reporting and now < line.overdue_at + TIMEOUT / 2
        is_up = line.health.state in (State.UP, State.STALLED)
        relay = self._tables.next_hop[self._tables.network.nodes[name].id].first
        then = length_of(record.round_trip / 2 if record else 0.0, relay.quality.loss)
        other = max(then, relay.quality.length if relay.quality.length < math.inf else 0.0)
        if not (is_up and is_reported):
            return "the direct line does not answer"
        if line.quality.length > other + WORSE * (1 if is_in_use else 0.5):
            return "the direct line has far more delay or loss"
        return ""

    def _close(self, name: str, now: float) -> None:
        self.in_use.pop(name, None)
        self._used.pop(name, None)
        self._rendezvous.forget(name)
        self._owner.remove_direct(name, now)

    def on_offer(self, source: int, offer: Offer, now: float) -> None:
        name = self._tables.network.names.get(source, self._name)
        neighbour = self._tables.neighbours.get(name)
        if offer.step == Step.CLOSE:
            if self._direct(name):
                self._close(name, now)
        elif name in self._rendezvous.attempts:
            self._rendezvous.on_offer(name, offer, now)
        elif neighbour and neighbour.is_linked:
            pass  # if the other has lost the line, its silence or its advert will soon show that
        elif name in self._punched:
            self._rendezvous.on_offer(name, offer, now)
        elif self.allows(name) and self._has_room:
            self._used[name] = max(self._used.get(name, -math.inf), now - WANTED_FOR)
            if neighbour:
                self._owner.remove_direct(name, now)
            self._rendezvous.on_offer(name, offer, now)

    # For people

    def reach(self, name: str) -> ReachStatus:
        path, neighbour = self._link_state.live.get(name, ()), self._tables.neighbours.get(name)
        if name in self.in_use:
            return ReachStatus(name, "direct", "")
        if path[2:]:
            return ReachStatus(name, f"via {path[1]}", self._why_not(name))
        if neighbour and path and neighbour.first.stream:
            return ReachStatus(name, "link over TCP", "UDP does not get through")
        return ReachStatus(name, ("no", "here", "link")[len(path)], "")

    def _why_not(self, name: str) -> str:
        record = self._rendezvous.records.get(name)
        if record and record.fault:
            return record.fault
        if name in self._rendezvous.attempts:
            return "a direct line is being tried"
        if self._direct(name):
            return self._faults.get(name, "")
        if neighbour := self._tables.neighbours.get(name):
            return "their link is down" if neighbour.is_down else "their link costs more"
        if reason := obstacle(self._tables.network, self._name, name):
            return reason
        return "there is no traffic for it" if self._has_room else f"{MAX_DIRECT} links are direct"

    def status(self) -> list[ReachStatus]:
        """Of the nodes that it has traffic with, or a link that is not plain UDP."""
        neighbours = self._tables.neighbours.items()
        on_tcp = (name for name, each in neighbours if each.first.stream and each.is_heard)
        return [*map(self.reach, dict.fromkeys([*self._used, *sorted(self._punched), *on_tcp]))]
