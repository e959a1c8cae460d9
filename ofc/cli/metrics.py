"""A client's flows as Prometheus metrics. Each direction of a flow is a series of its own."""

from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING

from ofc.transport.datagrams import Datagrams
from ofc.transport.flow import Flow

if TYPE_CHECKING:
    from prometheus_client import Metric

_TEXTS = {
    "rate_bytes_per_second": "What this end sends, or receives.",
    "path_price": "The price of the flow's path.",
    "packets_total": "Packets that this end has sent, or received.",
    "lost_packets_total": "Packets that did not reach the receiving end.",
    "dropped_datagrams_total": "Datagrams that a UDP tunnel could not send or pass on.",
}


MAX_NAMES = 100  # callers choose them, and each starts a series

Series = tuple[str, ...]  # the values of `flow` and, if there is one, `name`


class Metrics:
    def __init__(self) -> None:
        self._names = set[str]()
        self._rates: Mapping[Series, float] = {}
        self._prices: Mapping[Series, float] = {}
        self._totals = {name: Counter[Series]() for name in _TEXTS if name.endswith("_total")}
        self._counted: dict[Flow, Counter[tuple[str, Series]]] = {}  # each flow's part of those

    def series(self, flow: Flow) -> tuple[Series, Series]:
        """Forward and back. They lack the source's port, which would start one for every flow."""
        origin, target = flow.name.split(">")
        node, name = origin.partition(":")[0], (flow.label.name,) * (flow.label.name in self._names)
        return (f"{node}>{target}", *name), (f"{target}>{node}", *name)

    def add(self, flow: Flow) -> None:
        if flow.label.name and len(self._names) < MAX_NAMES:
            self._names.add(flow.label.name)
        self._counted[flow] = Counter()

    def remove(self, flow: Flow) -> None:
        self._count(flow)
        del self._counted[flow]

    def end_interval(self, rates: Mapping[Series, float], prices: Mapping[Series, float]) -> None:
        self._rates, self._prices = {**dict.fromkeys(self._rates, 0.0), **rates}, prices

    def _count(self, flow: Flow) -> None:
        counted = self._counted[flow]
        for label, half in zip(self.series(flow), flow.halves, strict=False):
            totals = {"packets_total": half.packets, "lost_packets_total": half.lost}
            if half is flow.source and isinstance(flow.payload, Datagrams):
                totals["dropped_datagrams_total"] = flow.payload.dropped
            for name, total in totals.items():
                # A late packet takes a loss back, which a counter cannot.
                more = max(total - counted[name, label], 0)
                self._totals[name][label] += more
                counted[name, label] += more

    async def collect(self) -> list["Metric"]:
        from protocol.io.metrics import family

        for flow in self._counted:
            self._count(flow)
        figures: list[Mapping[Series, float]] = [self._rates, self._prices, *self._totals.values()]
        return [
            family(f"ofc_flow_{name}", text, ["flow", "name"], values.items())
            for (name, text), values in zip(_TEXTS.items(), figures, strict=True)
        ]
