"""One end of a flow, from its first probe to its last.

Test traffic and IP packets have a source at one end and a sink at the other. Every other service
has both at each end, and the end that answered bids with the opener's demand curve.

An end closes by sending probes marked `last` until one is echoed, which also frees its share on
every link at once. It aborts by sending a final notice with the reason first.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from enum import Enum, auto

from ofc.transport.datagrams import Datagrams
from ofc.transport.packing import IpPackets
from ofc.transport.payload import Payload, TestTraffic
from ofc.transport.reliable import ByteStream
from ofc.transport.sink import Sink
from ofc.transport.source import Source
from protocol.errors import BadInput, OfcError
from protocol.schemes.controller import Controller
from protocol.schemes.preferences import Preferences
from protocol.wire import packet
from protocol.wire.batch import Batch, count
from protocol.wire.label import NO_LABEL, Label
from protocol.wire.messages import Directory
from protocol.wire.packet import TYPE_AT, TYPE_OF, Envelope, Kind
from protocol.wire.probe import Notice, Probe, Service, Slowdown, flow_timeout

ONE_WAY = Service.TEST, Service.IP
TIMEOUT = 10.0  # seconds of silence that end a flow
DRAIN_TIME = 0.3  # for data or an ack that the last probe overtook
REPAIRS, LONGEST_DRAIN = 3, 0.8  # that such data may need; and seconds, within `CLOSING_TIME`
WAITING_AFTER = 0.75  # seconds after which a flow that has had no answer is said to be waiting
CLOSING_PROBE_GAP, CLOSING_TIME = 0.1, 1.0


class PeerTimeout(OfcError):
    """The peer has not been heard for the whole timeout."""


class State(Enum):
    OPEN = auto()
    DRAINING = auto()  # the peer has closed, and what its last probe overtook may yet come
    CLOSING = auto()  # it carries nothing, and sends closing probes
    CLOSED = auto()


_NEXT_STATES = {
    State.OPEN: (State.DRAINING, State.CLOSING),
    State.DRAINING: (State.CLOSING,),
    State.CLOSING: (State.CLOSED,),
    State.CLOSED: (),
}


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
        label: Label = NO_LABEL,
    ) -> None:
        """`envelope` addresses the peer. `opening` is its probe, if the flow is the peer's."""
        self.envelope, self.id, self.started = envelope, flow, now
        self.key = envelope.destination << 16 | envelope.port, flow
        self.is_opener, self.label = opening is None, opening.label if opening else label
        self.node, self.peer_node = directory.node, directory.name_of(envelope.destination)
        self.peer = f"{self.peer_node}:{envelope.port}" if envelope.port else self.peer_node
        self.timeout = TIMEOUT
        self.hint = ""  # the latest word on why there are no echoes
        self.error: OfcError | None = None
        self.state, self.is_open = State.OPEN, True  # it is open while it drains, too
        self.ended: float | None = None  # when it stopped carrying anything
        self.answered = -math.inf  # when an echo, an ack or data last came while it was open
        self.unseen_since = math.inf  # the peer has shown that it took nothing sent after this
        self.deadline = now
        self.on_change: Callable[[], object] = lambda: None

        self.payload: Payload
        if service is Service.TEST:
            joined_late = opening is not None and opening.sent > 0
            self.payload = TestTraffic(flow, self.is_opener, None if joined_late else 0)
        elif service is Service.IP:
            self.payload = IpPackets(flow)
        else:
            self.payload = Datagrams(flow, now) if service is Service.UDP else ByteStream(flow)
        self.source: Source | None = None
        self.sink: Sink | None = None
        if self.is_opener or service not in ONE_WAY:
            controller = Controller(
                preferences,
                envelope,
                flow,
                directory.interval,
                directory.rate_unit_pps,
                now,
                service,
                prompt=True,
            )
            controller.uses_peer_curve = not self.is_opener and service is not Service.FILE
            controller.peer_min_rate_pps = opening.min_rate_pps if opening else 0.0
            controller.label = self.label
            self.source = Source(controller, envelope, self.payload, now)
        if not self.is_opener or service not in ONE_WAY:
            self.sink = Sink(self.payload, now)
        self._service, self._interval = service, directory.interval
        self._listening_since = now  # silence before this is not the peer's fault
        self._pause = 0.0  # how long this program has been held up since it last heard the peer
        self._probed = False  # by a peer that was not closing
        self._out: list[Batch] = []
        self._peer_closing: Probe | None = None  # its closing probe, until that is echoed
        self._state_deadline = math.inf  # when draining or closing is given up
        self._next_closing_probe = now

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
        return self.source is None and self._peer_closing is None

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
        if not self.is_open or now - self._listening_since < WAITING_AFTER:
            return False
        return (
            self.source.controller.is_unheard(now)
            if self.source
            else (now - self.heard > flow_timeout(0, self._interval))
        )

    def reconfigure(self, directory: Directory, now: float) -> None:
        if directory.interval != self._interval:
            self._interval, self._listening_since = directory.interval, now
        if self.source:
            self.source.controller.reconfigure(directory.interval, directory.rate_unit_pps, now)

    def rebid(self, preferences: Preferences, label: Label, now: float) -> None:
        """At the end that opened it."""
        assert self.source
        self._relabel(label)
        try:
            self.source.controller.prefer(preferences, now)
        except BadInput as error:
            self.abort(error, now)

    def _relabel(self, label: Label) -> None:
        self.label = label
        if self.source:
            self.source.controller.label = label

    def on_pause(self, seconds: float, now: float) -> None:
        """This program has not run for so long."""
        self._listening_since, self._pause, self.hint = now, self._pause + seconds, ""

    def _enter(self, state: State, deadline: float = math.inf) -> None:
        """Move to a state, if the present one leads to it."""
        if state in _NEXT_STATES[self.state]:
            self.state, self._state_deadline = state, deadline
            self.is_open = state is State.DRAINING

    def close(self, now: float, error: OfcError | None = None) -> None:
        if self.is_open:
            self.ended, self.error, self._next_closing_probe = now, error, now
            self._enter(State.CLOSING, now + CLOSING_TIME)

    def abort(self, error: OfcError, now: float) -> None:
        if self.is_open:
            self._out += [Notice(self.id, True, str(error)).build(self.envelope)] * 2
            self.close(now, error)

    def put(self, batch: Batch, now: float) -> None:
        if self.sink and self.is_open:
            if batch[TYPE_AT :: packet.SIZE].count(TYPE_OF[self.payload.kind]) < count(batch):
                raise packet.Malformed
            self.sink.put(batch, now)
            self.answered = now

    def on_control(self, data: bytearray, now: float) -> None:
        kind = packet.kind_of(data)
        if self.is_open and (kind is Kind.ECHO or kind is Kind.ACK):
            self.answered = now
        match kind:
            case Kind.PROBE if self.sink:
                self._on_probe(self.sink, Probe.read(data), now)
            case Kind.ECHO if self.source:
                self._on_echo(self.source, Probe.read(data), now)
            case Kind.ACK:
                self.payload.on_ack(data, now)
            case Kind.NOTICE if self.source and (slowdown := Slowdown.read(data)):
                self.source.controller.on_slowdown(slowdown, now)
            case Kind.NOTICE:
                notice = Notice.read(data)
                self.hint = notice.text
                if notice.final and self.is_open:
                    self.unseen_since = now - notice.unseen
                    if self.source and self.sink:  # a link's refusal reaches only one end
                        self._out.append(notice.build(self.envelope))
                    self.close(now, OfcError(f"{self.peer}: {notice.text}{self._pause_note}"))
                # A closing probe has crossed the links, and nobody is there to echo it.
                if self._next_closing_probe > now:
                    self._end_unanswered(now)
            case _:
                raise packet.Malformed

    def _on_probe(self, sink: Sink, probe: Probe, now: float) -> None:
        sink.on_probe(probe, now)
        if probe.last:
            self._peer_closing = probe
            self._enter(State.DRAINING, now + min(DRAIN_TIME + REPAIRS * probe.hold, LONGEST_DRAIN))
        elif self.is_open:
            self._probed, probe.curve = True, None
            if not self.is_opener and probe.label != self.label:
                self._relabel(probe.label)
            if self.source and self.is_opener:
                with suppress(BadInput):  # this end's own echo will show that
                    probe.curve = self.source.controller.curve_for(probe, sink.price)
                probe.min_rate_pps = self.source.controller.min_rate_pps
            self._out.append(sink.echo(probe).build(Kind.ECHO))

    def _on_echo(self, source: Source, echo: Probe, now: float) -> None:
        self.hint = ""
        if echo.time >= self._listening_since:
            self._pause = 0.0
        try:
            source.on_echo(echo, now)
        except BadInput as error:
            self.abort(error, now)
        if echo.last:
            self._enter(State.CLOSED)

    def poll(self, now: float) -> list[Batch]:
        out, self.deadline = self._out, math.inf
        if self._peer_closing and self.sink:
            self._echo_closing_probe(self.sink, self._peer_closing, now)
        if self.is_open:
            self._check_timeout(now)
        if not self.is_open and now >= self._next_closing_probe:
            self.payload.ack_now()
        if now >= self.payload.next_ack():
            out += [packet.build(Kind.ACK, self.envelope, body) for body in self.payload.acks()]
        if not self.is_open:
            self._send_closing_probe(now)
        elif self.source:
            self.source.poll(out, now)
            self.deadline = min(self.deadline, self.source.deadline, self.payload.next_ack())
        self._out = []
        return out

    def _check_timeout(self, now: float) -> None:
        timeout = max(self.timeout, 3 * self._interval)
        expiry = max(self.heard, self._listening_since) + timeout
        self.deadline = min(self.deadline, expiry)
        if now >= expiry:
            self.close(now, self._peer_timeout(timeout))

    @property
    def cause(self) -> str:
        """What is known of why the peer is silent."""
        silence = (
            "it has stopped, or the path to it has failed"
            if self.established
            else "it has not answered yet"
        )
        return (self.hint or silence) + self._pause_note

    @property
    def _pause_note(self) -> str:
        return f" (this program was itself paused for {self._pause:.0f} s)" if self._pause else ""

    def _peer_timeout(self, seconds: float) -> PeerTimeout:
        return PeerTimeout(f"no answer from {self.peer} for {seconds:g} s: {self.cause}")

    def _echo_closing_probe(self, sink: Sink, probe: Probe, now: float) -> None:
        expecting = self.payload.awaits_ack() if self.source else not sink.has_everything
        if self.state is State.DRAINING and expecting and now < self._state_deadline:
            self.deadline = self._state_deadline
            return
        sink.count_lost(final=True)
        self._out.append(sink.echo(probe).build(Kind.ECHO))
        self._peer_closing = None
        self.close(now)

    def _send_closing_probe(self, now: float) -> None:
        if self.source is None or now > self._state_deadline:
            self._end_unanswered(now)
        elif self.state is State.CLOSING:
            if now >= self._next_closing_probe:
                self._out.append(self.source.probe(now, last=True))
                self._next_closing_probe = now + CLOSING_PROBE_GAP
            if isinstance(self.error, PeerTimeout):
                self._enter(State.CLOSED)
            self.deadline = self._next_closing_probe

    def _end_unanswered(self, now: float) -> None:
        # Test traffic has no acks, so only this shows that its last packets went nowhere.
        if self.source and self.state is State.CLOSING and not (self.sink or self.error):
            assert self.ended is not None
            if self.source.controller.is_unheard(self.ended):
                self.error = self._peer_timeout(round(now - self.heard, 1))
        self._enter(State.CLOSED)
