"""The sending half of a flow: it paces probes and payload at the controller's rate."""

import math

from ofc.transport.payload import Payload
from protocol.bucket import Bucket
from protocol.schemes.controller import SAVED_PROBES, Controller
from protocol.wire import packet
from protocol.wire.batch import Batch, count
from protocol.wire.packet import Envelope, unwrap
from protocol.wire.probe import UNLIMITED, Probe

# Timers wake late, so unspent time is saved, up to a limit, and then spent a little at a time.
SAVED_SECONDS, BURST_SECONDS = 0.025, 0.003
MIN_BURST, MAX_BURST = 4, 256
TICK, SHORT_TICK = 0.0018, 0.0009  # seconds between bursts; epoll rounds up to milliseconds
BACKLOGGED_AFTER = 0.1  # seconds of using every token
URGENT_BACKLOG = 0.05  # seconds of it, at the present rate, for which a flow claims its share
DOZE_AFTER = 2.0  # seconds with nothing to send
OFFER_MARGIN = 1.02  # above its recent use, for a flow that is short of data


class Source:
    def __init__(
        self, controller: Controller, envelope: Envelope, payload: Payload, now: float
    ) -> None:
        self.controller = controller
        self.data_packets = self.lost = 0
        self.deadline = now
        self._envelope, self._payload = envelope, payload
        self._bucket = Bucket(0, MIN_BURST, now)
        self._head, self._lateness = b"", 0.0
        self.may_doze, self._active = False, now
        self._app_limited = False  # out of data
        self._overflowed_at = -math.inf  # when tokens last went unused
        self._usage_pps, self._tally = 0.0, (now, 0)

    @property
    def packets(self) -> int:
        return self.data_packets + self.controller.probes

    @property
    def price(self) -> float:
        return self.controller.price

    def on_echo(self, echo: Probe, now: float) -> None:
        self.controller.on_echo(echo, now)
        self.lost = max(unwrap(echo.lost, self.lost), 0)

    def probe(self, now: float, last: bool = False) -> bytearray:
        probe = self.controller.probe(now, last)
        probe.sent = self.data_packets
        return probe.build()

    def poll(self, out: list[Batch], now: float) -> None:
        controller, bucket, payload = self.controller, self._bucket, self._payload
        if self.may_doze:
            self._doze_or_wake(now)
        rate = controller.rate_pps(now)
        if rate != bucket.rate:
            bucket.adjust(rate, max(SAVED_SECONDS * rate, MIN_BURST), now)
            self._head = packet.head(payload.kind, self._envelope, rate)
        if bucket.fill(now) >= bucket.depth and self._app_limited:
            self._overflowed_at = now
        if controller.offered_pps != UNLIMITED:
            self._notice_backlog(rate, now)
        if now >= controller.next_probe:
            self._measure_offered_rate(now)
            out.append(self.probe(now))
            if rate:
                bucket.tokens = max(bucket.tokens - 1, -SAVED_PROBES)

        # Where timers are always late, bursts must be larger, or the source would never catch up.
        late = now - self.deadline if now > self.deadline else 0.0
        self._lateness += ((late if late < SAVED_SECONDS else SAVED_SECONDS) - self._lateness) / 16
        burst = int((BURST_SECONDS + 2 * self._lateness) * rate) + MIN_BURST
        burst = burst if burst < MAX_BURST else MAX_BURST
        if bucket.tokens >= 1 and now >= payload.ready_at():
            packets = min(int(bucket.tokens), burst)
            round_trip = controller.round_trip + controller.hold
            if batch := payload.take(packets, self._head, round_trip, now):
                out.append(batch)
                bucket.tokens -= count(batch)
                self.data_packets += count(batch)
        ready = payload.ready_at()
        self._app_limited = ready > now
        soonest = (
            now
            if bucket.tokens >= burst == MAX_BURST
            else now + (TICK if burst < MAX_BURST / 2 else SHORT_TICK)
        )
        self.deadline = min(controller.next_probe, max(ready, bucket.ready(), soonest))

    def _doze_or_wake(self, now: float) -> None:
        controller = self.controller
        if self._payload.ready_at() < math.inf:
            self._active = now
            controller.wake(now)
        elif not controller.is_dormant and controller.heard > max(
            controller.woken, self._active + DOZE_AFTER
        ):
            controller.doze(now)

    def _notice_backlog(self, rate: float, now: float) -> None:
        controller = self.controller
        backlog = self._payload.backlog() - max(self._bucket.tokens, 0)
        if backlog > max(URGENT_BACKLOG * rate, 1) and rate < controller.share_pps / 2:
            self._overflowed_at, self._app_limited = -math.inf, False
            controller.claim_share(now)
        elif now - self._overflowed_at > BACKLOGGED_AFTER and not self._app_limited:
            controller.offered_pps = UNLIMITED
            controller.probe_faster(now)

    def _measure_offered_rate(self, now: float) -> None:
        """A flow with less to send than its share says so, and the links sell the rest."""
        controller, (since, packets) = self.controller, self._tally
        if now > since:
            weight = -math.expm1(2 * (since - now) / controller.probe_interval)
            self._usage_pps += weight * ((self.packets - packets) / (now - since) - self._usage_pps)
            self._tally = now, self.packets
        if now - self._overflowed_at <= BACKLOGGED_AFTER:
            controller.offered_pps = OFFER_MARGIN * self._usage_pps
