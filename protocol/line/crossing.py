"""A line's part in access lines: its own node's two, and its neighbour's, by way of hellos.

As a rule a flow's probes pay the access lines that its link crosses. But a bond may lie across
several providers, and a flow does not know which its packets take. There each line buys its own
way, as one flow whose weight is what the link's flows spend on that line. It then sends what that
buys, and so the link's price settles at that of the access lines which are full.
"""

import math

from protocol.line.access import AccessLine, Downlink, Uplink
from protocol.line.logs import MARKER_PACKETS, Arrival, Feedback
from protocol.line.sharing import Member
from protocol.line.windowed import weight
from protocol.network.priced_link import PricedLink
from protocol.wire.advice import NO_VERDICT, Advice, Verdict
from protocol.wire.curve import MIN_PRICE, Curve
from protocol.wire.packet import Envelope
from protocol.wire.probe import Hop, Probe

LAN_ROUND_TRIP = 0.005  # seconds: Wi-Fi can do it, and few providers can
SPENDING_MEMORY = 0.5  # seconds: longer than the link's own price takes to follow
BID_GAP = 0.04  # seconds, as between a flow's probes while its price moves
BOUGHT_MARKER_PACKETS = 24  # so that markers take 4% of the line, as reports may
BID_RANGE = 1e4  # times its rate, and as far below: a line's demand curve spans so much


