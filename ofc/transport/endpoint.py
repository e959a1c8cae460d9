"""A client's pure core: one port on a daemon, and all the flows that use it."""

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Callable
from random import Random
from typing import NamedTuple

from ofc.transport.attachment import Attachment
from ofc.transport.flow import ONE_WAY, TIMEOUT, Flow, State
from protocol.errors import OfcError
from protocol.machine import Outgoing, Waited
from protocol.network.file import parse_node
from protocol.network.group_keys import parse_group
from protocol.schemes.feedback import Max, Sum
from protocol.schemes.preferences import Preferences
from protocol.units import Address, Peer, format_address
from protocol.wire.batch import Batch, classify, coalesce, count, group
from protocol.wire.label import NO_LABEL, Label
from protocol.wire.messages import Directory, Message, Topic
from protocol.wire.packet import (
    BODY_AT,
    SOURCE_AT,
    Envelope,
    Kind,
    Malformed,
    flow_of,
    kind_of,
    origin_of,
)
from protocol.wire.probe import Notice, Probe, Service
from protocol.wire.sealed import Sealed

MAX_FLOWS = 4096
PAUSE = 1.5  # seconds by which a poll must be late to show that the program was not running
FLOWS_PER_POLL = 128  # so that a client that has fallen behind does not send in one lump
_SERVICES = {
    Service.TEST: "test traffic",
    Service.STREAM: "a library's stream",
    Service.FILE: "a file (--input, --output)",
    Service.TCP: "a TCP tunnel (tcp://)",
    Service.UDP: "a UDP tunnel (udp://)",
    Service.IP: "IP packets",
}


class _End(NamedTuple):
    reason: str
    lost: int
    time: float


