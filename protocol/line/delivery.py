"""The rate at which a line's latest packets left, and the rate at which they arrived."""

from collections import deque

from protocol.line.logs import RESOLUTION, Arrival, Feedback

# A rate is measured over at least so much, so that it is off by no more than about a twentieth:
# arrivals are timed to a few milliseconds, and counted in whole packets.
SPAN_SECONDS, SPAN_PACKETS = 0.08, 16
MAX_SPAN = 1000  # reports, from a neighbour whose clock stands still


class Delivery:
    def __init__(self) -> None:
        self.sent_pps = self.delivered_pps = 0.0  # both are zero until there are enough packets
        self._span, self._lost = deque[tuple[Arrival, int]](maxlen=MAX_SPAN), 0

    def update(self, news: Feedback) -> None:
        span, last = self._span, news.arrivals[-1]
        self._lost += news.lost
        span.append((last, self._lost))

        def is_enough(first: Arrival) -> bool:
            packets, seconds = last.position - first.position, last.arrived - first.arrived
            return packets >= SPAN_PACKETS and seconds >= SPAN_SECONDS

        while len(span) > 1 and is_enough(span[1][0]):
            span.popleft()
        first, lost_before = span[0]
        if is_enough(first):
            packets, lost = last.position - first.position, self._lost - lost_before
            self.sent_pps = packets / max(last.sent - first.sent, RESOLUTION)
            self.delivered_pps = max(packets - lost, 1) / (last.arrived - first.arrived)
