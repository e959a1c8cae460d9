"""Finding a line to another node through NATs: when to make an attempt, and what comes of it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from ipaddress import ip_address
from random import Random

from ofcd.links.attempt import Attempt, Ways
from ofcd.links.gate import Gate
from ofcd.links.neighbour import Neighbour
from ofcd.routing.tables import Tables
from protocol.bucket import Bucket
from protocol.network.direct import worth_trying
from protocol.units import EVERY_HOST, Address, Peer, ip_version
from protocol.wire.letters import Send, build_letter
from protocol.wire.rendezvous import MAX_CANDIDATES, NO_TOKEN, TOKEN_BYTES, Offer, Step
from protocol.wire.sealed import Sealed

FIRST_WAIT, BACKOFF, LONGEST_WAIT = 0.5, 4, 120.0  # seconds between attempts with one node
ATTEMPTS_PER_SECOND, SAVED_ATTEMPTS = 4, 16  # with all nodes together
HOP_LIMITS = 2, 2, 3, 4  # in turn: two passes one NAT, and a provider's may be further off
LOOKOUTS, ADDRESSES_EACH = 2, 4  # that are asked for a sighting, so as to have both IP families
PORTS = range(32768, 61000)

LinkTo = Callable[[str, float], Neighbour]


@dataclass
class Record:
    """Of the attempts with one node."""

    socket: Address | None = None  # the latest one's, unless that is the node's own
    hosts: Sequence[str] = ()  # this host's addresses, when that one began
    began: float = -math.inf
    tries: int = 0  # since a line was last of use
    waits_until: float = -math.inf
    spent: bytes = NO_TOKEN  # the other's token in the last one
    fault: str = ""
    round_trip: float = 0.0  # by way of the network, as it was then


class Rendezvous:
    def __init__(
        self, tables: Tables, gate: Gate, link_to: LinkTo, send: Send, random: Random, now: float
    ) -> None:
        """`link_to` gives the link to a node, which it may first have to make."""
        # The shell's: this host's addresses, and opening the `sockets`.
        self.own_hosts: Callable[[], list[str]] = list
        self.on_socket: Callable[[], object] = lambda: None
        self._link_to, self._send = link_to, send
        self.attempts, self.records = dict[str, Attempt](), dict[str, Record]()
        self._tables, self._gate, self._random = tables, gate, random
        self._starts = Bucket(ATTEMPTS_PER_SECOND, SAVED_ATTEMPTS, now, SAVED_ATTEMPTS)
        gate.on_knock, gate.on_sighting = self._on_knock, self._on_sighting

    @property
    def sockets(self) -> set[Address]:
        return {socket for name in self.attempts if (socket := self.records[name].socket)}

    def want(self, name: str, now: float) -> None:
        """Make an attempt, unless one is under way or has lately failed."""
        if name not in self.attempts and now >= self.records.get(name, Record()).waits_until:
            self._begin(name, now)

    def forget(self, name: str) -> None:
        self.attempts.pop(name, None)
        self.records.pop(name, None)

    def _begin(self, name: str, now: float) -> Attempt | None:
        record, own = self.records.setdefault(name, Record()), self._tables.node
        if now < record.began + FIRST_WAIT or not self._starts.take(1, now):
            return None
        socket = None if own.address else (EVERY_HOST, self._random.choice(PORTS))
        record.began, record.socket, record.hosts = now, socket, self.own_hosts()
        ways = Ways(
            partial(self._look, socket),
            partial(self._candidates, record),
            partial(self.tell, name),
            lambda knock, to: self._gate.handshakes.append((_peer(to, socket), Sealed.of(knock))),
        )
        leads, token = own.name < name, self._random.randbytes(TOKEN_BYTES)
        hop_limit = HOP_LIMITS[record.tries % len(HOP_LIMITS)]
        attempt = self.attempts[name] = Attempt(ways, leads, token, hop_limit, now)
        self.on_socket()
        return attempt

    def tell(self, name: str, offer: Offer, now: float) -> None:
        destination = self._tables.network.nodes[name].id
        self._send(build_letter(offer, destination, self._tables.node.id), now)

    def _look(self, socket: Address | None) -> None:
        neighbours = (e for e in self._tables.neighbours.values() if e.session and e.is_heard)
        known = [each for each in neighbours if each.first.settings.far or not socket]
        for neighbour in known[:LOOKOUTS]:
            for address in neighbour.first.remote.addresses[:ADDRESSES_EACH]:
                self._gate.look(neighbour, _peer(address, socket))

    def _candidates(self, record: Record, sightings: list[Address]) -> list[Address]:
        own = self._tables.node
        if socket := record.socket:
            is_on_one_host = sightings and all(map(_is_loopback, sightings))
            local = [] if is_on_one_host else [(host, socket[1]) for host in record.hosts]
        else:  # its port may be forwarded to it, and its address may be a name
            local = [own.address] if own.address and ip_version(own.address[0]) else []
            local += [(host, own.port) for host, _ in sightings]
        return [*dict.fromkeys(sightings + local)][:MAX_CANDIDATES]

    def poll(self, now: float) -> float:
        """Returns when to call it again."""
        for name, attempt in list(self.attempts.items()):
            attempt.poll(now)
            neighbour = self._tables.neighbours.get(name)
            if (is_linked := bool(neighbour and neighbour.is_linked)) or attempt.is_over(now):
                self._end(name, "" if is_linked else attempt.failure(name), now)
        return min((attempt.deadline for attempt in self.attempts.values()), default=math.inf)

    def _end(self, name: str, fault: str, now: float) -> None:
        attempt, record = self.attempts.pop(name), self.records[name]
        theirs, record.round_trip = attempt.theirs, attempt.round_trip
        record.spent, record.fault = theirs.token if theirs else NO_TOKEN, fault
        record.waits_until = now + min(FIRST_WAIT * BACKOFF ** min(record.tries, 9), LONGEST_WAIT)
        record.tries += 1

    def on_use(self, name: str) -> None:
        if record := self.records.get(name):
            record.tries, record.waits_until = 0, -math.inf

    def on_offer(self, name: str, offer: Offer, now: float) -> None:
        attempt = self.attempts.get(name)
        if offer.token == self.records.get(name, Record()).spent:
            return
        if offer.seen not in (NO_TOKEN, attempt and attempt.token):  # it is for an earlier one
            return
        if attempt and attempt.theirs and attempt.theirs.token != offer.token:
            self._end(name, attempt.failure(name), now)
            attempt = None
        if attempt := attempt or (self._begin(name, now) if offer.step <= Step.MEET else None):
            # Only a network that is all on one host has neighbours on loopback.
            places = (each.first.remote.address for each in self._tables.neighbours.values())
            on_loopback = any(map(_is_loopback, filter(None, places)))
            candidates = worth_trying(
                self._tables.network, offer.candidates, self.records[name].hosts, on_loopback
            )
            attempt.on_offer(offer._replace(candidates=tuple(candidates)), now)

    def _on_sighting(self, address: Address, sender: Peer, now: float) -> None:
        for name, attempt in self.attempts.items():
            if _peer(sender[:2], self.records[name].socket) == sender:
                attempt.on_sighting(address, now)

    def _on_knock(self, datagram: bytes, sender: Peer, now: float) -> None:
        for name, attempt in self.attempts.items():
            socket, known = self.records[name].socket, len(attempt.heard)
            if _peer(sender[:2], socket) == sender:
                attempt.on_knock(datagram, sender[:2], now)
            if len(attempt.heard) > known:
                neighbour = self._link_to(name, now)
                assert neighbour.session
                neighbour.session.initiations = 0  # so that the nearest address is tried first
                # One end shakes hands, or the two might settle on different addresses.
                nearest = sorted(attempt.heard, key=lambda each: _is_far(each, attempt))
                neighbour.first.remote.start_afresh(socket, nearest if attempt.leads else [])


def _peer(address: Address, socket: Address | None) -> Peer:
    return (*address, socket) if socket else address


def _is_loopback(address: Address) -> bool:
    return ip_address(address[0]).is_loopback


def _is_far(address: Address, attempt: Attempt) -> tuple[bool, bool]:
    """A LAN comes before the way round through its own router, and before IPv6."""
    return address[0] in (host for host, _ in attempt.sightings), ":" in address[0]
