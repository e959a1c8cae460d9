"""The paths that this node's flows may take to each destination, under `routes = "price"`.

Every daemon has the whole network file, so it lacks only the lengths of other nodes' links. It asks
for those while it has flows that have a choice, so an idle network carries nothing for this. A node
that does not answer is taken to be of an earlier release, and to pass packets on only by cost.
"""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import islice

from ofcd.routing.link_state import LinkStateTable
from ofcd.routing.tables import Tables
from protocol.network.model import Ends
from protocol.network.routes import Path
from protocol.wire.packet import Envelope
from protocol.wire.steering import Route, Survey

ASK_GAP = 1.0  # seconds, for a node that is on a candidate
SWEEP_GAP, NEW_PER_TICK = 0.5, 8  # seconds between questions to the others; and first questions
MAX_SURVEYED = 128  # the nearest nodes, beside those on candidates
UNANSWERED = 8  # questions in a row, which loss alone seldom explains
PERSIST = 1.5  # seconds for which other paths must be better: a burst of loss is over by then
YOUNG = 2.0  # seconds in which the first answers come in, and are followed at once
IN_USE, KEPT = 5.0, 60.0  # seconds after a destination's last flow: it is surveyed; it is known
LINKS_PER_TICK = 1600  # to search, which bounds the time for which forwarding waits

BY_COST: list[Route] = [()]


@dataclass
class _Choice:
    paths: list[Path]
    routes: list[Route]  # the same paths, as they stand in probes
    began: float
    used: float
    agreed: float  # when no other paths were last better


class Paths:
    def __init__(self, tables: Tables, link_state: LinkStateTable) -> None:
        self._tables, self._link_state = tables, link_state
        self._choices: dict[str, _Choice] = {}
        self._told: dict[str, dict[Ends, float]] = {}  # by the nodes that answer
        self._asked: dict[str, float] = {}
        self._unanswered, self._swept = Counter[str](), -math.inf

    def configure(self) -> None:
        """Call after the link state has the new file."""
        network, self._name = self._tables.network, self._tables.node.name
        routes, reachable = self._link_state.routes, self._link_state.configured
        meshed = routes.meshed() if network.by_price else set()
        self._surveyed = [*islice((n for n in reachable if n in meshed), MAX_SURVEYED)]
        # Any other path leaves the cheapest at one node and joins it at another.
        self._choosable = {
            network.nodes[name].id: name
            for name, path in reachable.items()
            if len(meshed.intersection(path)) > 1
        }
        kept = {*self._choosable.values()}
        self._choices = {name: each for name, each in self._choices.items() if name in kept}
        self._told = {name: told for name, told in self._told.items() if name in network.nodes}
        self._asked = {name: at for name, at in self._asked.items() if name in network.nodes}

    def to(self, destination: int, is_busy: bool, now: float) -> list[Route]:
        """For a flow. One that `is_busy` keeps the lengths of its paths up to date."""
        if not self.has_choice(destination):
            return BY_COST
        name = self._choosable[destination]
        if (choice := self._choices.get(name)) is None:
            if not is_busy:
                return BY_COST
            choice = self._choices[name] = _Choice([], BY_COST, now, now, now)
        if is_busy:
            choice.used = now
        return choice.routes

    def has_choice(self, destination: int) -> bool:
        return destination in self._choosable and not self._is_direct(destination)

    def _is_direct(self, destination: int) -> bool:
        return destination in (hops := self._tables.first_hop) and hops[destination].is_direct

    def nodes_of(self, route: Route, destination: int) -> list[str]:
        network = self._tables.network
        if route:
            return [self._name, *map(network.name_of, route)]
        return [*self._link_state.cheapest.get(network.names.get(destination, ""), ())]

    # Choosing

    def on_reroute(self, now: float) -> None:
        """Links have died or come back, or the file has changed."""
        state, dead = self._link_state, self._link_state.dead_links()
        for name, choice in self._choices.items():
            alive = [e for e in choice.paths if state.routes.allows(e, state.cheapest[name], dead)]
            choice.began = choice.began if alive == choice.paths else now
            self._adopt(choice, alive, name)

    def _adopt(self, choice: _Choice, paths: list[Path], name: str) -> None:
        nodes, cheapest = self._tables.network.nodes, self._link_state.cheapest[name]
        routes = [tuple(nodes[n].id for n in path[1:] if path != cheapest) for path in paths]
        choice.paths, choice.routes = paths, routes or BY_COST

    def _review(self, names: list[str], now: float) -> None:
        lengths = {ends: length for told in self._told.values() for ends, length in told.items()}
        lengths |= {(self._name, name): length for name, length in self._own_lengths().items()}
        state, steering = self._link_state, {self._name, *self._told}
        for name in names:
            choice = self._choices[name] = self._choices.pop(name)  # its turn now comes last
            paths = [state.cheapest[name]]
            if name in steering:
                paths = state.routes.candidates(
                    paths[0], lengths, state.dead_links(), choice.paths, steering
                )
            only_adds = paths[: len(choice.paths)] == choice.paths
            if only_adds or not choice.began + YOUNG <= now < choice.agreed + PERSIST:
                choice.agreed = now
                self._adopt(choice, paths, name)

    def tick(self, now: float) -> list[bytearray]:
        """Call every `HELLO_GAP`. Returns the questions to send."""
        self._choices = {n: each for n, each in self._choices.items() if now < each.used + KEPT}
        if not (busy := [n for n, each in self._choices.items() if now < each.used + IN_USE]):
            return []
        self._review(busy[: max(LINKS_PER_TICK // len(self._tables.network.links), 1)], now)
        return [self._ask(name, now) for name in self._to_ask(busy, now)]

    # The survey

    def _own_lengths(self) -> dict[str, float]:
        neighbours = self._tables.neighbours.items()
        lengths = ((name, e.first.quality.length) for name, e in neighbours if not e.is_direct)
        return {name: length for name, length in lengths if length < math.inf}

    def _to_ask(self, busy: list[str], now: float) -> list[str]:
        asked = self._asked
        relays = (node for name in busy for path in self._choices[name].paths for node in path[1:])
        names = [
            n for n in dict.fromkeys((*busy, *relays)) if now >= asked.get(n, -math.inf) + ASK_GAP
        ]
        others = [n for n in self._surveyed if n != self._name and n not in names]
        names += islice((name for name in others if name not in asked), NEW_PER_TICK)
        stale = [name for name in others if now >= asked.get(name, now) + ASK_GAP]
        if stale and now >= self._swept + SWEEP_GAP:
            self._swept = now
            names.append(min(stale, key=asked.__getitem__))
        return names

    def _ask(self, name: str, now: float) -> bytearray:
        self._asked[name] = now
        self._unanswered[name] += 1
        if self._unanswered[name] > UNANSWERED:
            self._told.pop(name, None)
        return Survey().build(self._tables.network.nodes[name].id, self._tables.node.id)

    def on_survey(self, packet: bytearray) -> bytearray | None:
        """Another daemon's answer, or its question. Returns the answer to that."""
        source, names = Envelope.read(packet).source, self._tables.network.names
        survey, nodes = Survey.read(packet), self._tables.network.nodes
        if survey.lengths is None:
            lengths = {nodes[name].id: length for name, length in self._own_lengths().items()}
            return Survey(lengths).build(source, self._tables.node.id)
        if (name := names.get(source, "")) in self._asked:
            known = ((names.get(node), length) for node, length in survey.lengths.items())
            self._told[name] = {(name, other): length for other, length in known if other}
            del self._unanswered[name]
        return None
