"""The sending end of repair: it numbers a link's data, keeps it, and sends again what is lost.

A line keeps its order, and the same hello has its report and the far end's receipt. So a packet is
lost if the receipt lacks it although the report has passed its position. That holds for a repair as
for the original, so no timer guesses at a round trip, and no packet is sent twice for one loss.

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
from bisect import bisect_right
from collections import deque
from collections.abc import Iterator
from operator import attrgetter
from typing import NamedTuple

from ofcd.links.line import Line
from protocol.bucket import Bucket
from protocol.line.bond import Bond
from protocol.line.health import State
from protocol.line.logs import REPORT_GAP, Feedback
from protocol.line.windowed import STATUS_MEMORY, weight
from protocol.ranges import Ranges
from protocol.wire import order
from protocol.wire.batch import Batch, count
from protocol.wire.order import MAX_SPAN, NUMBER_AT, Care
from protocol.wire.packet import SIZE, unwrap
from protocol.wire.receipt import TOTALS, Offer, Receipt

CLEAN_AFTER = 20_000  # packets without a loss; keeping more would only cost CPU
LOSS_MEMORY = 2000  # packets: enough to tell 1% from 3%
LOSSY = 0.002  # below this, a call does not suffer, and the link spends nothing in advance
TWO_COPIES = 0.03  # of loss, beyond which one copy would leave more than a thousandth
COPY_GAP = 0.012  # seconds: longer than a burst on Wi-Fi, and two are within a call's patience
COPY_SHARE, IDLE_COPY_SHARE, SAVED_COPIES = 0.15, 0.5, 32  # of the line, if it is full and if not
LULL = 0.015  # seconds after a packet: longer than the gaps in a burst
TRIES = 4.5  # feedback delays, in which a loss of 5% leaves one packet in three million
LEAST_PATIENCE, MOST_PATIENCE = 0.3, 1.5  # seconds: one stalled report; and TCP has long given up
REORDERING = 0.03  # seconds by which a packet may be overtaken, on a line that does that


class _Sent(NamedTuple):
    """Packets with consecutive numbers, as they first left."""

    first: int
    packets: bytes
    line: Line
    position: int  # of the first
    time: float


class Repairer:
    def __init__(self, bond: Bond[Line], epoch: int, now: float) -> None:
        self.is_keeping = False
        self.wanted = dict[int, None]()  # the numbers that wait to be sent again, as an ordered set
        self.packets = self.unrepaired = 0  # sent again or copied, and given up
        self.rate_pps = self.loss_left = 0.0  # smoothed
        self._bond, self._epoch, self._is_agreed = bond, epoch, False
        self._next = self._end = 0  # the second is where the latest receipt ends
        self._given_up = 0  # as the far end counts them
        self._sent, self._missing = list[_Sent](), Ranges()
        self._latest: dict[int, tuple[Line, int]] = {}  # of each that was sent again: its position
        self._copies = deque[tuple[float, int, int]]()  # when, of which, and how many are to go
        self._budget = Bucket(0, SAVED_COPIES, now, SAVED_COPIES)
        self._lost = self._carried = self._clean = 0.0  # of late, and since the last loss
        self._counted = now, 0, 0, 0

    @property
    def is_lossy(self) -> bool:
        return self.is_keeping and self._lost > LOSSY * self._carried

    @property
    def delay(self) -> float:
        """That a repair adds to a packet's."""
        return self._bond.first.round_trip + REPORT_GAP

    def _patience(self, now: float) -> float:
        feedback_delay = max(self._bond.first.estimator.feedback_delay.seconds, self.delay)
        patience = TRIES * feedback_delay + 2 * self._bond.spread(now)
        return min(max(patience, LEAST_PATIENCE), MOST_PATIENCE)

    @property
    def _oldest(self) -> int:
        return self._sent[0].first if self._sent else self._next

    # What leaves

    def on_leaving(self, batch: Batch, line: Line, now: float) -> None:
        """Number new data, whose packets have their `Care`. Call before the line counts it."""
        first, cares = self._next, batch[NUMBER_AT::SIZE]
        if not self.is_keeping:
            if cares[0] != Care.LIGHT:  # those go apart, and need no number
                order.number(batch, first)
                self._next += len(cares)
            return
        order.number(batch, first)
        order.keep(batch)
        for index, care in enumerate(cares) if any(cares) else ():
            if care in (Care.UNORDERED, Care.LIGHT):
                order.let_pass(batch, index)
            if care == Care.LIGHT and self.is_lossy:
                copies = 1 + (self._lost > TWO_COPIES * self._carried)
                self._copies.append((now + COPY_GAP, first + index, copies))
        self._sent.append(_Sent(first, bytes(batch), line, line.sends.sent + 1, now))
        self._next += len(cares)
        if self._next > self._oldest + MAX_SPAN:
            self._forget(self._next - MAX_SPAN + MAX_SPAN // 8)
        if Care.ORDERED in cares:
            self._expect_lull(line, now)

    def _expect_lull(self, line: Line, now: float) -> None:
        if self.is_lossy:
            line.hello_wanted_at = now + LULL

    @property
    def next_copy(self) -> float:
        return self._copies[0][0] if self._copies else math.inf

    def advance(self, now: float) -> None:
        """Have the copies that are due wait for the pacer, as far as the budget allows."""
        while self._copies and self._copies[0][0] <= now:
            _, number, copies = self._copies.popleft()
            if number >= self._oldest and self._budget.take(1, now):
                self.wanted[number] = None
                if copies > 1 and self._budget.tokens > SAVED_COPIES / 2:  # first copies come first
                    self._copies.append((now + COPY_GAP, number, copies - 1))

    def take(self, packets: int, line: Line, now: float) -> Batch:
        """Up to so many of those that are wanted. They are the next that the line counts."""
        batch = Batch()
        for position, number in enumerate([*self.wanted][:packets], line.sends.sent + 1):
            del self.wanted[number]
            sent = self._find(number)
            batch += sent.packets[(at := (number - sent.first) * SIZE) : at + SIZE]
            self._latest[number] = line, position
            if number in self._missing:
                self._expect_lull(line, now)
        self.packets += count(batch)
        line.crossing.on_overhead(count(batch))
        return batch

    def _find(self, number: int) -> _Sent:
        return self._sent[bisect_right(self._sent, number, key=attrgetter("first")) - 1]

    def offer(self, now: float) -> Offer | None:
        """For a hello, until the far end has answered it and awaits nothing."""
        is_settled = self._is_agreed and self._end == self._next and not self._missing
        if is_settled or not self._bond.link.repairs:
            return None
        return Offer(self._epoch, self._oldest, self._patience(now))

    # What comes back

    def on_feedback(self, news: Feedback) -> None:
        kept = 1 - weight(news.packets, LOSS_MEMORY)
        self._lost = kept * self._lost + news.lost
        self._carried = kept * self._carried + news.packets
        self._clean = 0 if news.lost else self._clean + news.packets

    def on_restart(self) -> None:
        """The far end may have forgotten what it has passed on, so none of that may go again."""
        self._is_agreed = self.is_keeping = False
        self._forget(self._next)

    def on_receipt(self, receipt: Receipt, line: Line, now: float) -> None:
        """It came with that line's latest report."""
        shift = unwrap(receipt.first, self._next) - receipt.first
        if receipt.epoch != self._epoch or receipt.end + shift > self._next:
            return
        if self._is_agreed and (more := (receipt.given_up - self._given_up) % TOTALS) < TOTALS // 2:
            self.unrepaired, self._given_up = self.unrepaired + more, receipt.given_up
        elif not self._is_agreed:
            self._is_agreed, self._given_up = True, receipt.given_up
        if receipt.end + shift >= self._end:  # or else a quicker line has brought a later one
            self._end, self._missing = receipt.end + shift, Ranges()
            for start, stop in receipt.missing:
                self._missing.add(start + shift, stop + shift)
        self._forget(receipt.first + shift)
        last = self._next if receipt.is_whole else self._end
        self.wanted |= dict.fromkeys(sorted(self._lost_before(last, line)))

    def _is_lacking(self, number: int) -> bool:
        return number >= self._end or number in self._missing

    def _lost_before(self, last: int, reporter: Line) -> Iterator[int]:
        passed, first, lines = reporter.sends.reported, self._bond.first, self._bond.lines
        if reporter.estimator.delay.reorders:
            passed -= math.ceil(REORDERING * reporter.estimator.delivery.sent_pps)

        def is_due(line: Line, position: int) -> bool:
            if line is reporter:
                return position <= passed
            return line not in lines or (line is not first and line.health.state is not State.UP)

        for number, place in self._latest.items():
            if number < last and self._is_lacking(number) and is_due(*place):
                yield number
        for start, stop in *self._missing, (self._end, last):
            start = max(start, self._oldest)
            while start < stop:
                sent = self._find(start)
                numbers = range(start, start := min(stop, sent.first + len(sent.packets) // SIZE))
                if is_due(sent.line, sent.position):
                    shift = sent.position - sent.first
                    originals = (number for number in numbers if number not in self._latest)
                    yield from (each for each in originals if is_due(sent.line, each + shift))

    # Time

    def review(self, is_full: bool, now: float) -> None:
        """Call after each hello, and at least every `HELLO_GAP`."""
        link, sent = self._bond.link, self._sent
        if sent:
            young = bisect_right(sent, now - self._patience(now), key=attrgetter("time"))
            self._forget(sent[young].first if young < len(sent) else self._next)
        is_needed = self._clean < CLEAN_AFTER or link.bonded
        self.is_keeping = self._is_agreed and link.repairs and is_needed
        share = COPY_SHARE if is_full else IDLE_COPY_SHARE
        self._budget.adjust(share * self._bond.first.rate_pps, SAVED_COPIES, now)
        self._smooth(now)

    def _forget(self, oldest: int) -> None:
        """Packets before that one, but for any that left together with it."""
        done = bisect_right(self._sent, oldest, key=attrgetter("first")) - (oldest < self._next)
        if done > 0:
            del self._sent[:done]
            oldest = self._oldest
            self.wanted = {number: None for number in self.wanted if number >= oldest}
            self._latest = {number: at for number, at in self._latest.items() if number >= oldest}

    def _smooth(self, now: float) -> None:
        then, packets, unrepaired, numbered = self._counted
        if now > then:
            gain = weight(now - then, STATUS_MEMORY)
            self.rate_pps += gain * ((self.packets - packets) / (now - then) - self.rate_pps)
            self.rate_pps *= self.rate_pps > 0.01  # so that a stated capacity is sold exactly again
            left = (self.unrepaired - unrepaired) / max(self._next - numbered, 1)
            self.loss_left += gain * (min(left, 1) - self.loss_left)
            self._counted = now, self.packets, self.unrepaired, self._next
