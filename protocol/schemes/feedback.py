"""How a source learns the price of its path. A new way is a small class and a row."""

import math
from collections import deque
from dataclasses import dataclass
from typing import ClassVar

from protocol.errors import BadInput
from protocol.schemes.rules import DemandRule, Rule
from protocol.schemes.utilities import Nash, Utility
from protocol.wire.packet import WRAP, Malformed
from protocol.wire.probe import Probe, Refused


@dataclass
class Feedback:
    """Links call the class methods. Each source has an instance."""

    code: ClassVar[int] = 0  # on the wire, with the header's flag
    maximum: ClassVar[bool] = False
    stamps_echoes: ClassVar[bool] = False

    average: int = 1

    def __post_init__(self) -> None:
        self._latest = deque[float](maxlen=self.average)

    @classmethod
    def check_link(cls, probe: Probe, link: str, marking_base: float) -> None:
        """Raise `Refused` if this feedback cannot cross the link."""

    @classmethod
    def on_way_out(cls, probe: Probe, price: float) -> None:
        probe.price += price

    @classmethod
    def on_way_back(cls, echo: Probe, price: float, unit_pps: float) -> None:
        """Only called if `stamps_echoes`."""

    def check(self, rule: Rule, utility: Utility, weight: float) -> None:
        """Raise `BadInput` if the flow's other choices cannot work with this one."""

    def learn(self, echo: Probe, intervals: float) -> float:
        """The path price: Low and Lapsley's (20) to (22), with equal weights on the latest."""
        self._latest.append(echo.price)
        return sum(self._latest) / len(self._latest)

    def rate_pps(self, echo: Probe, by_rule_pps: float) -> float:
        return by_rule_pps


@dataclass
class Sum(Feedback):
    """The sum of the link prices: Low and Lapsley's (4)."""


@dataclass
class Max(Feedback):
    """The largest link price: Wang, Palaniswami and Low's (25)."""

    maximum = True

    @classmethod
    def on_way_out(cls, probe: Probe, price: float) -> None:
        probe.price = max(probe.price, price)


@dataclass
class Marks(Feedback):
    """One bit a packet. A share 1 - phi^-q arrives marked, counted over `average` intervals."""

    code = 1

    average: int = 4

    def __post_init__(self) -> None:
        self._totals = 0, 0
        self._packets = self._unmarked = 0.0

    @classmethod
    def check_link(cls, probe: Probe, link: str, marking_base: float) -> None:
        if marking_base == 1:
            raise Refused(f"link {link} does not mark; give it law rem, or use feedback sum")
        if probe.hop_count and not math.isclose(probe.phi, marking_base, rel_tol=1e-6):
            raise Refused(f"link {link} marks with another phi than the links before; use one phi")
        probe.phi = marking_base

    def learn(self, echo: Probe, intervals: float) -> float:
        received, marked = self._totals
        self._totals = echo.received, echo.marked
        packets, marks = (echo.received - received) % WRAP, (echo.marked - marked) % WRAP
        if marks <= packets < WRAP // 2:  # otherwise the sink has restarted
            memory = math.exp(-intervals / self.average)
            self._packets = self._packets * memory + packets
            self._unmarked = self._unmarked * memory + packets - marks
        if echo.phi <= 1:
            return 0.0
        # Half an unmarked packet keeps the price finite when every packet is marked.
        return math.log((self._packets + 0.5) / (self._unmarked + 0.5), echo.phi)


@dataclass
class ExplicitRate(Feedback):
    """Resource-management packets: Yaiche, Mazumdar and Rosenberg's section IV.

    DIR is the packet's kind, CP its price, and MR, PR and ER its min, max and explicit rates.
    """

    code = 2
    stamps_echoes = True

    @classmethod
    def on_way_out(cls, probe: Probe, price: float) -> None:
        """CP stays zero until the packet has turned round."""

    @classmethod
    def on_way_back(cls, echo: Probe, price: float, unit_pps: float) -> None:
        echo.price += price
        bargain = echo.min_rate_pps + unit_pps / echo.price if echo.price else math.inf
        echo.explicit_rate_pps = min(echo.max_rate_pps, bargain)

    def check(self, rule: Rule, utility: Utility, weight: float) -> None:
        if not (isinstance(rule, DemandRule) and isinstance(utility, Nash) and weight == 1):
            raise BadInput(
                "feedback explicit-rate computes the Nash rate in the network, so it needs utility"
                " nash, weight 1 and rule demand; for anything else use feedback sum"
            )

    def rate_pps(self, echo: Probe, by_rule_pps: float) -> float:
        return echo.explicit_rate_pps


FEEDBACKS: dict[str, type[Feedback]] = {
    "sum": Sum,
    "max": Max,
    "marks": Marks,
    "explicit-rate": ExplicitRate,
}
_ON_WIRE = {(entry.code, entry.maximum): entry for entry in FEEDBACKS.values()}
STAMPED_ECHOES = {entry.code for entry in FEEDBACKS.values() if entry.stamps_echoes}


def feedback_of(probe: Probe) -> type[Feedback]:
    try:
        return _ON_WIRE[probe.feedback, probe.maximum]
    except KeyError:
        raise Malformed from None
