"""Groups: budgets that flows spend together. A daemon keeps those of its own clients.

A `log` flow of weight w spends w at any price, and so does a top group. It has a rate of exchange
e: a member whose path price is q is told the price e q, and takes the rate x(e q) that its curve
gives for that. A child group is a `log` member, whose own budget is then its weight / e. The rate
of exchange is the one at which the members' spending, the sum of q x, comes to the budget. So what
one cannot use lowers e, and goes to the others.

A `max_rate` puts a floor under e. What the group then cannot spend becomes a toll on each packet,
as if the limit were a link, so that members on cheap paths do not take it all.

Links know nothing of this, but they need true curves. If every price rose by some factor, members
would get what a budget smaller by that factor buys now. So each group tabulates its spending
against e, and a member's curve for the links is read from those tables.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network

from protocol.schemes.roots import falling_root
from protocol.wire.curve import MAX_PRICE, MIN_PRICE, MIN_RATE_PPS, Curve
from protocol.wire.probe import Probe, Quote

MINIMUMS_YIELD = 1000.0  # times the price that brings a flow to its minimum, that shrinks too
FREE = 1e-9  # of the dearest member's price: what a path with no price counts as
CHANGE, MAX_ROUNDS = 0.004, 6
OFFER_MARGIN, OFFER_SLACK_PPS, HEADROOM = 1.02, 2.0, 1.01
REST = 0.001  # seconds for each member between tabulations, which bounds the CPU that they take


@dataclass(frozen=True)
class Group:
    name: str
    weight: float = 1.0
    parent: str | None = None
    max_rate_pps: float = math.inf
    users: tuple[str, ...] = ()
    clients: tuple[IPv4Network | IPv6Network, ...] = ()


def _differs(one: float, other: float) -> bool:
    return abs(one - other) > CHANGE * one


def _demand(curve: Curve, most_pps: float, price: float) -> float:
    rate, yields_at = curve.at(price), MINIMUMS_YIELD * curve.prices[-1]
    return min(rate * yields_at / price if price > yields_at else rate, most_pps)


class Account:
    """A group at one node. Its tables are curves whose "prices" are rates of exchange."""

    rate: Curve
    _spending: Curve  # at the links
    _outlay: Curve  # that, and the tolls of the groups above
    _exchanges: Curve  # the inverse of that

    def __init__(self, group: Group, parent: "Account | None", unit_pps: float) -> None:
        # From the top, and ending with itself.
        self.ancestors: tuple[Account, ...] = (*parent.ancestors, self) if parent else (self,)
        self.members: dict[Member, None] = {}
        self.booked_pps = self.toll = 0.0
        self.exchange = 1.0
        self.is_busy = False
        # Only a top group uses these.
        self.version, self.free_price, self._rested = 0, 1.0, -math.inf
        self.configure(group, unit_pps)

    def configure(self, group: Group, unit_pps: float) -> None:
        """Call for a parent first, and then for each of its children."""
        self.group, self.budget, self.is_stale = group, group.weight * unit_pps, True
        self._children: list[Account] = []
        for parent in self.ancestors[-2:-1]:
            parent._children.append(self)

    def _tree(self) -> Iterator["Account"]:
        yield self
        for child in self._children:
            yield from child._tree()

    def refresh(self, now: float) -> None:
        """At a top group: tabulate again, if anything has changed."""
        if not self.is_stale or now < self._rested:
            return
        members = [member for each in self._tree() for member in each.members if member.curve]
        dearest = max((member.price for member in members), default=0.0)
        self.free_price = FREE * (dearest or self.budget)
        for _ in range(MAX_ROUNDS):
            self._tabulate(0.0, self.free_price)
            if not (moved := self.is_busy and self._settle(self.budget)):
                break
        for member in members:
            member.base_price = max(member.price, self.free_price)
        self.is_stale, self.version = moved, self.version + 1
        self._rested = now + REST * len({(member.curve, member.price) for member in members})

    def _tabulate(self, outer_toll: float, free_price: float) -> None:
        self.tolls = outer_toll + self.toll
        for child in self._children:
            child._tabulate(self.tolls, free_price)
        children = [child for child in self._children if child.is_busy]
        bids = Counter(
            (member.curve, member.most_pps, max(member.price, free_price))
            for member in self.members
            if member.curve
        )
        self.is_busy = bool(bids or children)
        if not self.is_busy:
            return
        lows = [curve.prices[0] / (price + self.tolls) for curve, _, price in bids]
        lows += [child.budget / child._outlay.rates_pps[0] for child in children]
        highs = [MINIMUMS_YIELD**2 * c.prices[-1] / (price + self.tolls) for c, _, price in bids]
        highs += [child.budget / child._outlay.rates_pps[-1] for child in children]

        def take(exchange: float) -> tuple[float, float]:
            """The members' rate, and their spending at the links."""
            rate = spent = 0.0
            for (curve, most_pps, price), number in bids.items():
                own = number * _demand(curve, most_pps, exchange * (price + self.tolls))
                rate, spent = rate + own, spent + own * price
            for child in children:
                inner = child.exchange_for(child.budget / exchange)
                rate, spent = rate + child.rate.at(inner), spent + child._spending.at(inner)
            return rate, spent

        points = Curve.points(self.exchange, min(lows), max(highs))
        rates, spendings = zip(*map(take, points), strict=True)
        self._has_floor = rates[0] > (most := self.group.max_rate_pps)
        if self._has_floor:

            def excess(exchange: float) -> float:
                return math.log(take(exchange)[0] / most)

            guess = Curve(rates[::-1], points[::-1]).at(most)
            floor = falling_root(excess, guess, excess(guess), points[0], points[-1])
            at_floor, rows = (floor, *take(floor)), zip(points, rates, spendings, strict=True)
            points, rates, spendings = zip(*(max(row, at_floor) for row in rows), strict=True)
        outlays = tuple(s + outer_toll * r for s, r in zip(spendings, rates, strict=True))
        self.rate, self._spending = Curve(points, rates), Curve(points, spendings)
        self._outlay, self._exchanges = Curve(points, outlays), Curve(outlays[::-1], points[::-1])

    def exchange_for(self, budget: float) -> float:
        return self._exchanges.at(budget)

    def budget_for(self, exchange: float) -> float:
        return self._outlay.at(exchange)

    def _settle(self, budget: float) -> bool:
        """Returns whether the answer is too far from the middle of the tables to be exact."""
        exchange, rate = self.exchange_for(budget), self.rate.rates_pps[0]
        toll = max(budget - self._outlay.rates_pps[0], 0) / rate if self._has_floor else 0.0
        moved = _differs(exchange, self.exchange) or abs(toll - self.toll) > CHANGE * budget / rate
        self.exchange, self.toll = exchange, toll
        busy = (child for child in self._children if child.is_busy)
        return any([moved, *(child._settle(child.budget / exchange) for child in busy)])


