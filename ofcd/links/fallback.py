"""The calling end of a line whose far end has a `tcp_port`: when to use TCP, and when to go back.

The line stays the same line, with the same keys and counts. Only its way out changes, and the far
end follows that as it follows a caller that has moved.
"""

import math

from protocol.line.health import State
from protocol.units import Stream

REDIAL = 4.0  # seconds for a new connection to work; one that hangs gives no sign of it
LOOK_GAP = 2.5  # seconds between tries of UDP
# Tries in a row that must be answered. If UDP fails again soon, it takes twice as many next time.
FIRST_PROOF, MOST_PROOF, SOON = 2, 8, 60.0


class Fallback:
    def __init__(self) -> None:
        self.stream: Stream | None = None  # None is UDP
        self._dialled = self._looked = self._returned = -math.inf
        self._serial, self._proof, self._answers, self._is_awaited = 0, FIRST_PROOF, 0, False

    def review(self, state: State, now: float) -> None:
        """Call every `HELLO_GAP`."""
        if state in (State.DOWN, State.DEAF) and now >= self._dialled + REDIAL:
            if self.stream is None:
                is_soon = now < self._returned + SOON
                self._proof = min(2 * self._proof, MOST_PROOF) if is_soon else FIRST_PROOF
            self._serial += 1
            self.stream, self._dialled, self._answers = Stream(self._serial), now, 0

    def wants_look(self, now: float) -> bool:
        """Whether to try UDP now."""
        if self.stream is None or now < self._looked + LOOK_GAP:
            return False
        if self._is_awaited:  # the last try has had no answer
            self._answers = 0
        self._looked, self._is_awaited = now, True
        return True

    def on_answer(self, now: float) -> None:
        self._answers, self._is_awaited = self._answers + self._is_awaited, False
        if self.stream and self._answers >= self._proof:
            self.leave(now)

    def leave(self, now: float) -> None:
        """UDP gets a moment to be reported, as the line may still count as failed."""
        self.stream, self._returned, self._dialled = None, now, now - REDIAL / 2