class Crossing:
    def __init__(self, number: int) -> None:
        """`number` tells its bids from those of the node's other lines."""
        self.uplink: Uplink | None = None
        self.downlink: Downlink | None = None  # which the line's other direction crosses
        self.up, self.down = Member(), Member()
        self.is_buying = False  # its link crosses other access lines too
        self.is_compared = False  # with other lines, by an access line at either end
        self.advice = Advice()  # the neighbour's latest
        self._number, self._lowest = number, list[Arrival]()
        self._spending, self._spent_at, self._bid_at = 0.0, -math.inf, -math.inf

    def attach(self, uplink: Uplink | None, downlink: Downlink | None, is_buying: bool) -> None:
        self.up = self.up if uplink is self.uplink else Member()
        self.down = self.down if downlink is self.downlink else Member()
        self.uplink, self.downlink, self.is_buying = uplink, downlink, is_buying

    def on_new_route(self) -> None:
        for member in self.up, self.down:
            member.is_near = member.reorders = False

    # Prices

    @property
    def paid_uplink(self) -> PricedLink | None:
        """If the probes that leave on this line are to pay it."""
        return None if self.is_buying else _covering(self.uplink, self.up)

    @property
    def paid_downlink(self) -> PricedLink | None:
        return None if self.is_buying else _covering(self.downlink, self.down)

    def _bought_price(self, access: AccessLine | None, member: Member) -> float:
        priced = _covering(access, member) if self.is_buying else None
        return priced.price if priced else 0.0

    def buy(self, spending: float, rate_pps: float, now: float) -> float:
        """Its link's flows spend so much on it. Returns the rate that it may send."""
        gain = weight(now - self._spent_at, SPENDING_MEMORY)
        self._spending += gain * (spending - self._spending)
        self._spent_at, far = now, self.advice.downlink_price
        if self.is_buying and now >= self._bid_at + BID_GAP:
            self._bid_at = now
            self._bid(_covering(self.uplink, self.up), self._spending, far, rate_pps, now)
        price = self._bought_price(self.uplink, self.up) + far
        return self._spending / price if price else math.inf

    def _bid(
        self, priced: PricedLink | None, spending: float, rest: float, rate_pps: float, now: float
    ) -> None:
        """`rest` is the price of the access line at the other end, if the line buys that too."""
        if priced is None:
            return
        price = max(spending / max(rate_pps, 1), MIN_PRICE * BID_RANGE)
        lowest = price / BID_RANGE
        curve = Curve.sample(lambda p: spending / max(p, lowest), price, lowest, price * BID_RANGE)
        bid = Probe(Envelope(), self._number, rate_pps=rate_pps, time=now, curve=curve)
        bid.established, bid.round_trip = True, SPENDING_MEMORY / 2
        bid.add_hop(Hop(0, rest, 1.0))
        priced.stamp_bid(bid, now)

    # What arrives

    def on_feedback(self, news: Feedback, empty: float, now: float) -> Verdict:
        """A report on the line, whose delay is `empty` with no queue. Returns both ends' word."""
        verdict = self.advice.downlink
        self._lowest = [min(found, key=_delay)] if (found := news.timed + self._lowest) else []
        if news.timed and news.round_trip < LAN_ROUND_TRIP:
            self.up.is_near = self.down.is_near = True
        self.up.reorders |= news.is_reordered
        if self.uplink is None:
            return verdict
        self.uplink.priced.arrived += news.packets * self.is_buying
        self.uplink.on_feedback(self.up, news, empty, verdict.queue, now)
        return verdict.joined(self.uplink.verdict(self.up))

    def on_train(self, rate_pps: float) -> None:
        if self.uplink:
            self.uplink.on_train(self.up, rate_pps)

    def on_marker(self, lost: int, due: float | None, behind: int, arrived: float) -> None:
        """A control packet, before `behind` others, has shown that so many more were lost.

        Below zero, some that had seemed lost have come.
        """
        if downlink := self.downlink:
            self.down.reorders |= lost < 0
            downlink.on_losses(self.down, lost, arrived)
            if due is not None and self.advice.tells_due:
                downlink.on_due(self.down, due, behind, self.advice.uplink_queue, arrived)

    def on_advice(self, advice: Advice, now: float) -> None:
        if downlink := self.downlink:
            if advice.train_pps not in (0, self.advice.train_pps):
                downlink.on_train(self.down, advice.train_pps)
            if advice.lowest_at is not None and advice.lowest_at <= now:
                downlink.sharing.note(self.down, advice.lowest_at, advice.lowest_queue)
            if self.is_buying and advice.tells_due:
                priced, rate_pps = _covering(downlink, self.down), self.down.rate_pps
                self._bid(priced, advice.spending, advice.uplink_price, rate_pps, now)
        self.advice, self.down.is_full = advice, advice.is_full

    # What leaves

    def on_overhead(self, packets: int) -> None:
        """No flow has bought these, so the uplink has less to sell."""
        if uplink := self.paid_uplink:
            uplink.arrived += packets
            uplink.control += packets

    def advise(self, empty: float, train_pps: float) -> Advice:
        """For a hello. The neighbour's few samples may miss a pulse, so it is told the lowest."""
        uplink, downlink, lowest, self._lowest = self.uplink, self.downlink, self._lowest, []
        return Advice(
            downlink.verdict(self.down) if downlink else NO_VERDICT,
            self._bought_price(downlink, self.down),
            tells_due=True,
            is_full=self.up.is_full,
            uplink_queue=uplink.verdict(self.up).queue if uplink else 0.0,
            uplink_price=self._bought_price(uplink, self.up),
            spending=self._spending,
            report_milliseconds=round(1000 * uplink.report_gap(self.up)) if uplink else 0,
            train_pps=train_pps,
            lowest_queue=max(lowest[0].delay - empty, 0) if lowest else 0.0,
            lowest_at=lowest[0].arrived if lowest else None,
        )

    @property
    def marker_packets(self) -> int:
        """Probes take a bond's first line. A downlink that has only others needs samples too."""
        return BOUGHT_MARKER_PACKETS if self.advice.downlink_price else MARKER_PACKETS

    @property
    def report_gap(self) -> float:
        """The least between this end's reports, for the sake of either end's access line."""
        own = self.downlink.report_gap(self.down) if self.downlink else 0.0
        return max(self.advice.report_milliseconds / 1000, own)


def _covering(access: AccessLine | None, member: Member) -> PricedLink | None:
    return access.priced if access and access.is_priced and not member.is_outside else None


def _delay(arrival: Arrival) -> float:
    return arrival.delay