def open_accounts(
    groups: Mapping[str, Group], unit_pps: float, before: Mapping[str, Account] | None = None
) -> dict[str, Account]:
    """A group that keeps its place keeps its account from `before`, and its flows their rates."""
    accounts, before = dict[str, Account](), before or {}

    def account(name: str) -> Account:
        if name not in accounts:
            group, known = groups[name], before.get(name)
            parent = account(group.parent) if group.parent else None
            if known and known.ancestors[:-1] == (parent.ancestors if parent else ()):
                known.configure(group, unit_pps)
            else:
                known = Account(group, parent, unit_pps)
            accounts[name] = known
        return accounts[name]

    return {name: account(name) for name in groups}


class Member:
    """A flow in a group. Its probes and echoes pass through here, and are rewritten."""

    def __init__(self, account: Account, price: float = 0.0) -> None:
        self.account, self._top = account, account.ancestors[0]
        self.curve: Curve | None = None
        self.price, self.base_price = price, 0.0  # its path's: now, and when last tabulated
        self.most_pps, self._allowed_pps = math.inf, 0.0
        self._bid: tuple[int, Curve] | None = None
        account.members[self] = None

    def leave(self) -> None:
        self._book(0.0)
        del self.account.members[self]
        self._top.is_stale = True

    def _book(self, rate_pps: float) -> None:
        for account in self.account.ancestors:
            account.booked_pps += rate_pps - self._allowed_pps
        self._allowed_pps = rate_pps

    def on_probe(self, probe: Probe, now: float) -> None:
        top, most_pps = self._top, OFFER_MARGIN * probe.offered_pps + OFFER_SLACK_PPS
        if probe.curve is not self.curve or _differs(most_pps, self.most_pps):
            self.curve, self.most_pps, top.is_stale = probe.curve, most_pps, True
        top.refresh(now)
        if not (self.curve and self.base_price and self.account.is_busy):
            probe.curve = None  # it has to wait for the tables
            return
        if self._bid is None or self._bid[0] != top.version:
            self._bid = top.version, self._curve_for_links(self.curve)
        probe.curve = self._bid[1]
        probe.min_rate_pps = probe.min_rate_pps and min(
            probe.min_rate_pps, probe.curve.at(self.price)
        )

    def _exchanges(self, price: float) -> Iterator[tuple[Account, float]]:
        """From the top down, if all prices moved with this member's."""
        exchange = price / self.base_price
        for account in self.account.ancestors:
            yield account, (exchange := account.exchange_for(account.budget / exchange))

    def _inner_price(self, price: float) -> float:
        *_, (account, exchange) = self._exchanges(max(price, self._top.free_price))
        return exchange * (self.base_price + account.tolls)

    def _outer_price(self, inner_price: float) -> float:
        exchange = inner_price / (self.base_price + self.account.tolls)
        for account in reversed(self.account.ancestors):
            exchange = account.budget / account.budget_for(exchange)
        return exchange * self.base_price

    def _curve_for_links(self, curve: Curve) -> Curve:
        def demand(price: float) -> float:
            return _demand(curve, math.inf, self._inner_price(price))

        lowest = self._outer_price(curve.prices[0])
        highest = self._top.budget / (1000 * MIN_RATE_PPS)
        return Curve.sample(demand, self.price, lowest, highest)

    def on_echo(self, echo: Probe | Quote, now: float) -> None:
        """Give the source the price to act on, and the most that it may send."""
        if _differs(echo.price, self.price):
            self.price, self._top.is_stale = echo.price, True
        self._top.refresh(now)
        allowed, price = 0.0, echo.price
        if self.curve and self.base_price and self.account.is_busy:
            echo.price = min(max(self._inner_price(price), MIN_PRICE), MAX_PRICE)
            allowed = _demand(self.curve, self.most_pps, echo.price)
            # It speeds up only into room that others have left, or opening flows would pay.
            for account, exchange in self._exchanges(max(price, self._top.free_price)):
                room = HEADROOM * account.rate.at(exchange) - account.booked_pps
                allowed = min(allowed, self._allowed_pps + max(room, 0))
        echo.granted_pps = min(echo.granted_pps, allowed)
        self._book(echo.granted_pps)
