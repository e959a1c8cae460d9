"""Which links are dead, and the routes round them.

Every daemon has the whole network file, so only faults need telling. A daemon floods the list of
its dead neighbours in an advert, and repeats it while there is anything to say. An advert that is
not repeated lapses, so no stale or false one lasts.
"""

import math
from typing import NamedTuple

import construct as c

from protocol.network.file import MAX_NEIGHBOURS
from protocol.network.model import Network
from protocol.network.routes import Path, Routes
from protocol.wire import packet
from protocol.wire.packet import BODY_AT, Envelope, Kind, Malformed

ADVERT = c.Struct("sequence" / c.Int64ub, "dead" / c.Int16ub[MAX_NEIGHBOURS])  # padded with 0
_ADVERT = packet.layout(ADVERT)
REPEAT, LAPSE = 0.5, 3.5  # seconds


class _Advert(NamedTuple):
    sequence: int
    dead: frozenset[str]
    lapses: float


class LinkStateTable:
    def __init__(self, network: Network, name: str, sequence: int) -> None:
        self._name, self._sequence = name, sequence
        self._adverts: dict[str, _Advert] = {}
        self.dead = frozenset[str]()
        self.distances: dict[int, int] = {}  # in links, by node id, as of the last `next_hops`
        self.live: dict[str, Path] = {}  # to the nodes that can be reached, as of the same
        self.cheapest: dict[str, Path] = {}  # by name, as of the same
        self._advertised = self._repeat_until = -math.inf
        self.configure(network)

    def configure(self, network: Network) -> None:
        self._nodes, self._links, self.routes = network.nodes, network.links, Routes(network)
        self._names = network.names
        self.configured = self.routes.paths_from(self._name)
        self.changed = True

    def dead_links(self) -> set[tuple[str, str]]:
        dead = {(origin, other) for origin, ad in self._adverts.items() for other in ad.dead}
        return dead | {(self._name, other) for other in self.dead}

    def map(self) -> list[tuple[str, str, bool | None]]:
        """The links, nearest first, and whether each is up. None if that cannot be known here."""
        dead, places = self.dead_links(), {name: n for n, name in enumerate(self.configured)}
        live = self.routes.paths_from(self._name, dead) if dead else self.configured
        pairs = sorted(
            (
                ends
                for ends in self._links
                if places.get(ends[0], math.inf) < places.get(ends[1], 0)
            ),
            key=lambda ends: places[ends[1]],
        )
        return [
            (a, b, not dead & {(a, b), (b, a)} if a in live or b in live else None)
            for a, b in pairs
        ]

    def next_hops(self) -> dict[int, str]:
        """The neighbour for each node id: on a live path, or failing that the configured one."""
        self.changed = False
        dead = self.dead_links()
        self.live = self.routes.paths_from(self._name, dead) if dead else self.configured
        paths = self.cheapest = self.configured | self.live
        self.distances = {self._nodes[name].id: len(path) - 1 for name, path in paths.items()}
        return {self._nodes[name].id: path[1] for name, path in paths.items() if len(path) > 1}

    def sides(self) -> dict[str, frozenset[int]]:
        """For each neighbour, the ids of the nodes that can lie behind it."""
        sides = self.routes.sides(self._name)
        ids = {side: frozenset(self._nodes[n].id for n in side) for side in set(sides.values())}
        return {name: ids[side] for name, side in sides.items()}

    def is_deaf(self, name: str) -> bool:
        """Whether a neighbour says that it does not hear this node."""
        return name in self._adverts and self._name in self._adverts[name].dead

    def advertise(self, dead: frozenset[str], now: float) -> bytearray | None:
        """Take the dead neighbours of the moment, and return an advert if one is due."""
        for origin in [origin for origin, ad in self._adverts.items() if ad.lapses < now]:
            self.changed |= bool(self._adverts.pop(origin).dead)
        news, self.dead = dead != self.dead, dead
        self.changed |= news
        if dead or news:
            self._repeat_until = now + LAPSE
        if not (news or self._advertised + REPEAT <= now < self._repeat_until):
            return None
        self._advertised = now
        self._sequence += 1
        ids = [self._nodes[name].id for name in sorted(dead)]
        body = _ADVERT.pack(self._sequence, *ids, *[0] * (MAX_NEIGHBOURS - len(ids)))
        return packet.build(Kind.ADVERT, Envelope(source=self._nodes[self._name].id), body)

    def on_advert(self, data: bytearray, now: float) -> bool:
        """Take another daemon's advert. Returns whether it is new, and so to be passed on."""
        origin = self._names.get(Envelope.read(data).source)
        if origin is None:
            raise Malformed
        sequence, *ids = _ADVERT.unpack_from(data, BODY_AT)
        last = self._adverts.get(origin)
        if origin == self._name or (last and sequence <= last.sequence):
            return False
        dead = frozenset(self._names[node] for node in ids if node in self._names)
        self.changed |= dead != (last.dead if last else frozenset())
        self._adverts[origin] = _Advert(sequence, dead, now + LAPSE)
        return True
