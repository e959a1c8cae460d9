"""The queue of one class towards one node: FQ-CoDel (RFCs 8289 and 8290), in three levels.

Sending hosts share equally, then the hosts that each sends to, and then their connections. At each
level what has just become busy goes first. So a host gains nothing by opening connections, not
even by opening a new one for every packet.
"""

import math
from collections import Counter, deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from itertools import repeat

from ofc.services.gateway.ip import Connection, marked
from ofc.transport.packing import Light
from protocol.wire.packet import STALE

QUANTUM = 1500
# At each level so many get a queue of their own, so that a call never shares a download's by
# chance. Any more are hashed into shared ones, so that a flood cannot make queues without end.
OWN_QUEUES, SHARED_QUEUES = 512, 512
TURN = 0.0005  # seconds of a fast share that a connection may send at once, which saves work
TARGET, INTERVAL = 0.005, 0.1  # seconds
# CUBIC's window falls by 30%. With this much of a round trip queued, it still fills its share.
ROUND_TRIPS_QUEUED = 0.5
# A connection's round trip may be longer than its flow's, as over a bond. Then the queue runs dry
# soon after each of CoDel's signals, and its target is stretched.
DRY_WITHIN, STRETCH, MAX_STRETCH, STRETCH_MEMORY = 1.0, 1.6, 5.0, 30.0
# A call cannot slow down. So that it outlasts the loss of a bond's big line, a light connection
# counts for several, but only against the others of its own host.
LIGHT_WEIGHT = 8
LIMIT_SECONDS, MIN_LIMIT, MAX_LIMIT = 0.25, 200_000, 4_000_000  # the last two in bytes

Keys = tuple[Hashable, ...]  # one for each level


@dataclass(slots=True)
class Tally:
    """Packets, for all of a gateway's queues."""

    dropped: Counter[str] = field(default_factory=Counter)  # by reason
    marked: int = 0


@dataclass(slots=True)
class _Goal:
    tally: Tally
    target: float = TARGET
    interval: float = INTERVAL
    turn: int = 0  # bytes, beyond the quantum
    signalled: float = -math.inf  # when CoDel last dropped or marked


