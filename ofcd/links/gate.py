"""Where sealed datagrams come in. A neighbour is known by its keys, so its address may change."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from hmac import compare_digest

from ofcd.links.faults import Clue
from ofcd.links.line import Line
from ofcd.links.neighbour import Neighbour
from ofcd.sessions.budget import Budget, Seen
from ofcd.sessions.session import INITIATION_SIZE, RESPONSE_SIZE, Identity, Session
from protocol.machine import Outgoing
from protocol.network.keys import spell_key
from protocol.units import Address, Peer, format_address
from protocol.wire import joining
from protocol.wire.batch import Batch
from protocol.wire.joining import Answer, Question
from protocol.wire.letters import build_letter, read_letter
from protocol.wire.noise import DHLEN, PROLOGUE, Handshake, Rejected, mac
from protocol.wire.packet import SIZE, Malformed
from protocol.wire.rendezvous import KNOCK_SIZE, Sighting
from protocol.wire.sealed import (
    INDEX,
    INITIATION,
    JOIN_ANSWER,
    JOIN_QUESTION,
    KNOCK,
    LOOKOUT,
    PAIR,
    RESPONSE,
    TAG,
    TRANSPORT,
    Sealed,
)

log = logging.getLogger("ofc")

LOG_GAP = 10.0  # seconds, for each cause

Opened = tuple[Batch, Neighbour, Line]
Door = Callable[[Question, bytes, float], Answer | None]  # is also given the caller's key


class Gate:
    def __init__(
        self, neighbours: dict[str, Neighbour], drops: Counter[str], door: Door, now: float
    ) -> None:
        self.identity: Identity | None = None
        self.handshakes = Outgoing()  # for its owner to send
        self._neighbours, self._drops, self._door = neighbours, drops, door
        self._by_index: dict[bytes, Neighbour] = {}
        self._by_key: dict[bytes, Neighbour] = {}
        self._by_address: dict[Address, Neighbour] = {}
        # Neighbours' addresses have a budget of their own, so a flood does not stop a rekey.
        self._budgets = {known: Budget(now) for known in (False, True)}
        self._response_budget, self._seen = Budget(now), Seen()
        self._logged: dict[str, float] = {}
        self.on_knock: Callable[[bytes, Peer, float], object] = lambda datagram, sender, now: None
        self.on_sighting: Callable[[Address, Peer, float], object] = lambda own, sender, now: None

    def run_timers(self, now: float) -> None:
        """Begin the handshakes that are due, and bring the tables up to date."""
        self._by_index, self._by_key, self._by_address = {}, {}, {}
        sessions = [(n, n.session) for n in self._neighbours.values() if n.session]
        for neighbour, session in sessions:
            session.expire(now)
            addresses = (
                each for line in neighbour.lines.values() for each in line.remote.addresses
            )
            self._by_address |= dict.fromkeys(addresses, neighbour)
            self._by_key[session.peer] = neighbour
            self._by_index |= dict.fromkeys([*session.ciphers, *session.attempts], neighbour)
        for neighbour, session in sessions:
            self._review_fallback(neighbour, now)
            if session.is_due(neighbour.is_down, neighbour.first.health.hello_gap, now):
                self._initiate(neighbour, session, now)
        for budget in *self._budgets.values(), self._response_budget:
            budget.forget_senders()

    def _review_fallback(self, neighbour: Neighbour, now: float) -> None:
        if (fallback := (line := neighbour.first).fallback) and line.remote.address:
            fallback.review(line.health.state, now)
            if fallback.wants_look(now):
                self.look(neighbour, line.udp_peer(line.remote.address))

    def look(self, neighbour: Neighbour, peer: Peer, answer: Address | None = None) -> None:
        """Ask it how the socket of that `peer` looks from there, or give it that `answer`."""
        cipher = neighbour.session and neighbour.session.current
        if cipher and (sealed := cipher.seal(build_letter(Sighting(answer)), LOOKOUT)):
            self.handshakes.append((peer, sealed))

    def _on_sighting(self, batch: Batch, neighbour: Neighbour, sender: Peer, now: float) -> None:
        with suppress(Malformed):
            letter = read_letter(batch[:SIZE]) if batch else None
            if isinstance(letter, Sighting) and letter.address:
                self.on_sighting(letter.address, sender, now)
                if fallback := neighbour.first.fallback:
                    fallback.on_answer(now)
            elif isinstance(letter, Sighting):
                self.look(neighbour, sender, sender[:2])

    def _new_index(self, neighbour: Neighbour, session: Session) -> bytes:
        while (index := session.identity.random.randbytes(INDEX.sizeof())) in self._by_index:
            pass
        self._by_index[index] = neighbour
        return index

    def _initiate(self, neighbour: Neighbour, session: Session, now: float) -> None:
        """On a line that answers, or else to each address of each line in turn."""
        heard = [line for line in neighbour.awake if line.health.is_heard]
        peers = [line.peer(line.remote.address) for line in heard if line.remote.address]
        if peers := peers or [peer for line in neighbour.awake for peer in line.peers]:
            peer = peers[session.initiations % len(peers)]
            initiation = session.initiate(self._new_index(neighbour, session), now)
            self.handshakes.append((peer, Sealed.of(initiation)))

    def open(self, sealed: Sealed, sender: Peer, now: float) -> Iterator[Opened]:
        """Answer the handshakes among these datagrams, and give the packets of the others."""
        data, size = sealed
        if len(data) > size and any(len(set(data[at::size])) > 1 for at in range(4)):
            for datagram in sealed.datagrams():  # they differ in type or index
                yield from self.open(Sealed.of(datagram), sender, now)
        elif TRANSPORT <= data[0] <= TRANSPORT + LOOKOUT:
            yield from self._on_transport(sealed, sender, now)
        else:
            for datagram in sealed.datagrams():
                self._on_handshake(bytes(datagram), sender, now)

    def _on_transport(self, sealed: Sealed, sender: Peer, now: float) -> Iterator[Opened]:
        neighbour = self._by_index.get(index := bytes(sealed.data[1:4]))
        session = neighbour.session if neighbour else None
        if not (neighbour and session and (cipher := session.ciphers.get(index))):
            self._drops["stranger"] += math.ceil(len(sealed.data) / sealed.size)
            if sender[:2] not in self._by_address:  # else one end has restarted
                self._complain("it has no session here", sender, now)
            return
        if (number := sealed.data[0] - TRANSPORT) == LOOKOUT:
            self._on_sighting(cipher.open(sealed, number)[0], neighbour, sender, now)
            return
        if (line := neighbour.lines.get(number)) is None:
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
                line.follow(sender, now)
            elif session.current and (known := line.remote.address) and known != sender[:2]:
                name, rekeyed = neighbour.node.name, session.current.born
                neighbour.twins.on_old_keys(name, [sender[:2], known], rekeyed, now)
        line.mtu.pairs_heard += sealed.size == PAIR
        yield batch, neighbour, line
        if is_first:
            self._greet(neighbour, now)

    def _greet(self, neighbour: Neighbour, now: float) -> None:
        for line in neighbour.awake:
            neighbour.greet(line, now)

    def _on_handshake(self, datagram: bytes, sender: Peer, now: float) -> None:
        shape = datagram[0], len(datagram)
        try:
            if shape == (INITIATION, INITIATION_SIZE):
                self._on_initiation(datagram, sender, now)
            elif shape == (RESPONSE, RESPONSE_SIZE):
                self._on_response(datagram, sender, now)
            elif shape == (JOIN_QUESTION, joining.QUESTION_SIZE):
                self._on_question(datagram, sender, now)
            elif shape == (KNOCK, KNOCK_SIZE):
                self.on_knock(datagram, sender, now)
            else:
                self._drops["malformed"] += 1
        except Rejected as fault:
            self._drops["forged"] += 1
            self._complain(str(fault) or "its handshake fails authentication", sender, now)

    def _read(
        self, datagram: bytes, prologue: bytes, sender: Peer, now: float
    ) -> tuple[Handshake, bytes]:
        """The first message of a handshake, and its payload. The cheap checks come first."""
        message, tag = datagram[:-TAG], datagram[-TAG:]
        if self.identity is None:
            raise Rejected("it wants to encrypt, and no link here does; compare the network files")
        if not compare_digest(tag, mac(self.identity.public, message)):
            raise Rejected(
                "its handshake is for another key than this node's; compare the network files"
            )
        if tag in self._seen:
            raise Rejected("its handshake is a replay")
        if not self._budgets[sender[:2] in self._by_address].take(sender, now):
            raise Rejected("handshakes come too fast")
        handshake = self.identity.handshake(prologue=prologue)
        return handshake, handshake.read_initiation(message[1:])

    def _on_initiation(self, datagram: bytes, sender: Peer, now: float) -> None:
        handshake, payload = self._read(datagram, PROLOGUE, sender, now)
        neighbour = self._by_key.get(handshake.peer)
        if not (neighbour and (session := neighbour.session)):
            raise Rejected(f"its key is not that of a neighbour: {spell_key(handshake.peer)}")
        self._seen.add(datagram[-TAG:])
        index = self._new_index(neighbour, session)
        response = session.respond(handshake, payload, index, not neighbour.is_heard, now)
        if response is None:
            raise Rejected(
                "its handshake is older than the last with that key: it is a replay, or a second"
                f" host runs with {neighbour.node.name}'s key"
            )
        self.handshakes.append((sender, Sealed.of(response)))

    def _on_question(self, datagram: bytes, sender: Peer, now: float) -> None:
        handshake, payload = self._read(datagram, joining.PROLOGUE, sender, now)
        if (answer := self._door(Question.unpack(payload), handshake.peer, now)) is None:
            raise Rejected("it asks to join with no valid token")
        self._seen.add(datagram[-TAG:])
        head = bytes([JOIN_ANSWER]) + datagram[1 : 1 + DHLEN]
        self.handshakes.append((sender, Sealed.of(head + handshake.write_response(answer.pack()))))

    def _on_response(self, datagram: bytes, sender: Peer, now: float) -> None:
        neighbour = self._by_index.get(index := datagram[1:4])
        if not (neighbour and neighbour.session and index in neighbour.session.attempts):
            return  # it answers an attempt that another has overtaken
        if self._response_budget.take(sender, now):
            with suppress(Rejected):
                neighbour.session.on_response(index, datagram[4:], now)
                if len(neighbour.lines) == 1:  # a response does not say which line it is on
                    neighbour.first.follow(sender, now)
                self._greet(neighbour, now)
                return
        raise Rejected("its answer to a handshake fails authentication")

    def _complain(self, fault: str, sender: Peer, now: float) -> None:
        cause, neighbour = fault.partition(":")[0], self._by_address.get(sender[:2])
        if neighbour:
            text = f"{neighbour.node.name} is ignored, as {fault}"
            neighbour.first.clues.note(Clue.FORGED, text, now)
        if now >= self._logged.get(cause, -math.inf) + LOG_GAP:
            self._logged[cause] = now
            log.warning(f"ignoring %s: {cause}%s", format_address(sender[:2]), fault[len(cause) :])
