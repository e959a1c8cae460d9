"""Where sealed datagrams come in. A neighbour is known by its keys, so its address may change."""

import logging
import math
from collections.abc import Callable
from contextlib import suppress
from hmac import compare_digest

from ofcd.links.budget import Budget, Seen
from ofcd.links.line import Clue, Line
from ofcd.links.neighbour import Neighbour
from ofcd.links.noise import Rejected
from ofcd.links.session import INITIATION_SIZE, RESPONSE_SIZE, Identity, Session, mac
from ofcd.routing.greeter import Greeter
from ofcd.routing.tables import Tables
from protocol.network.keys import spell_key
from protocol.units import Address, Peer, format_address
from protocol.wire.batch import Batch
from protocol.wire.sealed import (
    INDEX,
    INITIATION,
    MAX_LINES,
    PAIR,
    RESPONSE,
    TAG,
    TRANSPORT,
    Sealed,
)

log = logging.getLogger("ofc")

LOG_GAP = 10.0  # seconds, for each cause

Deliver = Callable[[Batch, Neighbour, Line, float, float], None]


class Gate:
    def __init__(self, tables: Tables, greeter: Greeter, deliver: Deliver, now: float) -> None:
        self.identity: Identity | None = None
        self._tables, self._greeter, self._deliver = tables, greeter, deliver
        self._drops = tables.drops
        self._by_index: dict[bytes, Neighbour] = {}
        self._by_key: dict[bytes, Neighbour] = {}
        self._by_address: dict[Address, Neighbour] = {}
        # Neighbours' addresses have a budget of their own, so a flood does not stop a rekey.
        self._budgets = {known: Budget(now) for known in (False, True)}
        self._response_budget, self._seen = Budget(now), Seen()
        self._logged: dict[str, float] = {}

    def run_timers(self, now: float) -> None:
        """Begin the handshakes that are due, and bring the tables up to date."""
        self._by_index, self._by_key, self._by_address = {}, {}, {}
        sessions = [(n, n.session) for n in self._tables.neighbours.values() if n.session]
        for neighbour, session in sessions:
            session.expire(now)
            addresses = (each for line in neighbour.link.lines for each in line.addresses)
            self._by_address |= dict.fromkeys(addresses, neighbour)
            self._by_key[session.peer] = neighbour
            self._by_index |= dict.fromkeys([*session.ciphers, *session.attempts], neighbour)
        for neighbour, session in sessions:
            if session.is_due(neighbour.is_dead(now), now):
                self._initiate(neighbour, session, now)
        for budget in *self._budgets.values(), self._response_budget:
            budget.forget_senders()

    def _new_index(self, neighbour: Neighbour, session: Session) -> bytes:
        while (index := session.identity.random.randbytes(INDEX.sizeof())) in self._by_index:
            pass
        self._by_index[index] = neighbour
        return index

    def _initiate(self, neighbour: Neighbour, session: Session, now: float) -> None:
        """On a line that answers, or else to each address of each line in turn."""
        awake = [line for line in neighbour.link.lines if not line.is_asleep]
        peers = [line.peer(line.address) for line in awake if line.address and line.is_up(now)]
        if peers := peers or [line.peer(each) for line in awake for each in line.addresses]:
            peer = peers[session.initiations % len(peers)]
            initiation = session.initiate(self._new_index(neighbour, session), now)
            self._tables.handshakes.append((peer, Sealed.of(initiation)))

    def receive(self, sealed: Sealed, sender: Peer, arrived: float, now: float) -> None:
        data, size = sealed
        if len(data) > size and any(len(set(data[at::size])) > 1 for at in range(4)):
            for datagram in sealed.datagrams():  # they differ in type or index
                self.receive(Sealed.of(datagram), sender, arrived, now)
        elif TRANSPORT <= data[0] < TRANSPORT + MAX_LINES:
            self._on_transport(sealed, sender, arrived, now)
        else:
            for datagram in sealed.datagrams():
                self._on_handshake(bytes(datagram), sender, now)

    def _on_transport(self, sealed: Sealed, sender: Peer, arrived: float, now: float) -> None:
        neighbour = self._by_index.get(index := bytes(sealed.data[1:4]))
        session = neighbour.session if neighbour else None
        if not (neighbour and session and (cipher := session.ciphers.get(index))):
            self._drops["stranger"] += math.ceil(len(sealed.data) / sealed.size)
            if sender[:2] not in self._by_address:  # else one end has restarted
                self._complain("it has no session here", sender, now)
            return
        if (line := neighbour.lines.get(number := sealed.data[0] - TRANSPORT)) is None:
            self._drops["stranger"] += math.ceil(len(sealed.data) / sealed.size)
            self._complain("it uses a line that this file lacks; compare the files", sender, now)
            return
        highest = cipher.windows[number].highest
        batch, refused = cipher.open(sealed, number)
        if refused:
            self._drops["forged"] += refused
            self._complain("its datagram is a replay, or fails authentication", sender, now)
        if not batch:
            return
        is_first = session.confirm(index)
        if cipher.windows[number].highest > highest:
            if cipher is session.current:
                line.follow(sender)
            elif sender[:2] != line.address:
                neighbour.on_old_keys(line, sender[:2], now)
        line.mtu.pairs_heard += sealed.size == PAIR
        self._deliver(batch, neighbour, line, arrived, now)
        if is_first:
            self._greet(neighbour, now)

    def _greet(self, neighbour: Neighbour, now: float) -> None:
        for line in neighbour.link.lines:
            if not line.is_asleep:
                self._greeter.send_hello(neighbour, line, now)

    def _on_handshake(self, datagram: bytes, sender: Peer, now: float) -> None:
        shape = datagram[0], len(datagram)
        if shape == (INITIATION, INITIATION_SIZE):
            fault = self._on_initiation(datagram, sender, now)
        elif shape == (RESPONSE, RESPONSE_SIZE):
            fault = self._on_response(datagram, sender, now)
        else:
            self._drops["malformed"] += 1
            return
        if fault:
            self._drops["forged"] += 1
            self._complain(fault, sender, now)

    def _on_initiation(self, datagram: bytes, sender: Peer, now: float) -> str:
        """Returns why it is refused, if it is."""
        message, tag = datagram[:-TAG], datagram[-TAG:]
        if self.identity is None:
            return "it wants to encrypt, and no link here does; compare the network files"
        if not compare_digest(tag, mac(self.identity.public, message)):
            return "its handshake is for another key than this node's; compare the network files"
        if tag in self._seen:
            return "its handshake is a replay"
        if not self._budgets[sender[:2] in self._by_address].take(sender, now):
            return "handshakes come too fast"
        try:
            handshake = self.identity.handshake()
            payload = handshake.read_initiation(message[1:])
        except Rejected:
            return "its handshake fails authentication"
        neighbour = self._by_key.get(handshake.peer)
        if not (neighbour and (session := neighbour.session)):
            return f"its key is not that of a neighbour: {spell_key(handshake.peer)}"
        self._seen.add(tag)
        index = self._new_index(neighbour, session)
        response = session.respond(handshake, payload, index, not neighbour.is_up(now), now)
        if response is None:
            return (
                "its handshake is older than the last with that key: it is a replay, or a second"
                f" host runs with {neighbour.node.name}'s key"
            )
        self._tables.handshakes.append((sender, Sealed.of(response)))
        return ""

    def _on_response(self, datagram: bytes, sender: Peer, now: float) -> str:
        neighbour = self._by_index.get(index := datagram[1:4])
        if not (neighbour and neighbour.session and index in neighbour.session.attempts):
            return ""  # it answers an attempt that another has overtaken
        if self._response_budget.take(sender, now):
            with suppress(Rejected):
                neighbour.session.on_response(index, datagram[4:], now)
                if not neighbour.link.striper:
                    neighbour.link.line.follow(sender)
                self._greet(neighbour, now)
                return ""
        return "its answer to a handshake fails authentication"

    def _complain(self, fault: str, sender: Peer, now: float) -> None:
        cause, neighbour = fault.partition(":")[0], self._by_address.get(sender[:2])
        if neighbour:
            neighbour.link.line.note(
                Clue.FORGED, f"{neighbour.node.name} is ignored, as {fault}", now
            )
        if now >= self._logged.get(cause, -math.inf) + LOG_GAP:
            self._logged[cause] = now
            log.warning(f"ignoring %s: {cause}%s", format_address(sender[:2]), fault[len(cause) :])
