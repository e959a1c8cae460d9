"""The sending end of a link with several lines. It numbers packets, to be put back in order.

Putting packets back in order makes each wait for the slowest line. So a light flow, such as a call,
stays on the quickest and goes without numbers.
"""

from ofcd.links.queue import by_flow
from protocol.bucket import Bucket
from protocol.wire import order
from protocol.wire.batch import Batch, count, join
from protocol.wire.probe import FlowKey

LIGHT, ALL_LIGHT = 0.15, 0.4  # of the quickest line: for one flow, and for all
LIGHT_BURST, LIGHT_SECONDS = 8, 0.02
HEAVY_FOR = 1.0  # seconds; by then its numbered packets have all arrived


class Striper:
    def __init__(self) -> None:
        self._number = 0
        self._light: dict[FlowKey | None, Bucket] = {}  # None is all of them
        self._heavy_until: dict[FlowKey, float] = {}

    def number(self, batch: Batch) -> None:
        order.number(batch, self._number)
        self._number += count(batch)

    def split(self, batch: Batch, line_pps: float, now: float) -> tuple[Batch, Batch]:
        """The packets that go straight to the quickest line, which has that rate, and the rest."""
        light, rest = [], []
        for key, part in by_flow(batch):
            packets = count(part)
            if self._allowance(key, LIGHT * line_pps, now).take(packets, now) < packets:
                self._heavy_until[key] = now + HEAVY_FOR
            elif now >= self._heavy_until.get(key, now):
                if self._allowance(None, ALL_LIGHT * line_pps, now).take(packets, now) == packets:
                    light.append(part)
                    continue
                self._heavy_until[key] = now + HEAVY_FOR
            rest.append(part)
        if not light:
            return Batch(), batch
        order.number(batch := join(light), None)
        return batch, join(rest)

    def _allowance(self, key: FlowKey | None, rate: float, now: float) -> Bucket:
        depth = max(LIGHT_SECONDS * rate, LIGHT_BURST) * (1 if key else 4)
        bucket = self._light.get(key) or self._light.setdefault(
            key, Bucket(rate, depth, now, depth)
        )
        bucket.adjust(rate, depth, now)
        return bucket

    def forget_idle_flows(self, now: float) -> None:
        self._heavy_until = {key: time for key, time in self._heavy_until.items() if time > now}
        self._light = {
            key: each for key, each in self._light.items() if each.fill(now) < each.depth
        }
