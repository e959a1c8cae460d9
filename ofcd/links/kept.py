"""The packets that a link keeps for repair, and which of them are lost.

A line keeps its order, and the same hello has its report and the far end's receipt. So a packet is
lost if the receipt lacks it although the report has passed its position. That holds for a repair as
for the original, so no timer guesses at a round trip, and one loss has one repair.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import NamedTuple

from ofcd.links.line import Line
from protocol.ranges import Ranges
from protocol.wire.batch import Batch, count
from protocol.wire.order import MAX_SPAN
from protocol.wire.packet import SIZE, unwrap
from protocol.wire.receipt import Receipt


class _Sent(NamedTuple):
    """Packets with consecutive numbers, as they first left."""

    first: int
    packets: bytes
    line: Line
    position: int  # of the first
    time: float


class Kept:
    def __init__(self) -> None:
        self.next = self._end = 0  # the second is where the latest receipt ends
        self._sent, self.missing, self._is_whole = list[_Sent](), Ranges(), True
        self._again: dict[int, tuple[Line, int]] = {}  # by number: the latest line and position

    @property
    def oldest(self) -> int:
        return self._sent[0].first if self._sent else self.next

    @property
    def is_settled(self) -> bool:
        """The far end awaits nothing."""
        return self._end == self.next and not self.missing

    def add(self, batch: Batch, line: Line, now: float) -> None:
        """They are numbered from `next`, and are the next that the line counts."""
        self._sent.append(_Sent(self.next, bytes(batch), line, line.sends.sent + 1, now))
        self.next += count(batch)
        if self.next > self.oldest + MAX_SPAN:
            self._forget(self.next - MAX_SPAN * 7 // 8)

    def skip(self, packets: int) -> None:
        """So many have been numbered, and are not kept."""
        self.next += packets
        self.clear()

    def resend(self, number: int, line: Line, position: int) -> bytes:
        sent, self._again[number] = self._find(number), (line, position)
        return sent.packets[(at := (number - sent.first) * SIZE) : at + SIZE]

    def _find(self, number: int) -> _Sent:
        return self._sent[bisect_right(self._sent, number, key=attrgetter("first")) - 1]

    def on_receipt(self, receipt: Receipt) -> None:
        shift = unwrap(receipt.first, self.next) - receipt.first
        if self._end <= receipt.end + shift <= self.next:  # a quicker line may have brought a later
            self._end, self._is_whole = receipt.end + shift, receipt.is_whole
            self.missing = Ranges()
            for start, stop in receipt.missing:
                self.missing.add(start + shift, stop + shift)
            self._forget(receipt.first + shift)

    def lost(self, is_due: Callable[[Line, int], bool]) -> Iterator[int]:
        """Those that the far end lacks, though a packet at their position `is_due` by now."""
        last = self.next if self._is_whole else self._end
        for number, place in self._again.items():
            if (number in self.missing or self._end <= number < last) and is_due(*place):
                yield number
        for start, stop in *self.missing, (self._end, last):
            start = max(start, self.oldest)
            while start < stop:
                sent = self._find(start)
                end, shift = sent.first + len(sent.packets) // SIZE, sent.position - sent.first
                for number in range(start, min(stop, end)):
                    if not is_due(sent.line, number + shift):
                        break
                    if number not in self._again:
                        yield number
                start = end

    def expire(self, time: float) -> None:
        """Forget those that first left before then."""
        young = bisect_right(self._sent, time, key=attrgetter("time"))
        self._forget(self._sent[young].first if young < len(self._sent) else self.next)

    def clear(self) -> None:
        self._sent, self._again = [], {}

    def _forget(self, oldest: int) -> None:
        """Packets before that one, but for any that left together with it."""
        done = bisect_right(self._sent, oldest, key=attrgetter("first")) - (oldest < self.next)
        if done > 0:
            del self._sent[:done]
            oldest = self.oldest
            self._again = {number: at for number, at in self._again.items() if number >= oldest}