class _CoDel:
    """One connection's packets. The names are the RFC's."""

    __slots__ = ("_count", "_drop_next", "_first_above", "_packets", "deficit", "key", "size")

    def __init__(self, key: Hashable) -> None:
        self.key, self.deficit, self.size = key, QUANTUM, 0
        self._packets = deque[tuple[float, bytes]]()
        self._first_above, self._drop_next, self._count = math.inf, -math.inf, 0

    def push(self, keys: Keys, packets: list[bytes], size: int, now: float) -> None:
        self._packets += zip(repeat(now), packets)
        self.size += size

    def pop(self, goal: _Goal, now: float) -> list[bytes]:
        """One turn. It is far shorter than an interval, so CoDel judges only its first packet."""
        if (first := self._dequeue(goal, now)) is None:
            return []
        more = range(min(goal.turn // QUANTUM, len(self._packets)))
        rest = [self._packets.popleft()[1] for _ in more]
        self.size -= sum(map(len, rest))
        return [first, *rest]

    def _dequeue(self, goal: _Goal, now: float) -> bytes | None:
        while self._packets:
            arrived, packet = self._packets.popleft()
            self.size -= len(packet)
            if now - arrived > STALE:
                goal.tally.dropped["stale"] += 1
                continue
            if now - arrived < goal.target or self.size <= QUANTUM:
                self._first_above = math.inf
            elif self._first_above == math.inf:
                self._first_above = now + goal.interval
            elif now >= self._first_above and self._is_due(goal.interval, now):
                goal.signalled = now
                if signal := marked(packet):
                    goal.tally.marked += 1
                    return signal
                goal.tally.dropped["codel"] += 1
                continue
            return packet
        return None

    def _is_due(self, interval: float, now: float) -> bool:
        if self._drop_next < self._first_above:  # it enters the dropping state
            is_recent = now < self._drop_next + 16 * interval
            self._count, self._drop_next = max(self._count - 2, 0) * is_recent, now
        elif now < self._drop_next:
            return False
        self._count += 1
        self._drop_next += interval / math.sqrt(self._count)
        return True

    def shed(self, size: int, tally: Tally) -> None:
        left = max(self.size - size, 0)
        while self.size > left:
            tally.dropped["queue_full"] += 1
            self.size -= len(self._packets.popleft()[1])


class _Fair:
    """Deficit round robin among the queues below it, with the RFC's two lists."""

    __slots__ = ("_children", "_light_weight", "_new", "_old", "deficit", "key", "size")

    def __init__(self, key: Hashable, light_weight: int = LIGHT_WEIGHT) -> None:
        self.key, self.deficit, self.size, self._light_weight = key, QUANTUM, 0, light_weight
        self._children: dict[Hashable, _Fair | _CoDel] = {}
        self._new, self._old = deque[_Fair | _CoDel](), deque[_Fair | _CoDel]()

    def push(self, keys: Keys, packets: list[bytes], size: int, now: float) -> None:
        key, rest = keys[0], keys[1:]
        child = self._children.get(key) or self._admit(key, _Fair if rest else _CoDel)
        child.push(rest, packets, size, now)
        self.size += size

    def _admit(self, key: Hashable, kind: "type[_Fair | _CoDel]") -> "_Fair | _CoDel":
        shared = hash(key) % SHARED_QUEUES
        if child := self._children.get(shared):  # it may hold this key's earlier packets
            return child
        child = kind(key if len(self._children) < OWN_QUEUES else shared)
        self._children[child.key] = child
        self._new.append(child)
        return child

    def pop(self, goal: _Goal, now: float) -> list[bytes]:
        while turns := self._new or self._old:
            child = turns[0]
            if child.deficit <= 0:
                child.deficit += QUANTUM + goal.turn
                self._old.append(turns.popleft())
                continue
            before, packets = child.size, child.pop(goal, now)
            self.size += child.size - before
            if packets:
                discount = self._light_weight if type(packets[0]) is Light else 1
                child.deficit -= sum(map(len, packets)) // discount
                return packets
            turns.popleft()
            if turns is self._new and self._old:  # or it could stay new for ever
                self._old.append(child)
            else:
                del self._children[child.key]
        return []

    def shed(self, size: int, tally: Tally) -> None:
        """Drop so many bytes, from the largest."""
        for child in sorted(self._children.values(), key=lambda child: -child.size):
            before = child.size
            child.shed(size, tally)
            self.size, size = self.size + child.size - before, size + child.size - before
            if not child.size:
                del self._children[child.key]
                (self._new if child in self._new else self._old).remove(child)
            if size <= 0:
                return


def keys_of(connection: Connection) -> Keys:
    return connection.source, connection.destination, (connection.protocol, connection.ports)


class Queue:
    def __init__(self, tally: Tally | None = None) -> None:
        self.size, self._limit = 0, MIN_LIMIT
        self._root, self._goal = _Fair(0, light_weight=1), _Goal(tally or Tally())
        self._stretched = 1.0, -math.inf  # by how much, and when
        self.on_pop: Callable[[list[bytes]], object] = lambda packets: None

    def tune(self, bytes_per_second: float, round_trip: float, grace: float, now: float) -> None:
        """`grace` is a wait that is not the senders' fault."""
        goal, round_trip = self._goal, round_trip * self._stretch(now)
        least = max(ROUND_TRIPS_QUEUED * round_trip, 1.5 * QUANTUM / max(bytes_per_second, 1e4))
        goal.target = max(TARGET, least) + grace
        goal.interval = max(INTERVAL, 2 * round_trip, 2 * least)
        goal.turn = max(int(TURN * bytes_per_second) - QUANTUM, 0)
        seconds = LIMIT_SECONDS + round_trip
        self._limit = int(min(max(seconds * bytes_per_second, MIN_LIMIT), MAX_LIMIT))

    def _stretch(self, now: float) -> float:
        factor, since = self._stretched
        return 1 + (factor - 1) * math.exp((since - now) / STRETCH_MEMORY)

    def push(self, keys: Keys, packets: list[bytes], now: float) -> None:
        self._root.push(keys, packets, sum(map(len, packets)), now)
        if self._root.size > self._limit:
            self._root.shed(self._root.size - self._limit * 15 // 16, self._goal.tally)
        self.size = self._root.size

    def pop(self, now: float) -> list[bytes]:
        packets = self._root.pop(self._goal, now)
        self.size = self._root.size
        if not self.size and now < self._goal.signalled + DRY_WITHIN:
            self._stretched = min(STRETCH * self._stretch(now), MAX_STRETCH), now
            self._goal.signalled = -math.inf
        self.on_pop(packets)
        return packets
