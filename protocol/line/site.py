"""A node's access lines: an uplink and a downlink at each local end that its links share."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import TypeVar

from protocol.line.access import AccessLine, Downlink, Uplink
from protocol.line.line import MeasuredLine
from protocol.network.model import EVERYONE, LineSettings, Link, Network, Node
from protocol.wire.probe import Slowdown

REPORT_SHARE = 0.02  # of an access line, for its lines' reports; idle lines' hellos come on top
LEAST_REPORTS = 50  # a second, as one line may have, while the way back is not known to be thin

A = TypeVar("A", bound=AccessLine)


def local_end(line: LineSettings, node: Node) -> str:
    """A device, or a host, whose ports are all one way out. Empty if the routes choose."""
    if isinstance(line.near, str):
        return f"%{line.near}"
    return (line.near or node.address or ("",))[0]


class Site:
    def __init__(self, name: str) -> None:
        self.name, self.access = name, list[AccessLine]()
        self.uplinks, self.downlinks = dict[str, Uplink](), dict[str, Downlink]()  # by local end

    def configure(self, network: Network, lines: Sequence[MeasuredLine], now: float) -> None:
        node = network.nodes[self.name]
        ends, ends_by_link = defaultdict[str, list[MeasuredLine]](list), defaultdict(set)
        for line in lines:
            ends[end := local_end(line.settings, node)].append(line)
            ends_by_link[line.link.receiver].add(end)

        def keep(known: dict[str, A], kind: type[A], link: Link | None) -> dict[str, A]:
            kept = {}
            for end, own in ends.items():
                if link and _is_needed(link, own):
                    kept[end] = known.get(end) or kind(link, network, end, now)
                    kept[end].configure(link, network, now)
            return kept

        self.uplinks = keep(self.uplinks, Uplink, network.access.get((node.name, EVERYONE)))
        self.downlinks = keep(self.downlinks, Downlink, network.access.get((EVERYONE, node.name)))
        self.access = [*self.uplinks.values(), *self.downlinks.values()]
        for end, own in ends.items():
            uplink, downlink = self.uplinks.get(end), self.downlinks.get(end)
            for line in own:
                far = network.access.get((EVERYONE, line.link.receiver))
                line.crossing.is_compared = bool(uplink or (far and far.priced))
                line.attach(uplink, downlink, len(ends_by_link[line.link.receiver]) > 1, now)
            if uplink:
                uplink.sharing.members = [line.crossing.up for line in own]
            if downlink:
                downlink.sharing.members = [line.crossing.down for line in own]

    def review(self, now: float) -> list[Slowdown]:
        """Call often. Returns what to tell sources, if a capacity has fallen."""
        slowdowns = []
        for access in self.access:
            back = (self.downlinks if isinstance(access, Uplink) else self.uplinks).get(access.end)
            access.reports_pps = _reports_pps(access, back)
            slowdowns += access.review(now)
        return slowdowns


def _is_needed(access: Link, lines: list[MeasuredLine]) -> bool:
    """What only one link crosses is priced by that link."""
    measured = {line.link.receiver for line in lines if line.link.measures(line.settings)}
    return access.priced and (len(measured) > 1 or access.capacity_pps < math.inf)


def _reports_pps(access: AccessLine, back: AccessLine | None) -> float:
    """For all the lines of an access line. They come by its other direction."""
    if back and back.is_priced:
        return REPORT_SHARE * back.carries_pps
    return max(REPORT_SHARE * access.carries_pps, LEAST_REPORTS)
