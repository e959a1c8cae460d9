"""One end of a flow, from its first probe to its last.

Test traffic has a source at one end and a sink at the other. Every other service has both at each
end, and the end that answered prices its direction with the opener's demand curve.

An end closes by sending probes marked `last` until one is echoed, which also frees its share on
every link at once. It aborts by sending a final notice with the reason first.
"""

import math
from collections.abc import Callable

from ofc.cargo import Cargo, TestTraffic
from ofc.datagrams import Datagrams
from ofc.reliable import Bytes
from ofc.sink import Sink
from ofc.source import Source
from protocol import packet
from protocol.batch import Batch
from protocol.controller import Controller
from protocol.errors import BadInput, OfcError
from protocol.messages import Directory
from protocol.packet import TYPE_AT, TYPE_OF, Envelope, Kind
from protocol.preferences import Preferences
from protocol.probe import Notice, Probe, Service, silence

TIMEOUT = 10.0  # seconds of silence that end a flow
GRACE = 0.3  # for data or an ack that the last probe overtook
PATIENCE = 0.75  # seconds after which a flow that has had no answer is said to be waiting
GOODBYE_GAP, GOODBYE_TIME = 0.1, 1.0


class Silence(OfcError):
    """The peer has not been heard for the whole timeout."""


class Flow:
    def __init__(
        self,
        envelope: Envelope,
        flow: int,
        service: Service,
        directory: Directory,
        preferences: Preferences,
        now: float,
        opening: Probe | None = None,
    ) -> None:
        """`envelope` addresses the peer. `opening` is its probe, if the flow is the peer's."""
        self.envelope, self.id, self.started = envelope, flow, now
        self.key = envelope.destination << 16 | envelope.port, flow
        self.is_opener = opening is None
        self.node, self.peer_node = directory.node, directory.name_of(envelope.destination)
        self.peer = f"{self.peer_node}:{envelope.port}" if envelope.port else self.peer_node
        self.timeout = TIMEOUT
        self.hint = ""  # the latest word on why there are no echoes
        self.error: OfcError | None = None
        self.closed: float | None = None  # when it stopped carrying anything
        self.done = False  # and has finished saying so
        self.deadline = now
        self.on_change: Callable[[], object] = lambda: None

        self.cargo: Cargo
        if service is Service.TEST:
            joined_late = opening is not None and opening.sent > 0
            self.cargo = TestTraffic(flow, self.is_opener, None if joined_late else 0)
        else:
            self.cargo = Datagrams(flow, now) if service is Service.UDP else Bytes(flow)
        self.source: Source | None = None
        self.sink: Sink | None = None
        if self.is_opener or service is not Service.TEST:
            controller = Controller(
                preferences,
                envelope,
                flow,
                directory.interval,
                directory.rate_unit_pps,
                now,
                service,
            )
            controller.borrows = not self.is_opener and service is not Service.FILE
            controller.borrowed_min_pps = opening.min_rate_pps if opening else 0.0
            self.source = Source(controller, envelope, self.cargo, now)
        if not self.is_opener or service is not Service.TEST:
            self.sink = Sink(self.cargo, now)
        self._service, self._interval = service, directory.interval
        self._listening_since = now  # silence before this is not the peer's fault
        self._pause = 0.0  # how long this program has been held up since it last heard the peer
        self._probed = False  # by a peer that was not closing
        self._out: list[Batch] = []
        self._goodbye: tuple[Probe, float] | None = None  # the peer's last probe, and when
        self._next_goodbye = now

    @property
    def name(self) -> str:
        """The same at both ends."""
        own = f"{self.node}:{self.envelope.source_port}"
        return f"{own}>{self.peer}" if self.is_opener else f"{self.peer}>{own}"

    @property
    def halves(self) -> list[Source | Sink]:
        """This end's part in the direction that the flow was opened in, then in any other."""
        halves = (self.source, self.sink) if self.is_opener else (self.sink, self.source)
        return [half for half in halves if half]

    @property
    def only_counts(self) -> bool:
        """Whether data leaves this end nothing to do, so that it needs no poll."""
        return self.source is None and self._goodbye is None

    @property
    def established(self) -> bool:
        if self.source is None:
            return True
        controller = self.source.controller
        # A minimum rate holds both ways. The peer's probe shows that the way back has admitted it.
        if self.sink and self._service is not Service.FILE and controller.min_rate_pps:
            return controller.established and self._probed
        return controller.established

    @property
    def heard(self) -> float:
        half = self.source.controller if self.source else self.sink
        assert half
        return half.heard

    def is_waiting(self, now: float) -> bool:
        """Whether the peer should have been heard by now."""
        if self.closed is not None or now - self._listening_since < PATIENCE:
            return False
        return (
            self.source.controller.is_unheard(now)
            if self.source
            else (now - self.heard > silence(0, self._interval))
        )

    def retune(self, directory: Directory, now: float) -> None:
        if directory.interval != self._interval:
            self._interval, self._listening_since = directory.interval, now
        if self.source:
            self.source.controller.retune(directory.interval, directory.rate_unit_pps, now)

    def on_pause(self, seconds: float, now: float) -> None:
        """This program has not run for so long."""
        self._listening_since, self._pause, self.hint = now, self._pause + seconds, ""

    def close(self, now: float, error: OfcError | None = None) -> None:
        if self.closed is None:
            self.closed, self.error, self._next_goodbye = now, error, now

    def abort(self, error: OfcError, now: float) -> None:
        if self.closed is None:
            self._out += [Notice(self.id, True, str(error)).build(self.envelope)] * 2
            self.close(now, error)

    def put(self, batch: Batch, now: float) -> None:
        if self.sink and self.closed is None:
            if batch[TYPE_AT :: packet.SIZE].count(TYPE_OF[self.cargo.kind]) * packet.SIZE < len(
                batch
            ):
                raise packet.Malformed
            self.sink.put(batch, now)

    def hear(self, data: bytearray, now: float) -> None:
        match packet.kind_of(data):
            case Kind.PROBE if self.sink:
                self._hear_probe(self.sink, Probe.read(data), now)
            case Kind.ECHO if self.source:
                self._hear_echo(self.source, Probe.read(data), now)
            case Kind.ACK:
                self.cargo.hear_ack(data, now)
            case Kind.NOTICE:
                notice = Notice.read(data)
                self.hint = notice.text
                if notice.final and self.closed is None:
                    if self.source and self.sink:  # a link's refusal reaches only one end
                        self._out.append(notice.build(self.envelope))
                    self.close(now, OfcError(f"{self.peer}: {notice.text}{self._excuse}"))
                # Nobody is there to say goodbye to, and the links have heard it.
                if self._next_goodbye > now:
                    self._end_unanswered(now)
            case _:
                raise packet.Malformed

    def _hear_probe(self, sink: Sink, probe: Probe, now: float) -> None:
        sink.hear(probe, now)
        if probe.last:
            self._goodbye = probe, self._goodbye[1] if self._goodbye else now
        elif self.closed is None:
            self._probed, probe.curve = True, None
            if self.source and self.is_opener:
                probe.curve = self.source.controller.curve_at(sink.price)
                probe.min_rate_pps = self.source.controller.min_rate_pps
            self._out.append(sink.echo(probe).build(Kind.ECHO))

    def _hear_echo(self, source: Source, echo: Probe, now: float) -> None:
        self.hint = ""
        if echo.time >= self._listening_since:
            self._pause = 0.0
        try:
            source.hear(echo, now)
        except BadInput as error:
            self.abort(error, now)
        self.done |= echo.last and self.closed is not None

    def poll(self, now: float) -> list[Batch]:
        out, self.deadline = self._out, math.inf
        if self._goodbye and self.sink:
            self._answer_goodbye(self.sink, *self._goodbye, now)
        if self.closed is None:
            self._watch(now)
        if self.closed is not None and now >= self._next_goodbye:
            self.cargo.ack_now()
        if now >= self.cargo.next_ack():
            out += [packet.build(Kind.ACK, self.envelope, body) for body in self.cargo.acks()]
        if self.closed is not None:
            self._say_goodbye(self.closed, now)
        elif self.source:
            self.source.poll(out, now)
            self.deadline = min(self.deadline, self.source.deadline, self.cargo.next_ack())
        self._out = []
        return out

    def _watch(self, now: float) -> None:
        timeout = max(self.timeout, 3 * self._interval)
        expiry = max(self.heard, self._listening_since) + timeout
        self.deadline = min(self.deadline, expiry)
        if now >= expiry:
            self.close(now, self._silence(timeout))

    @property
    def cause(self) -> str:
        """What is known of why the peer is silent."""
        return (self.hint or "it has stopped, or the path to it has failed") + self._excuse

    @property
    def _excuse(self) -> str:
        return f" (this program was itself paused for {self._pause:.0f} s)" if self._pause else ""

    def _silence(self, seconds: float) -> Silence:
        return Silence(f"no answer from {self.peer} for {seconds:g} s: {self.cause}")

    def _answer_goodbye(self, sink: Sink, probe: Probe, since: float, now: float) -> None:
        expecting = self.cargo.awaits_ack() if self.source else not sink.has_everything
        if now < since + GRACE and expecting and self.closed is None:
            self.deadline = since + GRACE
            return
        sink.count_lost(final=True)
        self._out.append(sink.echo(probe).build(Kind.ECHO))
        self._goodbye = None
        self.close(now)

    def _say_goodbye(self, closed: float, now: float) -> None:
        if self.source is None or now > closed + GOODBYE_TIME:
            self._end_unanswered(now)
        elif not self.done:
            if now >= self._next_goodbye:
                self._out.append(self.source.probe(now, last=True))
                self._next_goodbye = now + GOODBYE_GAP
            self.done = isinstance(self.error, Silence)
            self.deadline = self._next_goodbye

    def _end_unanswered(self, now: float) -> None:
        # Test traffic has no acks, so only this shows that its last packets went nowhere.
        if self.source and self.closed is not None and not (self.sink or self.error or self.done):
            controller = self.source.controller
            if controller.is_unheard(self.closed):
                self.error = self._silence(round(now - controller.heard, 1))
        self.done = True
