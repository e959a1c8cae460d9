"""The simulator's flows: a source, and a leg for each of its paths."""

import math
from collections.abc import Iterable

from ofc.lab.fluid import FluidLink
from ofc.lab.line import AccessLink, LineLink
from ofc.lab.scenario import Flow
from protocol.network.model import EVERYONE
from protocol.network.priced_link import PricedLink
from protocol.network.spread import Spread
from protocol.schemes.controller import Controller
from protocol.schemes.groups import Account, Member
from protocol.wire.probe import Probe, Slowdown
from protocol.wire.steering import Route, id_on


class Total:
    """The integral of a rate that changes in steps."""

    def __init__(self) -> None:
        self.rate = self._sum = self._time = 0.0

    def at(self, now: float) -> float:
        return self._sum + self.rate * (now - self._time)

    def set(self, rate: float, now: float) -> None:
        self._sum, self._time, self.rate = self.at(now), now, rate


class Leg:
    def __init__(self, source: "Source", number: int, path: list[FluidLink]) -> None:
        self.source, self.number, self.path = source, number, path
        self.offered = [0.0] * len(path)
        self.sent, self.received, self.lost = Total(), Total(), Total()

    def priced(self, hop: int) -> PricedLink | None:
        """What a probe pays there."""
        if not isinstance(link := self.path[hop], AccessLink):
            return link.priced
        crossing = self.path[hop + (1 if link.priced.link.receiver == EVERYONE else -1)]
        assert isinstance(crossing, LineLink)
        return crossing.paid(link)


class Source:
    """A client, and what its daemon does to its probes and echoes."""

    def __init__(
        self, flow: Flow, number: int, controller: Controller, paths: Iterable[list[FluidLink]]
    ) -> None:
        self.flow, self.number, self.controller = flow, number, controller
        routes = ((place,) if place else () for place in range(len(flow.paths)))
        self.legs: dict[Route, Leg] = {
            route: Leg(self, id_on(route, number), path)
            for route, path in zip(routes, paths, strict=True)
        }
        self.reported = 0.0, 0.0, 0
        self.echoed = self.marked = 0
        self.running, self.alarm = True, math.inf
        self._member: Member | None = None
        self._spread: Spread | None = None

    def join(self, account: Account | None) -> None:
        if account is not (self._member and self._member.account):
            if self._member:
                self._member.leave()
            self._member = Member(account) if account else None

    def probes(self, probe: Probe, now: float) -> list[tuple[Leg, Probe]]:
        """What leaves for that probe of its controller's."""
        if self._member:
            self._member.on_probe(probe, now)
        if len(self.legs) == 1:
            return [(self.legs[()], probe)]
        self._spread = self._spread or Spread(probe)
        probes = self._spread.on_probe(probe, [*self.legs], now)
        return [(self.legs[subflow.route], own) for subflow, own in probes]

    def shares(self) -> list[tuple[Leg, float]]:
        """Of its data."""
        if self._spread is None:
            return [(self.legs[()], 1.0)]
        shares = {subflow.route: subflow.share for subflow in self._spread.carriers}
        return [(leg, shares.get(route, 0.0)) for route, leg in self.legs.items()]

    def hear(self, word: Probe | Slowdown, now: float) -> None:
        spread = self._spread
        if isinstance(word, Slowdown):
            if slowdown := spread.on_slowdown(word) if spread else word:
                self.controller.on_slowdown(slowdown, now)
        elif spread is None or spread.on_echo(word, now):
            if self._member:
                self._member.on_echo(word, now)
            self.controller.on_echo(word, now)

    def totals(self, now: float) -> tuple[float, float, int]:
        """The packets that it has sent, that have arrived, and that were lost."""
        each = [(e.sent.at(now), e.received.at(now), e.lost.at(now)) for e in self.legs.values()]
        sent, received, lost = map(sum, zip(*each, strict=True))
        return sent, received, round(lost)
