"""The receiving half of a flow: it counts what arrives, and turns probes into echoes."""

from ofc.transport.payload import Payload
from protocol.wire.batch import Batch, count, count_marks
from protocol.wire.packet import unwrap
from protocol.wire.probe import Probe


class Sink:
    def __init__(self, payload: Payload, now: float) -> None:
        self.price = 0.0
        self.data_packets = self.probes = self.lost = 0
        self.heard = now
        self._payload = payload
        self._marked = self._sent = 0

    @property
    def packets(self) -> int:
        return self.data_packets + self.probes

    @property
    def has_everything(self) -> bool:
        return self.data_packets >= self._sent

    def put(self, batch: Batch, now: float) -> None:
        self.heard = now
        self.data_packets += count(batch)
        self._marked += count_marks(batch)
        self._payload.put(batch, now)

    def on_probe(self, probe: Probe, now: float) -> None:
        self.heard = now
        self.probes += 1
        self._curve = probe.curve  # held so that the next probe's need not be parsed
        # With explicit-rate feedback the price field is still zero.
        self.price = probe.price
        if not self.price:
            self.price = sum([hop.price for hop in probe.hops[: probe.hop_count]], 0.0)
        # Probes skip the queues, so count loss against the previous probe's total.
        self.count_lost(final=False)
        self._sent = max(self._sent, unwrap(probe.sent, self._sent))
        self._payload.on_probe(now)

    def count_lost(self, final: bool) -> None:
        self.lost = self._payload.lost(self._sent, self.data_packets, final)

    def echo(self, probe: Probe) -> Probe:
        probe.turn_around()
        probe.received, probe.marked, probe.lost = self.data_packets, self._marked, self.lost
        return probe
