"""An Internet on the virtual clock, with hosts behind routers that translate as Linux does."""

import itertools
from collections import Counter
from dataclasses import dataclass, field
from types import SimpleNamespace

from protocol.units import ACCEPTED, Stream
from protocol.wire.rendezvous import hop_limit_of
from protocol.wire.sealed import Sealed
from tests.rigs.fakenet import Net, datagrams

PORT, TCP_PORT, MEMORY = 7500, 443, 30.0  # the last is seconds for which a router keeps an entry


@dataclass
class Nat:
    """A `hard` one gives each destination another port. None turns a datagram back inwards."""

    host: str
    hard: bool = False
    outward: dict = field(default_factory=dict)  # the port for each inner and far address
    entries: dict = field(default_factory=dict)  # by that port and far address: inner, and when

    def _entry(self, key, now):
        inner, used = self.entries.get(key, (None, -MEMORY))
        return (inner or "the router") if now < used + MEMORY else None

    def leave(self, inner, far, now, random):
        port = self.outward.get((inner, far))
        if self._entry((port, far), now) != inner:
            is_taken = self.hard or self._entry((inner[1], far), now)
            port = self.outward[inner, far] = (
                random.randrange(1024, 32768) if is_taken else inner[1]
            )
        self.entries[port, far] = inner, now
        return self.host, port

    def enter(self, far, port, now):
        """What answers nothing is for the router itself, which notes it all the same."""
        inner = self._entry((port, far), now) or "the router"
        self.entries[port, far] = inner, now
        return None if inner == "the router" else inner


class Internet(Net):
    """The `public` nodes have addresses. Each of the others is behind a NAT of its own.

    There are so many `routers` between two sites. A `cut` is of two nodes, as in `Net`.
    """

    def __init__(
        self, links, public="h", capacity="2000pps", top="direct = true", nodes=None, **more
    ):
        names = sorted({*links} - {" "})
        self.routers_between, self.no_udp, self.hung = 1, set(), set()
        self.sent, self.targets = Counter(), Counter()  # bytes by sender and receiver; datagrams
        self.places, keys, self._streams = {}, dict(nodes or {}), {}
        for number, name in enumerate(names):
            outer = f"198.18.{number // 200}.{number % 200 + 1}"
            nat = None if name in public else Nat(outer)
            self.places[name] = SimpleNamespace(
                host="192.168.1.2" if nat else outer, nat=nat, six=None
            )
            keys[name] = f"{keys.get(name, '')}\nid = {number + 1}\n" + f'address = "{outer}"' * (
                not nat
            )
        self.shape = {"links": links, "capacity": capacity, "top": top, "nodes": keys}
        self.shape |= {"keyed": names, "hidden": names}
        super().__init__(**self.shape | more)
        self.delay, self._callers = 0.015, itertools.count(50_000)

    def start(self, node):
        super().start(node)
        place = self.places[node]
        self.routers[node].rendezvous.own_hosts = lambda: [place.host, *filter(None, [place.six])]

    def reach(self, ends):
        return self.routers[ends[0]].direct.reach(ends[1])

    def _transmit(self, sender, peer, batch):
        if peer[0] == "127.0.0.1":
            return super()._transmit(sender, peer, batch)
        node = chr(sender[1] - 7000)
        self.targets[node, peer[0]] += 1
        for part, size in datagrams(batch):
            if isinstance(peer[-1], Stream):
                self._over_tcp(node, peer, part, size)
            elif node not in self.no_udp:
                self._over_udp(node, peer, part, size)
        return None

    def _carry(self, ends, size, delay, action, *more, is_lossless=False):
        self.sent[ends] += size + 28
        if ends in self.cut or ends[::-1] in self.cut or ">".join(ends) in self.cut:
            return
        line = self.lines.get(ends)
        if (time := line(self.now, None, size) if line else self.now + delay) is None:
            return
        if is_lossless or self.random.random() >= self.loss:
            self.at(time, action, *more)

    def _over_udp(self, node, peer, part, size):
        place, far = self.places[node], peer[:2]
        port = peer[2][1] if peer[2:] else PORT
        for name, other in self.places.items():
            if other.six == far[0] and place.six:
                return self._carry(
                    node + name,
                    size,
                    self.delay,
                    self._arrive,
                    name,
                    (place.six, port),
                    far[1],
                    part,
                )
            if other.host == far[0] and other.nat and other.nat is place.nat and name != node:
                return self._carry(
                    node + name, size, 0.001, self._arrive, name, (place.host, port), far[1], part
                )
        source = place.host, port
        if place.nat:
            source = place.nat.leave(source, far, self.now, self.random)
        if isinstance(part, Sealed) and 0 < hop_limit_of(part.data) <= 1 + self.routers_between:
            return None
        for name, other in self.places.items():
            if (other.nat or other).host == far[0] and not (other.nat and other.nat is place.nat):
                return self._carry(
                    node + name,
                    size,
                    self.delay,
                    self._enter,
                    other.nat,
                    name,
                    source,
                    far[1],
                    part,
                )
        return None

    def _enter(self, nat, name, source, port, part):
        if nat is None:
            self._arrive(name, source, port, part)
        elif inner := nat.enter(source, port, self.now):
            for name, place in self.places.items():
                if (place.nat, place.host) == (nat, inner[0]):
                    self._arrive(name, source, inner[1], part)

    def _arrive(self, name, source, port, part):
        router = self.routers[name]
        sockets = {*router.rendezvous.sockets, *(line.remote.socket for line in router.lines())}
        if name not in self.no_udp and (port == PORT or ("::", port) in sockets):
            self.deliver(
                source if port == PORT else (*source, ("::", port)), self.address(name), part
            )

    def _over_tcp(self, node, peer, part, size):
        if (node, peer) not in self._streams and peer[2] != ACCEPTED and peer[1] == TCP_PORT:
            [name] = [name for name, place in self.places.items() if place.host == peer[0]]
            caller = (
                (self.places[node].nat or self.places[node]).host,
                next(self._callers),
                ACCEPTED,
            )
            self._streams[node, peer], self._streams[name, caller] = (name, caller), (node, peer)
        if (far := self._streams.get((node, peer))) and not {peer[2], far[1][2]} & self.hung:
            arrival = self.deliver, far[1], self.address(far[0]), part
            self._carry(node + far[0], size, self.delay, *arrival, is_lossless=True)
