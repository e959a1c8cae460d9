"""The sending end of repair: it numbers a link's data, keeps it, and sends again what is lost.

    what is lost                         how that shows
    a packet, or its repair              a later packet arrives
    the last packet before a lull        a hello follows it, and has a position too
    a receipt                            the next one lists the same
    all that is on one line of a bond    that line's report is overdue

That takes a round trip, so a light packet also has copies follow it in advance. Repairs and copies
wait for the pacer and count on the line, as any packet does. The estimator therefore sees the loss
before repair, and the link sells what is left.
"""

import math
from collections import deque
from itertools import islice

from ofcd.links.kept import Kept
from ofcd.links.line import Line
from protocol.bucket import Bucket
from protocol.line.bond import Bond
from protocol.line.health import State
from protocol.line.logs import REPORT_GAP, Feedback
from protocol.line.windowed import Tally, weight
from protocol.wire import order
from protocol.wire.batch import Batch, count
from protocol.wire.order import NUMBER_AT, Care
from protocol.wire.packet import SIZE
from protocol.wire.receipt import TOTALS, Offer, Receipt

CLEAN_AFTER = 20_000  # packets without a loss; keeping more would only cost CPU
LOSS_MEMORY = 2000  # packets: enough to tell 1% from 3%
LOSSY = 0.002  # below this, a call does not suffer, and the link spends nothing in advance
TWO_COPIES = 0.03  # of loss, beyond which one copy would leave more than a thousandth
COPY_GAP = 0.012  # seconds: longer than a burst on Wi-Fi, and two are within a call's patience
COPY_SHARE, IDLE_COPY_SHARE, SAVED_COPIES = 0.15, 0.5, 32  # of the line, if it is full and if not
LIGHT_MARGIN = 1.25  # times what light flows send, which may be less than they want
FULL_BUFFER = 0.06  # seconds of queue, which the link would not keep itself
TRIES = 4.5  # feedback delays, in which a loss of 5% leaves one packet in three million
CUT_WAIT = 0.2  # seconds in which a link that has run into a policer slows down, and has room
LEAST_PATIENCE, MOST_PATIENCE = 0.5, 1.5  # seconds: that wait and two tries; TCP has long given up
REORDERING = 0.03  # seconds by which a packet may be overtaken, on a line that does that


