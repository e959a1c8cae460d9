"""One attempt by two nodes to get datagrams through their NATs to each other.

A NAT lets in only what answers a datagram that has left. So each node learns from a neighbour how
its socket looks from outside, the two exchange those addresses through the network, and both send.

A Linux router notes a datagram that comes too early, and then gives its own host another port,
which nobody knows. Three things prevent that. Each attempt has a new socket, so nothing is left
from an earlier one. The first datagram has so low a hop limit that it opens the near NAT and dies
before the far one. And both ends send it at the same moment, in case it gets there all the same.

    step     the leader sends it, and                       the other repeats it, and
    MEET     has its addresses by then                      has its own
    TIME     measures the round trip
    PRIME    sends that first datagram half a trip later    sends its own
    KNOCK    knocks at each address                         does too

An address from which a knock arrives is one that works. The leader then shakes hands there.
"""

import math
from collections.abc import Callable
from itertools import count
from typing import NamedTuple

from protocol.units import Address
from protocol.wire.rendezvous import MAX_CANDIDATES, NO_TOKEN, Offer, Step, build_knock, read_knock

RETRY, PATIENCE = 0.3, 3.0  # seconds: between repeats, and with no progress
SOCKET_TIME = 0.02  # seconds for the shell to open the new socket
SIGHTING_TIME = 1.0  # seconds, after which UDP is taken to be blocked, and only a LAN may do
VOLLEYS = 4


class Ways(NamedTuple):
    """An attempt's owner does these for it."""

    look: Callable[[], object]  # asks neighbours for a sighting
    candidates: Callable[[list[Address]], list[Address]]  # its own, given the sightings
    tell: Callable[[Offer, float], object]
    send: Callable[[bytes, Address], object]


class Attempt:
    def __init__(self, ways: Ways, leads: bool, token: bytes, hop_limit: int, now: float) -> None:
        self.leads, self.token, self.began = leads, token, now
        self.step = Step.MEET if leads else Step.WISH
        self.round_trip = 0.0  # by way of the network
        self.theirs: Offer | None = None  # the latest
        self.sightings, self.heard = list[Address](), list[Address]()  # the second have knocked
        self._ways, self._hop_limit, self._numbers = ways, hop_limit, count()
        self._own: tuple[Address, ...] | None = None
        self._next, self._prime_at, self._progress = now + SOCKET_TIME, math.inf, now
        self._volleys, self._taken = 0, set[int]()

    def is_over(self, now: float) -> bool:
        return now >= self._progress + PATIENCE

    @property
    def deadline(self) -> float:
        return min(self._next, self._prime_at)

    def poll(self, now: float) -> None:
        if now >= self._prime_at:
            self._prime()
        if now < self._next:
            return
        self._next = now + RETRY
        if self._own is None and not self.sightings and now < self.began + SIGHTING_TIME:
            self._ways.look()
            return
        if self._own is None:
            self._own, self._progress = tuple(self._ways.candidates(self.sightings)), now
            self._tell(now)
        elif self.step is Step.WISH or (self.leads and not self._is_repeated):
            self._tell(now)
        if self.step is Step.KNOCK and self._volleys < VOLLEYS:
            self._volleys += 1
            self._knock(self._targets + self.heard)

    @property
    def _is_repeated(self) -> bool:
        return bool(self.theirs and self.theirs.step == self.step)

    @property
    def _targets(self) -> list[Address]:
        return [*self.theirs.candidates] if self.theirs else []

    def _tell(self, now: float) -> None:
        if self._own is not None:
            seen, time = (self.theirs.token, self.theirs.time) if self.theirs else (NO_TOKEN, 0.0)
            time = now if self.leads else time
            self._ways.tell(
                Offer(self.token, seen, self.step, time, self._own, self.round_trip), now
            )

    def _prime(self) -> None:
        self._prime_at = math.inf
        self._knock([each for each in self._targets if ":" not in each[0]], self._hop_limit)

    def _knock(self, addresses: list[Address], hop_limit: int = 0) -> None:
        for address in dict.fromkeys(addresses):
            assert self.theirs
            self._ways.send(build_knock(self.theirs.token, next(self._numbers), hop_limit), address)

    def on_sighting(self, address: Address, now: float) -> None:
        if self._own is None and address not in self.sightings:
            self.sightings.append(address)
            self._next = min(self._next, now + SOCKET_TIME)  # another may be just behind it

    def on_offer(self, offer: Offer, now: float) -> None:
        if offer.step < self.step and self.theirs:
            return
        self.theirs = offer
        if self.leads and offer.step == self.step < Step.KNOCK:
            self.step, self._progress, self._next = Step(self.step + 1), now, now
            if self.step is Step.PRIME:
                self.round_trip = min(PATIENCE, max(0.0, now - offer.time))
                self._prime_at = now + self.round_trip / 2
        elif not self.leads and Step.MEET <= offer.step <= Step.KNOCK:
            if offer.step > self.step:
                self.step, self._progress = Step(offer.step), now
                self.round_trip = min(PATIENCE, max(0.0, offer.round_trip))
                self._prime_at = now if self.step is Step.PRIME else math.inf
                self._next = now if self.step is Step.KNOCK else self._next
                self.poll(now)
            self._tell(now)
        self.poll(now)

    def on_knock(self, datagram: bytes, sender: Address, now: float) -> None:
        """Each counts once, so a recording does not."""
        number = read_knock(datagram, self.token) if self.theirs else None
        if number is None or number in self._taken:
            return
        self._taken.add(number)
        if sender not in self.heard and len(self.heard) < MAX_CANDIDATES:
            self.heard.append(sender)
            self._progress = now
            self._knock([sender])

    def failure(self, other: str) -> str:
        if self.heard:
            return f"{other}'s knocks arrive, but the handshake gets no answer"
        if not self.theirs:
            return f"{other} does not answer; it may run an earlier release, or be at its limit"
        if not self.sightings:
            return "no neighbour answers this host over UDP"
        return "no datagram gets through; a NAT on the way changes ports, or a firewall blocks it"
