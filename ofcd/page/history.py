"""The last few minutes of each link and access line, a sample a second."""

from collections import defaultdict, deque

import msgspec

from protocol.wire.messages import AccessStatus, Status, UseStatus

SECONDS, FLOWS = 180, 6  # the second is of each link's flows that a sample names


class Sample(msgspec.Struct, array_like=True):
    capacity_pps: float | None  # None while only a lower bound is known
    price: float
    wait_seconds: float | None  # in the link's queue and in its line; None for a link that arrives
    data_pps: float
    protocol_pps: float = 0.0
    repair_pps: float = 0.0
    flows: dict[str, float] = {}


class History:
    def __init__(self) -> None:
        self.count = 0
        self._moments = deque[tuple[int, dict[str, Sample]]](maxlen=SECONDS)

    def add(self, status: Status) -> None:
        """A link that carries next to nothing has no sample, which saves a hub's memory."""
        rates = defaultdict[str, dict[str, float]](dict)
        for flow in status.flows + status.inbound:
            name, own = flow.name or f"{flow.source}>{flow.destination}", rates[flow.link]
            own[name] = own.get(name, 0) + flow.rate_pps
        waits = {e.link: e.queue_delay_seconds + e.line_delay_seconds for e in status.links}
        busy = {frozenset(use.link.split(">")) for use in status.use if use.flows}
        samples = {
            use.link: Sample(
                _known(use),
                use.price,
                waits.get(use.link),
                *(use.data_pps, use.protocol_pps, use.repair_pps),
                rates[use.link],
            )
            for use in status.use
            if frozenset(use.link.split(">")) in busy
        }
        for each in (each for each in status.access if each.capacity_pps):
            wait = each.queue_delay_seconds + each.line_delay_seconds
            sample = Sample(_known(each), each.price, wait, each.rate_pps)
            samples[f"{each.link} {each.end}"] = sample
        self.count += 1
        self._moments.append((self.count, samples))

    def since(self, count: int) -> list[tuple[int, dict[str, Sample]]]:
        return [moment for moment in self._moments if moment[0] > count]


def _known(status: UseStatus | AccessStatus) -> float | None:
    return status.capacity_pps if status.lower_bound_pps is None else None
