"""The last few minutes of each link and access line, a sample a second."""

from collections import defaultdict, deque

import msgspec

from protocol.wire.messages import AccessStatus, FlowStatus, LinkStatus

SECONDS, FLOWS = 180, 6  # the second is of each link's flows that a sample names


class Sample(msgspec.Struct, array_like=True):
    capacity_pps: float
    rate_pps: float
    price: float
    delay_seconds: float  # in the link's queue and in its line
    flows: dict[str, float]


class History:
    def __init__(self) -> None:
        self.count = 0
        self._moments = deque[tuple[int, dict[str, Sample]]](maxlen=SECONDS)

    def add(
        self, links: list[LinkStatus], access: list[AccessStatus], flows: list[FlowStatus]
    ) -> None:
        rates = defaultdict[str, dict[str, float]](dict)
        for flow in flows:
            name, own = flow.name or f"{flow.source}>{flow.destination}", rates[flow.link]
            own[name] = own.get(name, 0) + flow.rate_pps
        samples = {
            link.link: Sample(
                *(link.capacity_pps * link.up, link.rate_pps * link.up, link.price),
                *(link.queue_delay_seconds + link.line_delay_seconds, rates[link.link]),
            )
            for link in links
        }
        for each in (each for each in access if each.capacity_pps):
            samples[f"{each.link} {each.end}"] = Sample(
                *(each.capacity_pps or 0, each.rate_pps, each.price),
                *(each.queue_delay_seconds + each.line_delay_seconds, {}),
            )
        self.count += 1
        self._moments.append((self.count, samples))

    def since(self, count: int) -> list[tuple[int, dict[str, Sample]]]:
        return [moment for moment in self._moments if moment[0] > count]
