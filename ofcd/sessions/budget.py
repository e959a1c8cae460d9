"""Bounding the work that handshakes cause, without shutting out the one that is genuine."""

from collections import OrderedDict

from protocol.bucket import Bucket
from protocol.units import Peer

HANDSHAKES_PER_SECOND = 200  # some 5% of a core
MAX_SEEN = 16_384


class Budget:
    """A flood spends only the top of it. The rest is kept for senders that have not just asked."""

    def __init__(self, now: float) -> None:
        depth = HANDSHAKES_PER_SECOND / 2
        self._bucket = Bucket(HANDSHAKES_PER_SECOND, depth, now, depth)
        self._served = set[object]()  # hosts, and hosts with their ports

    def take(self, sender: Peer, now: float) -> bool:
        names = {sender[0], sender[:2]}
        if self._bucket.fill(now) < 1 + len(names & self._served) * self._bucket.depth / 3:
            return False
        self._bucket.tokens -= 1
        self._served |= names
        return True

    def forget_senders(self) -> None:
        self._served.clear()


class Seen:
    """The tags of neighbours' latest initiations. A recording of one costs no X25519."""

    def __init__(self) -> None:
        self._tags = OrderedDict[bytes, None]()

    def __contains__(self, tag: bytes) -> bool:
        return tag in self._tags

    def add(self, tag: bytes) -> None:
        self._tags[tag] = None
        if len(self._tags) > MAX_SEEN:
            self._tags.popitem(last=False)
