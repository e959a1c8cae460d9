"""Shortest paths by link cost. Prices play no part.

Ties are broken by a hash of each link's two names. That makes every shortest path unique, so all
daemons agree on it, and it is the same in both directions.
"""

import hashlib
import heapq
from collections.abc import Container

from protocol.network.model import Network

Path = tuple[str, ...]


class Routes:
    def __init__(self, network: Network) -> None:
        self._lengths: dict[str, dict[str, int]] = {name: {} for name in network.nodes}
        for (one, other), link in network.links.items():
            names = ">".join(sorted((one, other))).encode()
            tie_break = int.from_bytes(hashlib.blake2b(names, digest_size=6).digest())
            # Integers, because a sum of floats depends on the direction it is taken in.
            self._lengths[one][other] = (max(1, round(link.cost * 1e6)) << 64) + tie_break

    def sides(self, origin: str) -> dict[str, frozenset[str]]:
        """For each neighbour, the nodes that it can reach without passing the origin."""
        sides: dict[str, frozenset[str]] = {}
        cut = {(origin, other) for other in self._lengths[origin]}
        for _, neighbour in cut:
            if neighbour not in sides:
                side = frozenset(self.paths_from(neighbour, cut))
                sides |= dict.fromkeys(side & self._lengths[origin].keys(), side)
        return sides

    def paths_from(self, origin: str, dead: Container[tuple[str, str]] = ()) -> dict[str, Path]:
        """The nodes on the way to each reachable node, both ends included."""
        paths: dict[str, Path] = {}
        frontier: list[tuple[int, str, Path]] = [(0, origin, ())]
        while frontier:
            distance, node, before = heapq.heappop(frontier)
            if node in paths:
                continue
            path = paths[node] = (*before, node)
            for other, length in self._lengths[node].items():
                if other not in paths and (node, other) not in dead and (other, node) not in dead:
                    heapq.heappush(frontier, (distance + length, other, path))
        return paths
