"""Taking each counter once, though they come out of order."""

WINDOW = 8192
_MASK = (1 << WINDOW) - 1


class ReplayWindow:
    def __init__(self) -> None:
        self.highest = self._seen = 0

    def take(self, counter: int) -> bool:
        """Whether it is new. Call only once its packet is known to be authentic."""
        behind = self.highest - counter
        if behind < 0:
            self.advance(counter, 1)
        elif behind >= WINDOW or self._seen >> behind & 1:
            return False
        else:
            self._seen |= 1 << behind
        return True

    def advance(self, first: int, counters: int) -> None:
        """Take consecutive counters, all above the highest."""
        last = first + counters - 1
        self._seen = (self._seen << min(last - self.highest, WINDOW) | (1 << counters) - 1) & _MASK
        self.highest = last
