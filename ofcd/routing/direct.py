"""The links that this node has through NATs.

A link of the file between two nodes with no address is tried whenever it is down. Under `direct`,
so is a link to any node that this one has data for. That link is in no node's routes. It is only
the first hop of this node's own packets to that one, for as long as it works.
"""

import logging
import math
from collections.abc import Callable
from typing import Protocol

from ofcd.links.faults import Clue
from ofcd.links.neighbour import Neighbour
from ofcd.routing.link_state import LinkStateTable
from ofcd.routing.rendezvous import Rendezvous
from ofcd.routing.tables import Tables
from protocol.line.health import TIMEOUT, State
from protocol.network.direct import obstacle
from protocol.wire.letters import build_letter
from protocol.wire.messages import ReachStatus
from protocol.wire.rendezvous import NO_TOKEN, Offer, Step

log = logging.getLogger("ofc")

IDLE_AFTER = 30.0  # seconds with no data, after which a direct link goes
FORGOTTEN_AFTER = 300.0  # the same for its failures, so that a trickle does not reset their wait
WANTED_FOR = 5.0  # seconds after data, in which an attempt may begin
PROVEN_AFTER = (
    10.0  # seconds of use. A line that keeps failing sooner is tried less and less often.
)
MAX_DIRECT = 64  # links and attempts, each of which may have a socket


class Owner(Protocol):
    def add_direct(self, name: str, now: float) -> Neighbour: ...
    def remove_direct(self, name: str, now: float) -> None: ...
    def set_first_hops(self, now: float) -> None: ...


class DirectLinks:
    def __init__(
        self,
        tables: Tables,
        link_state: LinkStateTable,
        rendezvous: Rendezvous,
        owner: Owner,
        send: Callable[[bytearray, float], object],
    ) -> None:
        self.in_use: dict[str, float] = {}  # and since when
        self._tables, self._link_state, self._rendezvous = tables, link_state, rendezvous
        self._owner, self._send, self._now = owner, send, -math.inf
        self._used: dict[str, float] = {}  # when there was last data for each node, or from it
        rendezvous.link_to, rendezvous.tell = self._link_to, self._tell

    def configure(self) -> None:
        network, self._name = self._tables.network, self._tables.node.name
        self._names = {node.id: name for name, node in network.nodes.items()}
        links = (link for link in network.links.values() if link.sender == self._name)
        self._punched = {link.receiver for link in links if network.is_punched(link)}
        self._used = {name: at for name, at in self._used.items() if self.allows(name)}
        self.in_use = {name: at for name, at in self.in_use.items() if self._direct(name)}
        for name in self._rendezvous.records.keys() - self._used.keys() - self._punched:
            self._rendezvous.forget(name)

    def allows(self, name: str) -> bool:
        network, own = self._tables.network, self._tables.node.name
        return not (name == own or (own, name) in network.links or obstacle(network, own, name))

    def _direct(self, name: str) -> Neighbour | None:
        neighbour = self._tables.neighbours.get(name)
        return neighbour if neighbour and neighbour.is_direct else None

    def _link_to(self, name: str, now: float) -> Neighbour:
        return self._tables.neighbours.get(name) or self._owner.add_direct(name, now)

    def _tell(self, offer: Offer, name: str) -> None:
        destination = self._tables.network.nodes[name].id
        self._send(build_letter(offer, destination, self._tables.node.id), self._now)

    @property
    def _has_room(self) -> bool:
        links = {name for name, each in self._tables.neighbours.items() if each.is_direct}
        return len(links | self._rendezvous.attempts.keys() - self._punched) < MAX_DIRECT

    def poll(self, now: float) -> float:
        """Call while there are attempts. Returns when to call it again."""
        self._now = now
        return self._rendezvous.poll(now)

    def tick(self, now: float) -> None:
        """Call every `HELLO_GAP`."""
        self._now, talked, live = now, self._tables.talked, self._link_state.live
        for name in (
            filter(None, map(self._names.get, talked)) if self._tables.network.direct else ()
        ):
            if name in self._used or self.allows(name):
                self._used[name] = now
        talked.clear()
        for name in self._punched:
            neighbour = self._tables.neighbours[name]
            if neighbour.is_heard or name not in live:  # one that comes back is tried at once
                self._rendezvous.on_use(name)
            elif neighbour.is_down:
                self._rendezvous.want(name, now)
                if (record := self._rendezvous.records.get(name)) and record.fault:
                    neighbour.first.clues.note(Clue.NAT, record.fault, now)
        before = {*self.in_use}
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
            self._tell(Offer(NO_TOKEN, NO_TOKEN, Step.CLOSE), name)
            self._close(name, now)
        elif _works(neighbour, now) or (not has_other_way and neighbour.is_heard):
            self.in_use[name] = now if since is None else since
            if now > self.in_use[name] + PROVEN_AFTER:
                self._rendezvous.on_use(name)

    def _close(self, name: str, now: float) -> None:
        self.in_use.pop(name, None)
        self._used.pop(name, None)
        self._rendezvous.forget(name)
        self._owner.remove_direct(name, now)

    def on_offer(self, source: int, offer: Offer, now: float) -> None:
        self._now, name = now, self._names.get(source, self._name)
        neighbour = self._tables.neighbours.get(name)
        if offer.step == Step.CLOSE:
            if self._direct(name):
                self._close(name, now)
        elif name in self._rendezvous.attempts:
            self._rendezvous.on_offer(name, offer, now)
        elif neighbour and neighbour.is_heard:
            pass  # if the other has lost the line, that will soon show here too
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
            return "the direct line does not answer"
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


def _works(neighbour: Neighbour, now: float) -> bool:
    """There is another way, so a line is left at half the time that would call it down."""
    line = neighbour.first
    is_reported = line.reporting and now < line.overdue_at + TIMEOUT / 2
    is_up = line.health.state in (State.UP, State.STALLED)
    return bool(is_up and is_reported and not line.health.is_in_doubt(now))