class Repairer:
    def __init__(self, bond: Bond[Line], epoch: int, now: float) -> None:
        self.is_keeping = False
        self.wanted = dict[int, None]()  # the numbers that wait to be sent again, as an ordered set
        self.sent, self.given_up, self._numbered, self._light = (Tally(now) for _ in range(4))
        self._bond, self._epoch, self._kept = bond, epoch, Kept()
        self._told: int | None = None  # the far end's count of packets given up, once it answers
        self._copies = deque[tuple[float, int, int]]()  # when, of which, and how many are to go
        self._budget = Bucket(0, SAVED_COPIES, now, SAVED_COPIES)
        self._lost = self._carried = self._clean = 0.0  # of late, and since the last loss

    @property
    def is_lossy(self) -> bool:
        return self.is_keeping and self._lost > LOSSY * self._carried

    @property
    def _copies_each(self) -> int:
        return self.is_lossy * (1 + (self._lost > TWO_COPIES * self._carried))

    @property
    def loss_left(self) -> float:
        return min(self.given_up.rate_pps / max(self._numbered.rate_pps, 1), 1)

    @property
    def delay(self) -> float:
        """That a repair adds to a packet's."""
        return self._bond.first.round_trip + REPORT_GAP

    def _patience(self, now: float) -> float:
        feedback_delay = max(self._bond.first.estimator.feedback_delay.seconds, self.delay)
        patience = TRIES * feedback_delay + 2 * self._bond.spread(now)
        return min(max(patience, LEAST_PATIENCE), MOST_PATIENCE)

    # What leaves

    def on_leaving(self, batch: Batch, line: Line, now: float) -> None:
        """Number new data, whose packets have their `Care`. Call before the line counts it."""
        first, cares = self._kept.next, batch[NUMBER_AT::SIZE]
        if not self.is_keeping:
            if cares[0] != Care.LIGHT:  # on a bond those go apart, and need no number
                order.number(batch, first)
                self._kept.skip(len(cares))
            return
        order.number(batch, first)
        order.keep(batch)
        for index, care in enumerate(cares) if any(cares) else ():
            if care in (Care.UNORDERED, Care.LIGHT):
                order.let_pass(batch, index)
            if care == Care.LIGHT and (copies := self._copies_each):
                self._copies.append((now + COPY_GAP, first + index, copies))
        self._kept.add(batch, line, now)
        self._numbered.packets += len(cares)
        self._light.packets += cares.count(Care.LIGHT)
        if Care.ORDERED in cares and self.is_lossy:
            line.expect_lull(now)

    @property
    def next_copy(self) -> float:
        return self._copies[0][0] if self._copies else math.inf

    def advance(self, now: float) -> None:
        """Call before `take`. Copies that are due are wanted, as far as the budget allows."""
        while self._copies and self._copies[0][0] <= now:
            _, number, copies = self._copies.popleft()
            if number >= self._kept.oldest and self._budget.take(1, now):
                self.wanted[number] = None
                if copies > 1 and self._budget.tokens > SAVED_COPIES / 2:  # first copies come first
                    self._copies.append((now + COPY_GAP, number, copies - 1))
        if self.wanted and min(self.wanted) < (oldest := self._kept.oldest):
            self.wanted = {number: None for number in self.wanted if number >= oldest}

    def take(self, packets: int, line: Line, now: float) -> Batch:
        """Up to so many of those that are wanted. They are the next that the line counts."""
        batch = Batch()
        for position, number in enumerate([*islice(self.wanted, packets)], line.sends.sent + 1):
            del self.wanted[number]
            batch += self._kept.resend(number, line, position)
            if number in self._kept.missing:
                line.expect_lull(now)
        self.sent.packets += count(batch)
        line.crossing.on_overhead(count(batch))
        return batch

    def offer(self, now: float) -> Offer | None:
        """For a hello, until the far end has answered it and awaits nothing."""
        if not self._bond.link.repairs or (self._told is not None and self._kept.is_settled):
            return None
        return Offer(self._epoch, self._kept.oldest, self._patience(now))

    # What comes back

    def on_feedback(self, news: Feedback) -> None:
        kept = 1 - weight(news.packets, LOSS_MEMORY)
        self._lost = kept * self._lost + news.lost
        self._carried = kept * self._carried + news.packets
        self._clean = 0 if news.lost else self._clean + news.packets

    def on_restart(self) -> None:
        """The far end may have forgotten what it has passed on, so none of that may go again."""
        self._told, self.is_keeping = None, False
        self._kept.clear()

    def on_receipt(self, receipt: Receipt, reporter: Line) -> None:
        """It came with that line's latest report."""
        if receipt.epoch != self._epoch:
            return
        told = receipt.given_up if self._told is None else self._told
        if (more := (receipt.given_up - told) % TOTALS) < TOTALS // 2:
            self.given_up.packets, self._told = self.given_up.packets + more, receipt.given_up
        estimator, first, lines = reporter.estimator, self._bond.first, self._bond.lines
        wait = max(REORDERING * estimator.delay.reorders, CUT_WAIT * reporter.is_over_limit)
        passed = reporter.sends.reported - math.ceil(wait * estimator.delivery.sent_pps)

        def is_due(line: Line, position: int) -> bool:
            if line is reporter:
                return position <= passed
            return line not in lines or (line is not first and line.health.state is not State.UP)

        self._kept.on_receipt(receipt)
        self.wanted |= dict.fromkeys(sorted(self._kept.lost(is_due)))

    def review(self, is_full: bool, now: float) -> None:
        """Call after each hello, and at least every `HELLO_GAP`."""
        link = self._bond.link
        is_needed = link.bonded or (self._clean < CLEAN_AFTER and not self._bond.first.stream)
        self.is_keeping = self._told is not None and link.repairs and is_needed
        if self._kept.oldest < self._kept.next:
            self._kept.expire(now - self._patience(now))
        if self.is_keeping or self.sent.rate_pps:
            rate_pps = self._copy_pps(is_full)
            self._budget.adjust(rate_pps, SAVED_COPIES if rate_pps else 0, now)
            for tally in self.sent, self.given_up, self._numbered, self._light:
                tally.smooth(now)
            light = self._light.rate_pps / (self._numbered.rate_pps or 1)
            for line in self._bond.lines:
                line.estimator.copies = self._copies_each * light * (line is self._bond.first)

    def _copy_pps(self, is_full: bool) -> float:
        line, delay = self._bond.first, self._bond.first.estimator.delay
        # Copies would only feed a full buffer. If TCP keeps it so, the base soon has it in it.
        if delay.whole + delay.base > delay.empty + FULL_BUFFER:
            return 0.0
        room_pps = max(line.rate_pps - LIGHT_MARGIN * self._light.rate_pps, 0)
        return min((COPY_SHARE if is_full else IDLE_COPY_SHARE) * line.rate_pps, room_pps)

    @property
    def spent_pps(self) -> float:
        """What the link is not to sell. It comes out of bulk, and does not slow a call."""
        return min(self.sent.rate_pps, max(self._numbered.rate_pps - self._light.rate_pps, 0))
