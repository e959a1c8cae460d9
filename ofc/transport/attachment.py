"""A client's tie to its daemon: a port that it keeps asking for, and the documents it fetches."""

import math
from collections.abc import Callable
from typing import TypeVar

import msgspec

from protocol.errors import OfcError, sanitize
from protocol.units import Address, format_address
from protocol.wire.messages import KEEPALIVE, PAGE, PORT_HOLD, Directory, Message, Topic
from protocol.wire.packet import Kind, Malformed

T = TypeVar("T")
RETRY = 0.1  # seconds
MAX_DOCUMENT = 4 << 20


def no_daemon(address: Address) -> OfcError:
    host = address[0]
    advice = "start ofcd, or name it with --daemon"
    if not (host.startswith("127.") or host == "::1"):
        advice = "check that ofcd runs there, and that its node's `clients` include this host"
    return OfcError(f"no daemon answers at {format_address(address)}; {advice}")


def no_hosts(now: float) -> bytes:
    return b""


class Fetch:
    """A JSON document, a page at a time."""

    def __init__(self, topic: Topic, token: int, flows: int = 0) -> None:
        self.version, self._flows = 0, flows
        self._topic, self._token, self._text = topic, token, b""

    def request(self) -> Message:
        return Message(self._topic, self._token, self._flows, self.version, len(self._text))

    def on_reply(self, reply: Message, kind: type[T]) -> T | None:
        """The document, if this was its last page."""
        if (reply.topic, reply.token) != (self._topic, self._token) or reply.total > MAX_DOCUMENT:
            raise Malformed
        if reply.offset == 0 and reply.version != self.version:
            self.version, self._text = reply.version, b""
        if (reply.version, reply.offset) != (self.version, len(self._text)):
            return None
        self._text += reply.page
        if len(self._text) < reply.total:
            return None
        text, self._text = self._text[: reply.total], b""
        try:
            return msgspec.json.decode(text, type=kind)
        except (msgspec.DecodeError, UnicodeError):
            raise Malformed from None


class Attachment:
    def __init__(self, port: int, token: int, timeout: float) -> None:
        """Port 0 asks for any. One that was held and then lost is waited for until `timeout`."""
        self.port, self.attached = port, False
        self.directory: Directory | None = None
        self.error: OfcError | None = None
        self.report: Callable[[], bytes] = bytes  # what to tell the daemon with each request
        self.hosts: Callable[[float], bytes] = no_hosts  # a document for it, when one is due
        self.held_since = math.inf  # from when no other client can have had the port
        self.heard = self.deadline = self._next_attach = self._renewed = -math.inf
        self._token, self._version, self._timeout = token, -1, timeout
        self._fetch = Fetch(Topic.DIRECTORY, token)
        self._next_fetch = self._refused = math.inf

    def answers(self, now: float) -> bool:
        return now - self.heard < 3 * KEEPALIVE

    def detach(self) -> bytearray:
        self._next_attach = math.inf
        return self.request(Topic.DETACH)

    def request(self, topic: Topic) -> bytearray:
        return Message(topic, self._token).build(Kind.REQUEST)

    def on_reply(self, reply: Message, now: float) -> None:
        if reply.token != self._token:
            raise Malformed
        self.heard = self.deadline = now
        if reply.topic == Topic.ATTACH:
            self._on_attach_reply(reply, now)
        elif self._next_fetch < math.inf:
            self._next_fetch = now
            if directory := self._fetch.on_reply(reply, Directory):
                self.directory, self._version = directory, self._fetch.version
                self._next_fetch = math.inf

    def _on_attach_reply(self, reply: Message, now: float) -> None:
        if not (self.attached and now < self._renewed + PORT_HOLD):
            self.held_since = now
        self.attached = reply.port != 0
        if self.attached:
            self.port, self._refused, self._renewed = reply.port, math.inf, now
            if reply.version != self._version:
                self._next_fetch = now
            return
        # If its holder was killed, the port falls free in `PORT_HOLD`.
        self._refused = min(self._refused, now)
        if now - self._refused > max(PORT_HOLD + KEEPALIVE, self._timeout if self.directory else 0):
            reason = sanitize(reply.page.rstrip(b"\0").decode(errors="replace"))
            self.error = OfcError(reason or f"port {self.port} is in use; choose another")

    def poll(self, now: float) -> list[bytearray]:
        requests = []
        if now >= self._next_attach:
            requests.append(Message(Topic.ATTACH, self._token, self.port, page=self.report()))
            requests += self._host_pages(self.hosts(now))
            self._next_attach = now + (KEEPALIVE if self.attached and self.answers(now) else RETRY)
        if now >= self._next_fetch:
            requests.append(self._fetch.request())
            self._next_fetch = now + RETRY
        self.deadline = min(self._next_attach, self._next_fetch)
        return [request.build(Kind.REQUEST) for request in requests]

    def _host_pages(self, document: bytes) -> list[Message]:
        size = len(document) if self.directory and self.directory.takes_hosts else 0
        return [
            Message(Topic.HOSTS, self._token, 0, 0, at, size, document[at : at + PAGE])
            for at in range(0, size, PAGE)
        ]