class Endpoint:
    def __init__(
        self, daemon: Address, port: int, random: Random, timeout: float = TIMEOUT
    ) -> None:
        self.daemon, self.timeout = daemon, timeout
        self._addresses = [daemon]  # every one that the daemon's name has
        self._paused_after = math.inf
        self.attachment = Attachment(port, random.getrandbits(32), timeout)
        self.flows: dict[tuple[int, int], Flow] = {}
        self.drops = Counter[str]()
        self.deadline = -math.inf
        self.on_change: Callable[[], object] = lambda: None  # the attachment's, or a flow is done
        # Given a caller's node and probe, says why it is refused, if it is.
        self.screen: Callable[[str, Probe], str] = lambda node, probe: ""
        self._random = random
        self._listener: tuple[Service | None, Callable[[Flow], object]] | None = None
        self._directory: Directory | None = None
        self._ended: dict[tuple[int, int], _End] = {}
        self._forgotten = -math.inf  # when the last flow that `_ended` no longer has ended
        self._awake: dict[Flow, None] = {}
        self._alarms: dict[Flow, float] = {}
        self._timers: list[tuple[float, int, Flow]] = []
        self._order = itertools.count()
        self._out: list[Batch] = []

    @property
    def ready(self) -> bool:
        return self._directory is not None

    @property
    def directory(self) -> Directory:
        assert self._directory
        return self._directory

    def locate(self, addresses: list[Address]) -> None:
        """Take the result of looking up the daemon's name. A failed one changes nothing."""
        self._addresses = addresses or self._addresses
        if self.daemon not in self._addresses:
            self.daemon = self._addresses[0]

    def waiting_for(self, now: float) -> str:
        """What holds this client up, if anything does."""
        if not self.attachment.answers(now):
            return f"a daemon at {' or '.join(map(format_address, self._addresses))}"
        if self.ready and not self.attachment.attached:
            return f"port {self.attachment.port}, which another client has taken"
        waiting = (flow for flow in self.flows.values() if flow.is_waiting(now))
        return next((f"{flow.peer}: {flow.cause}" for flow in waiting), "")

    def envelope_to(self, node: str, port: int) -> Envelope:
        directory = self.directory
        node = parse_node(node, directory.ids)
        if node in directory.unreachable:
            raise OfcError(
                f"no route from {directory.node} to {node}; add links to the network file"
            )
        return Envelope(
            directory.ids[node], port, directory.ids[directory.node], self.attachment.port
        )

    def check(self, preferences: Preferences) -> None:
        if preferences.group:
            parse_group(preferences.group, self.directory.groups)

    def open(
        self,
        node: str,
        port: int,
        service: Service,
        preferences: Preferences,
        now: float,
        label: Label = NO_LABEL,
    ) -> Flow:
        self.check(preferences)
        envelope, flow_id = self.envelope_to(node, port), self._random.getrandbits(32)
        return self._add(
            Flow(envelope, flow_id, service, self.directory, preferences, now, label=label)
        )

    def listen(self, service: Service | None, accept: Callable[[Flow], object]) -> None:
        """With no `service`, `screen` alone decides."""
        self._listener = service, accept

    def stop_listening(self) -> None:
        self._listener = None

    def wake(self, flow: Flow) -> None:
        """Call after changing a flow from outside."""
        self._awake[flow] = None

    def ask_to_reload(self) -> None:
        self._out.append(self.attachment.request(Topic.RELOAD))

    def detach(self) -> None:
        self._out.append(self.attachment.detach())

    def _add(self, flow: Flow) -> Flow:
        flow.timeout = self.timeout
        self.flows[flow.key] = flow
        self.wake(flow)
        return flow

    def receive(self, batch: Batch | Sealed, sender: Peer, now: float, waited: Waited) -> None:
        if isinstance(batch, Sealed):
            self.drops["malformed"] += 1
            return
        if now > self._paused_after:
            self._on_pause(now)
        if sender != self.daemon:
            if sender not in self._addresses or self.attachment.answers(now):
                self.drops["stranger"] += count(batch)
                return
            self.daemon = sender[:2]
        data, control, malformed = classify(batch)
        self.drops["malformed"] += malformed
        for packet in control:
            try:
                self._on_control(packet, now)
            except Malformed:
                self.drops["malformed"] += 1
        for origin, packets in group(data, SOURCE_AT, 4):
            for flow_id, part in group(packets, BODY_AT, 4):
                if flow := self.flows.get((origin, flow_id)):
                    try:
                        flow.put(part, now)
                    except Malformed:
                        self.drops["malformed"] += count(part)
                    if not flow.only_counts:
                        self.wake(flow)

    def _on_control(self, packet: bytearray, now: float) -> None:
        kind = kind_of(packet)
        if kind is Kind.REPLY:
            self.attachment.on_reply(Message.read(packet), now)
            return
        key = origin_of(packet), flow_of(packet)
        flow = self.flows.get(key)
        if flow is None and kind is Kind.PROBE and self.ready:
            flow = self._answer(key, Probe.read(packet), now)
        if flow:
            self.wake(flow)
            flow.on_control(packet, now)

    def _answer(self, key: tuple[int, int], probe: Probe, now: float) -> Flow | None:
        """A probe of no known flow: accept it, or say why not."""
        reason, lost, ended = self._ended.get(key, _End("", 0, self._forgotten))
        envelope = probe.envelope.reversed()
        if probe.last:
            probe.turn_around()
            probe.lost = lost
            self._out.append(probe.build(Kind.ECHO))
        elif reason or (reason := self._refusal(probe, now)):
            # A sink that does not listen may be starting, or leaving its port to the next one.
            final = self._listener is not None or key in self._ended
            unseen = max(now - max(ended, self.attachment.held_since), 0)
            self._out.append(Notice(probe.flow, final, reason, unseen).build(envelope))
        elif self._listener:
            preferences = Preferences(feedback=Max() if probe.maximum else Sum())
            flow = Flow(
                envelope, probe.flow, probe.service, self.directory, preferences, now, probe
            )
            self._listener[1](self._add(flow))
            return flow
        return None

    def _refusal(self, probe: Probe, now: float) -> str:
        if self._listener is None:
            return "this port takes no new flows; it is busy, or is not a sink"
        service = self._listener[0]
        if service is not None and probe.service is not service:
            return f"the sink takes {_SERVICES[service]}, not {_SERVICES[probe.service]}"
        if reason := self.screen(self.directory.name_of(probe.envelope.source), probe):
            return reason
        if probe.established and probe.service not in ONE_WAY:
            return "the sink has restarted, and what was under way is lost"
        if len(self.flows) >= MAX_FLOWS:
            # With a long timeout, flows whose sources have died would fill the sink for good.
            stalest = min(self.flows.values(), key=lambda flow: flow.heard)
            if not stalest.is_waiting(now):
                return f"the sink is at its limit of {MAX_FLOWS} flows"
            stalest.close(now, OfcError("it was silent, and a new flow needed its place"))
            self.wake(stalest)
        return ""

    def _on_pause(self, now: float) -> None:
        seconds, self._paused_after = now - self._paused_after + PAUSE, math.inf
        self.attachment.heard += seconds
        for flow in self.flows.values():
            flow.on_pause(seconds, now)

    def poll(self, now: float) -> Outgoing:
        if now > self._paused_after:
            self._on_pause(now)
        if now >= self.attachment.deadline:
            self._poll_attachment(now)
        timers, alarms = self._timers, self._alarms
        while timers and timers[0][0] <= now:
            alarm, _, flow = heapq.heappop(timers)
            if alarms.get(flow) == alarm:
                del alarms[flow]
                if flow.deadline <= now:
                    self._awake[flow] = None
                else:
                    self._set_alarm(flow)
        for flow in list(itertools.islice(self._awake, FLOWS_PER_POLL)):
            del self._awake[flow]
            if self.flows.get(flow.key) is not flow:
                continue
            self._out += flow.poll(now)
            if flow.state is State.CLOSED:
                self._remove_flow(flow, now)
            elif flow.deadline < alarms.get(flow, math.inf):  # a later one waits for the alarm
                self._set_alarm(flow)
            flow.on_change()
        self.deadline = min(self.attachment.deadline, timers[0][0] if timers else math.inf)
        if self._awake:
            self.deadline = now
        self._paused_after = self.deadline + PAUSE
        out, self._out = self._out, []
        return [(self.daemon, batch) for batch in coalesce(out)]

    def _set_alarm(self, flow: Flow) -> None:
        self._alarms[flow] = flow.deadline
        heapq.heappush(self._timers, (flow.deadline, next(self._order), flow))

    def _poll_attachment(self, now: float) -> None:
        attachment = self.attachment
        self._out += attachment.poll(now)
        directory = attachment.directory
        if directory and directory is not self._directory and directory.node in directory.ids:
            self._directory = directory
            for flow in self.flows.values():
                flow.reconfigure(directory, now)
                self.wake(flow)
        if not attachment.answers(now):
            self.daemon = self._addresses[self._addresses.index(self.daemon) - 1]
            for flow in self.flows.values():
                flow.hint = f"the daemon at {format_address(self.daemon)} has stopped answering"
        self.on_change()

    def _remove_flow(self, flow: Flow, now: float) -> None:
        del self.flows[flow.key]
        self._alarms.pop(flow, None)
        # Test traffic that comes back after a silence is welcome as a new flow.
        if flow.source or flow.error is None:
            reason = str(flow.error or "the flow has ended")
            self._ended[flow.key] = _End(reason, flow.sink.lost if flow.sink else 0, now)
        if len(self._ended) > MAX_FLOWS:
            self._forgotten = self._ended.pop(next(iter(self._ended))).time
        self.on_change()
