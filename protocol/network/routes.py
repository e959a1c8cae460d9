"""The route by cost between two nodes, and the paths that are its candidates under `routes`.

Ties in cost are broken by a hash of each link's two names. That makes every cheapest path unique,
so all daemons agree on it, and it is the same in both directions.

Candidates go by each link's **length**, which is the delay of its empty line and a penalty for its
loss. Prices play no part, since routes that follow prices swing (Wang, Li, Low and Doyle, 2005).
"""

import hashlib
import heapq
import math
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from itertools import pairwise

from protocol.network.model import Ends, Network
from protocol.wire.steering import MAX_RELAYS

Path = tuple[str, ...]

MAX_PATHS = 3
LOSS_SECONDS = 1.0  # so 1% of loss counts as 10 ms, which is about what each costs a call
HOP = 0.002  # seconds for each link, so that of two paths that are alike the simpler is taken
UNMEASURED = 0.02  # seconds, for a link of which nothing is known
# A flow's packets wait for those on its slowest path. A link that an earlier candidate has adds no
# capacity, so it counts as that much longer.
LONGEST = 0.25  # seconds beyond the best path
CLEARLY, MARGIN = 0.8, 0.005  # a path takes another's place at this part of its length, less this


def length_of(delay: float, loss: float) -> float:
    return delay + LOSS_SECONDS * loss


def _fits(path: Path, cheapest: Path) -> bool:
    """In a probe, which need not name the route by cost."""
    return len(path) <= MAX_RELAYS + 2 or path == cheapest


class Routes:
    def __init__(self, network: Network) -> None:
        self._costs: dict[str, dict[str, int]] = {name: {} for name in network.nodes}
        for (one, other), link in network.links.items():
            names = ">".join(sorted((one, other))).encode()
            tie_break = int.from_bytes(hashlib.blake2b(names, digest_size=6).digest())
            # Integers, because a sum of floats depends on the direction it is taken in.
            self._costs[one][other] = (max(1, round(link.cost * 1e6)) << 64) + tie_break
        self._links = network.links

    def _search(self, origin: str, weigh: Callable[[str, str], float]) -> Iterator[Path]:
        """Dijkstra's shortest paths, the nearest first."""
        reached = set[str]()
        frontier: list[tuple[float, str, Path]] = [(0, origin, ())]
        while frontier:
            distance, node, before = heapq.heappop(frontier)
            if node in reached:
                continue
            reached.add(node)
            yield (path := (*before, node))
            for other in self._costs[node]:
                if other not in reached and (step := weigh(node, other)) < math.inf:
                    heapq.heappush(frontier, (distance + step, other, path))

    def sides(self, origin: str) -> dict[str, frozenset[str]]:
        """For each neighbour, the nodes that it can reach without passing the origin."""
        sides: dict[str, frozenset[str]] = {}
        cut = {(origin, other) for other in self._costs[origin]}
        for _, neighbour in cut:
            if neighbour not in sides:
                side = frozenset(self.paths_from(neighbour, cut))
                sides |= dict.fromkeys(side & self._costs[origin].keys(), side)
        return sides

    def meshed(self) -> set[str]:
        """The nodes that are left when those with one link are taken away, again and again."""
        degrees = {name: len(others) for name, others in self._costs.items()}
        leaves = [name for name, degree in degrees.items() if degree == 1]
        while leaves:
            for other in self._costs[leaves.pop()]:
                degrees[other] -= 1
                leaves += [other] * (degrees[other] == 1)
        return {name for name, degree in degrees.items() if degree > 1}

    def paths_from(self, origin: str, dead: Container[Ends] = ()) -> dict[str, Path]:
        """The route by cost to each reachable node, both ends included."""

        def cost(one: str, other: str) -> float:
            is_dead = (one, other) in dead or (other, one) in dead
            return math.inf if is_dead else self._costs[one][other]

        return {path[-1]: path for path in self._search(origin, cost)}

    def _dearest(self, path: Path) -> float:
        return max(self._links[ends].cost for ends in pairwise(path))

    def allows(self, path: Path, cheapest: Path, dead: Container[Ends]) -> bool:
        """Whether a path that was a candidate may still be one."""
        links = [*pairwise(path), *pairwise(path[::-1])]
        if any(ends in dead or ends not in self._links for ends in links):
            return False
        return _fits(path, cheapest) and self._dearest(path) <= self._dearest(cheapest)

    def candidates(
        self,
        cheapest: Path,
        lengths: Mapping[Ends, float],
        dead: Container[Ends] = (),
        held: Sequence[Path] = (),
        steering: Container[str] | None = None,
    ) -> list[Path]:
        """The best path between the ends of the `cheapest`, and the next that differ most from it.

        None has a link that costs more than all of the cheapest's do. A path that is `held` keeps
        its place until another is clearly shorter. Nodes that are not known to be `steering` only
        pass packets on by cost.
        """
        origin, destination = cheapest[0], cheapest[-1]
        dearest = self._dearest(cheapest)
        back = {} if steering is None else self.paths_from(destination, dead)
        chosen, used = list[Path](), set[Ends]()

        def alone(one: str, other: str) -> float:
            ends, reverse = (one, other), (other, one)
            if ends in dead or reverse in dead or self._links[ends].cost > dearest:
                return math.inf
            if steering is not None and one not in steering and back.get(one, ())[-2:] != reverse:
                return math.inf
            return HOP + lengths.get(ends, lengths.get(reverse, UNMEASURED))

        def weigh(one: str, other: str) -> float:
            return alone(one, other) + LONGEST * ((one, other) in used)

        def length(path: Path, weigh: Callable[[str, str], float] = weigh) -> float:
            return sum(map(weigh, path, path[1:])) if _fits(path, cheapest) else math.inf

        while len(chosen) < MAX_PATHS:
            path = next((p for p in self._search(origin, weigh) if p[-1] == destination), cheapest)
            holder = next((each for each in held or [cheapest] if each not in chosen), path)
            if length(holder) < math.inf and (
                path in chosen or length(path) + MARGIN >= CLEARLY * length(holder)
            ):
                path = holder
            if not chosen:
                path = path if length(path) < math.inf else cheapest
            elif path in chosen or length(path, alone) > length(chosen[0], alone) + LONGEST:
                break
            chosen.append(path)
            used.update(pairwise(path))
        return chosen
