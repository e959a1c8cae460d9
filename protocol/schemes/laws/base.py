"""What a price law sees and what it may do."""

from dataclasses import dataclass
from typing import ClassVar

from protocol.wire.probe import FlowKey, Probe


@dataclass(slots=True)
class LinkState:
    """A link in the papers' terms. `rate` and `capacity` are multiples of the rate unit."""

    capacity: float
    unit_pps: float
    interval: float
    price: float = 0.0
    rate: float = 0.0  # over the last interval
    queue: float = 0.0  # packets
    guarantee: float = 1.0  # the part of each minimum rate that the capacity has room for
    elapsed: float = 1.0  # seconds since the update before
    crowd: int = 0  # as in a probe
    lag: float = 0.0  # seconds that flows take to follow a new price, if the law knows
    is_access: bool = False
    overhead_pps: float = 0.0  # of an access line: its hellos, echoes and acks


@dataclass
class Law:
    """A law's fields are its parameters. Only `update` is required."""

    needs_queue: ClassVar[bool] = False
    follows_line: ClassVar[bool] = False  # unless the file says otherwise
    knows_shares: ClassVar[bool] = False  # so that a link can announce them to a crowd

    def update(self, link: LinkState, now: float) -> float:
        """The price for the next interval."""
        raise NotImplementedError

    def on_probe(self, link: LinkState, flow: FlowKey, probe: Probe, now: float) -> None:
        """A probe is about to be given the price. The law may first change either."""

    def on_repeat(
        self, link: LinkState, flow: FlowKey, granted_pps: float, now: float
    ) -> float | None:
        """A probe says what the last did. Returns its grant, or None to have `on_probe` see it."""
        return granted_pps

    def forget(self, flow: FlowKey, now: float) -> None:
        """A flow has gone."""

    def share_pps(self, flow: FlowKey) -> float:
        """What the present price entitles a flow to, if the law knows."""
        return 0.0

    def demand_pps(self, link: LinkState) -> float:
        """What all flows take at the present price."""
        return link.rate * link.unit_pps

    def light_pps(self, most_pps: float) -> float:
        """What the flows want that would take less than that at any price, if the law knows."""
        return 0.0

    def on_resize(self, link: LinkState, now: float) -> dict[FlowKey, float]:
        """The capacity has changed. The law may change the price, and name flows to slow down."""
        return {}

    def make_room(self, link: LinkState, flow: FlowKey, now: float) -> dict[FlowKey, float]:
        """A flow needs its share at once. The law may give a rate for it, and for others."""
        return {}

    @property
    def marking_base(self) -> float:
        """phi, if the link marks packets with probability 1 - phi^-price; otherwise 1."""
        return 1.0
