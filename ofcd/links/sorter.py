"""Telling light flows from bulk, on a link whose far end puts packets back in order.

A packet that is put in order waits for the slowest line, and for the repair of any before it. Bulk
traffic can afford that, and TCP needs it. A light flow, such as a call, cannot, and is let pass.
A source that mixes the two, as the gateway does, says which packets are which.
"""

from collections.abc import Callable, Iterator

from ofcd.links.queue import by_flow
from protocol.bucket import Bucket
from protocol.wire.batch import Batch, count, join, packets
from protocol.wire.order import CARE_AT, HEAVY_FOR, LIGHT_BURST, NUMBER_AT, Care, write_care
from protocol.wire.packet import SIZE
from protocol.wire.probe import FlowKey

LIGHT, ALL_LIGHT = 0.15, 0.4  # of the quickest line: for one flow on a clean bond, and for all
LIGHT_SECONDS = 0.02  # of its allowance, that a light flow may send at once


def _by_care(batch: Batch) -> Iterator[tuple[int, Batch]]:
    if (cares := batch[CARE_AT::SIZE]).count(cares[0]) == len(cares):
        yield cares[0], batch
        return
    for care in dict.fromkeys(cares):
        yield care, join([each for each in packets(batch) if each[CARE_AT] == care])


class Sorter:
    def __init__(self) -> None:
        self._light: dict[FlowKey | None, Bucket] = {}  # None is all of them
        self._heavy_until: dict[FlowKey, float] = {}

    def sort(
        self, batch: Batch, most_pps: Callable[[FlowKey], float], line_pps: float, now: float
    ) -> tuple[Batch, Batch]:
        """The light packets and the rest. Each has its `Care` where its number will be.

        A flow is light up to its `most_pps`, and the quickest line carries `line_pps`.
        """
        light, rest = list[Batch](), list[Batch]()
        for key, flow in by_flow(batch):
            flow_pps = min(most_pps(key), ALL_LIGHT * line_pps)
            for asked, part in _by_care(flow):
                is_light = asked == Care.LIGHT or self._is_light(key, count(part), flow_pps, now)
                if is_light and self._take(None, count(part), ALL_LIGHT * line_pps, now):
                    care = Care.LIGHT
                else:
                    care = Care.UNORDERED if asked else Care.ORDERED
                    if is_light:
                        self._heavy_until[key] = now + HEAVY_FOR
                write_care(part, NUMBER_AT, care)
                (light if care is Care.LIGHT else rest).append(part)
        return join(light), rest[0] if len(rest) == 1 else join(rest)

    def _is_light(self, key: FlowKey, size: int, flow_pps: float, now: float) -> bool:
        if not (flow_pps and self._take(key, size, flow_pps, now)):
            self._heavy_until[key] = now + HEAVY_FOR
        return now >= self._heavy_until.get(key, now)

    def _take(self, key: FlowKey | None, size: int, rate: float, now: float) -> bool:
        depth = max(LIGHT_SECONDS * rate, LIGHT_BURST) * (1 if key else 4)
        if (bucket := self._light.get(key)) is None:
            bucket = self._light[key] = Bucket(rate, depth, now, depth)
        bucket.adjust(rate, depth, now)
        return bucket.take(size, now) == size

    def forget_idle_flows(self, now: float) -> None:
        self._heavy_until = {key: time for key, time in self._heavy_until.items() if time > now}
        self._light = {
            key: each for key, each in self._light.items() if each.fill(now) < each.depth
        }
