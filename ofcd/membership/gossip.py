"""How an edition spreads: each node tells its neighbours which one it holds, and they fetch it.

A node tells each neighbour when it starts and when it has a new edition, until that one answers.
Nodes that agree therefore say nothing, and one that has been off or cut off catches up from any
neighbour, with no need of the admin. A node passes on every edition that follows its own, even one
that it cannot run from itself.

A node of an earlier release forwards letters but does not read them. For the sake of the nodes
behind it, the admin's node tells every node, and those fetch from there.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from ofcd.membership.download import Download
from ofcd.membership.post import Post
from protocol.errors import BadInput
from protocol.membership.edition import Edition
from protocol.network.model import Network
from protocol.network.routes import Path
from protocol.wire.membership import PIECE_BYTES, Piece, Stamp, Standing, Want

FIRST_GAP, LONGEST_GAP, BACKOFF = 0.25, 60.0, 1.5  # between questions that get no answer
# A node that is about to be removed could claim to have news, and send it slowly or never. So a
# second download may begin beside one that is so old, and one that is silent gives way.
MAX_DOWNLOADS, HEAD_START, SILENCE = 2, 2.0, 3.0
FAR_QUESTIONS = 16  # that may wait for a link: the file itself is not to queue behind them all
REST = 10.0  # seconds for which nothing is fetched from a node whose download has failed


@dataclass
class Contact:
    """What is known of another node."""

    standing: Standing | None = None
    answered: int = 0  # the latest question
    next_question: float = -math.inf
    gap: float = FIRST_GAP
    rests_until: float = -math.inf
    refused: Stamp | None = None  # the last that it sent with a wrong signature


class Gossip:
    def __init__(self, name: str, post: Post) -> None:
        self.held: Edition | None = None
        self.own = Standing()  # the shell's part of it
        self.contacts: dict[str, Contact] = {}
        self.live: dict[str, Path] = {}
        self.question = 1  # a new one with each edition, and each roll call
        self.fault = self._at_fault = ""  # with another node's edition, and that node
        self.on_edition: Callable[[], object] = lambda: None
        self.on_fork: Callable[[Edition], object] = lambda other: None
        self._name, self._post = name, post
        self._admin_key: bytes | None = None
        self._downloads: dict[str, Download] = {}
        self._judged = deque[Stamp](maxlen=64)  # editions that do not follow the one held
        self._ask_all_until = -math.inf

    def configure(self, network: Network) -> None:
        self._nodes = network.nodes
        self.contacts = {name: e for name, e in self.contacts.items() if name in network.nodes}
        self._downloads = {name: e for name, e in self._downloads.items() if name in self.contacts}
        if network.admin_key != self._admin_key:
            self._admin_key = network.admin_key
            for contact in self.contacts.values():
                contact.refused, contact.rests_until = None, -math.inf
            is_void = not (self.held and network.admin_key in self.held.lineage.keys)
            self.hold(None if is_void else self.held)

    def on_reroute(self, live: dict[str, Path]) -> None:
        for name in (live.keys() - self.live.keys()) & self.contacts.keys():
            self.contacts[name].next_question, self.contacts[name].gap = -math.inf, FIRST_GAP
        self.live = live

    @property
    def standing(self) -> Standing:
        held, size = (self.held.stamp, len(self.held.data)) if self.held else (Stamp(), 0)
        note = self.own.note or self.fault
        return self.own._replace(held=held, size=size, takes_files=bool(self._admin_key), note=note)

    def hold(self, edition: Edition | None) -> None:
        """From now on, this is the one to pass on."""
        self.held, self.fault = edition, ""
        self._judged.clear()
        self._post.clear()
        self._ask_afresh()

    def lacking(self, stamp: Stamp, names: Iterable[str]) -> list[str]:
        """Those of these nodes that could take that edition, and do not yet hold it."""
        known = ((name, self.contacts.get(name, Contact()).standing) for name in names)
        takers = ((name, each) for name, each in known if each and each.takes_files)
        return [name for name, each in takers if name in self.live and each.held != stamp]

    def ask_all(self, until: float) -> None:
        self._ask_all_until = until
        self._ask_afresh()

    def _ask_afresh(self) -> None:
        self.question += 1
        for contact in self.contacts.values():
            contact.next_question, contact.gap = -math.inf, FIRST_GAP

    def tick(self, now: float) -> None:
        asks_all = self.own.is_admin or now < self._ask_all_until
        if not (self._admin_key or asks_all):
            return
        question = self.standing._replace(question=self.question)
        for name, path in self.live.items():
            if name == self._name or (path[2:] and not asks_all):
                continue
            contact, node = self.contacts.setdefault(name, Contact()), self._nodes[name].id
            is_due = contact.answered != self.question and now >= contact.next_question
            if is_due and not (path[2:] and self._post.backlog(node) >= FAR_QUESTIONS):
                contact.next_question = now + contact.gap
                contact.gap = min(BACKOFF * contact.gap, LONGEST_GAP)
                self._post.queue(question, node)
        self._fetch(now)

    def on_standing(self, name: str, standing: Standing, now: float) -> None:
        contact = self.contacts.setdefault(name, Contact())
        if contact.standing and contact.standing.held != standing.held and name == self._at_fault:
            self.fault = ""
        contact.standing = standing
        if standing.answer == self.question:
            contact.answered = standing.answer
        if standing.question:
            answer = self.standing._replace(answer=standing.question)
            self._post.send(answer, self._nodes[name].id, now)
        if self._is_news(standing.held):
            self._fetch(now)

    def on_want(self, name: str, want: Want) -> None:
        if self.held and want.stamp == self.held.stamp:
            for number in want.pieces:
                if data := self.held.data[number * PIECE_BYTES : (number + 1) * PIECE_BYTES]:
                    self._post.queue(Piece(want.stamp, number, data), self._nodes[name].id, number)

    def on_piece(self, name: str, piece: Piece, now: float) -> None:
        if (download := self._downloads.get(name)) is None:
            return
        download.on_piece(piece, now)
        if (data := download.data) is not None:
            del self._downloads[name]
            self._judge(name, download.stamp, data, now)
            self.tick(now)
        elif want := download.want(now):
            self._post.send(want, self._nodes[name].id, now)

    def _judge(self, name: str, stamp: Stamp, data: bytes, now: float) -> None:
        contact = self.contacts[name]
        try:
            edition = Edition.read(data, self._trusts)
            if edition.stamp != stamp:
                raise BadInput("it is not the one that was announced")
        except BadInput as error:
            contact.refused, contact.rests_until = stamp, now + REST
            self._at_fault = name
            self.fault = f"it ignores {name}'s file, as {error}"
            return
        if edition.follows(self.held):
            self.hold(edition)
            self.on_edition()
            return
        self._judged.append(stamp)
        if self.held and edition != self.held and not self.held.follows(edition):
            self._at_fault = name
            self.fault = f"{name}'s version {edition.version} was not made from this node's file"
            self.on_fork(edition)

    def _trusts(self, key: bytes) -> bool:
        """An admin with a new secret holds its first edition a moment before the file is taken."""
        return key == self._admin_key and (self.held is None or key in self.held.lineage.keys)

    def _is_news(self, stamp: Stamp) -> bool:
        held = self.held
        is_known = held and (stamp == held.stamp or stamp in held.ancestors)
        return bool(self._admin_key and stamp.version) and not (is_known or stamp in self._judged)

    def _is_source(self, name: str, contact: Contact, now: float) -> bool:
        """A node further off is one only if the neighbour on the way to it will never be."""
        standing, path = contact.standing, self.live.get(name)
        if not (path and standing and standing.size and self._is_news(standing.held)):
            return False
        if now < contact.rests_until or standing.held == contact.refused:
            return False
        if standing.is_edited and not self.held:  # this node may have been given the same edit
            return False
        first = self.contacts.get(path[1], Contact()).standing
        return len(path) == 2 or self.own.is_admin or not (first and first.takes_files)

    def _fetch(self, now: float) -> None:
        downloads = self._downloads
        sources = {n: e.standing for n, e in self.contacts.items() if self._is_source(n, e, now)}
        others = sorted(sources.keys() - downloads.keys(), key=lambda n: (len(self.live[n]), n))
        for name, download in list(downloads.items()):
            is_off = not (standing := sources.get(name)) or standing.held != download.stamp
            if is_off or (others and now > download.heard + SILENCE):
                del downloads[name]
                if self._is_news(download.stamp) and others:
                    self.contacts[name].rests_until = now + REST
        is_time = all(now >= each.began + HEAD_START for each in downloads.values())
        if others and is_time and len(downloads) < MAX_DOWNLOADS:
            standing = sources[others[0]] or Standing()
            downloads[others[0]] = Download(standing.held, standing.size, now)
        for name, download in downloads.items():
            if want := download.want(now):
                self._post.send(want, self._nodes[name].id, now)
