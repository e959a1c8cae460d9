"""Whether a line works, and how often its ends greet each other to find that out.

    state     the far end is heard   what is sent to it is reported
    NEW       not yet                not yet
    UP        yes                    yes
    STALLED   yes                    late
    DEAF      yes                    no
    DOWN      no                     no

Only a line that is UP is given data while its link has another. Routes avoid a link only when all
of its lines are DOWN; a neighbour that does not hear this node says so itself.

Hellos cost money on a metered line, and a fault costs nothing while there is no traffic. So a line
greets at one of three paces. An idle end tells the other that it will wait longer, and slows down
only once the other has said the same. A missed hello puts it back to the busy pace, so a line is
never called down for the loss of one packet.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

HELLO_GAP = 0.25  # seconds; earlier releases expect it
TIMEOUT = 1.25  # seconds, or five hellos: random loss of 5% takes so many once in ten days
START = 5.0  # seconds for which a line that is new, or newly down, stays busy to find its far end
CALL_GAP = 1.0  # seconds, on an idle line that is down; a far end that hears us needs one in time


class Pace(NamedTuple):
    gap: float  # seconds between hellos
    timeout: float  # seconds of silence that end it


BUSY = Pace(HELLO_GAP, TIMEOUT)
IDLE = Pace(2.0, 2.5)  # 12 MB a day
ASLEEP = Pace(25.0, 75.0)  # on standby: within a NAT's memory, and 110 MB a month


class State(Enum):
    NEW, UP, STALLED, DEAF, DOWN = auto(), auto(), auto(), auto(), auto()


class Event(Enum):
    HEARD = auto()  # a control packet has come
    SILENT = auto()  # none has, for the pace's timeout
    REPORTED = auto()  # no report is overdue
    OVERDUE = auto()  # one is
    UNREPORTED = auto()  # one has been for `TIMEOUT`


TRANSITIONS = {
    State.NEW: {Event.HEARD: State.UP, Event.SILENT: State.DOWN},
    State.UP: {Event.OVERDUE: State.STALLED, Event.SILENT: State.DOWN},
    State.STALLED: {
        Event.REPORTED: State.UP,
        Event.UNREPORTED: State.DEAF,
        Event.SILENT: State.DOWN,
    },
    State.DEAF: {Event.REPORTED: State.UP, Event.SILENT: State.DOWN},
    State.DOWN: {Event.HEARD: State.DEAF},
}
# For how long a report may be overdue in each state.
_PATIENCE = {State.NEW: math.inf, State.UP: 0.0, State.STALLED: TIMEOUT, State.DEAF: math.inf}


class Health:
    def __init__(self, now: float) -> None:
        self.state, self.pace = State.NEW, BUSY
        self.is_heard = False
        self.far_end_waits = False  # for hellos at the idle pace
        self.round_trip = 0.0  # which the far end needs to answer a wake
        self.woken = self._since = now  # the second is when the silence began
        self._needed_until, self._has_answered = now + START, False  # since it was woken

    def _on(self, event: Event) -> None:
        self.state = TRANSITIONS[self.state].get(event, self.state)
        self.is_heard = self.state not in (State.NEW, State.DOWN)

    def on_heard(self, now: float) -> None:
        self._since, self._has_answered = max(self._since, now), True
        if not self.is_heard:
            self._on(Event.HEARD)

    def need(self, now: float) -> None:
        """There is traffic, so keep to the busy pace for a while."""
        self._needed_until = max(self._needed_until, now + TIMEOUT)
        self._quicken(BUSY, now)

    def _quicken(self, pace: Pace, now: float) -> None:
        if pace < self.pace:
            self.woken, self._since, self._has_answered = now, now + self.round_trip, False
        self.pace = pace

    def advance(self, may_sleep: bool, overdue_at: float, now: float) -> None:
        """Call after each report, at `deadline`, and every `HELLO_GAP`."""
        if now >= self._needed_until and (self._has_answered or not self.is_heard):
            self._quicken(ASLEEP if may_sleep else IDLE, now)
        if now >= self._since + self.pace.timeout:
            if self.pace is IDLE and self.is_heard:
                self.need(now)
            else:
                if self.is_heard and self.pace is BUSY:  # its daemon may only be restarting
                    self._needed_until = now + START
                self._on(Event.SILENT)
        self._on(Event.OVERDUE if now >= overdue_at else Event.REPORTED)
        if now >= overdue_at + TIMEOUT:
            self._on(Event.UNREPORTED)

    def deadline(self, overdue_at: float) -> float:
        """When the state will change, if nothing arrives."""
        if self.state is State.DOWN:
            return math.inf
        return min(self._since + self.pace.timeout, overdue_at + _PATIENCE[self.state])

    def is_in_doubt(self, now: float) -> bool:
        """Whether it is silent, or half way there."""
        is_late = self.pace is not IDLE and now >= self._since + self.pace.timeout / 2
        return is_late or not self.is_heard

    @property
    def hello_gap(self) -> float:
        if self.pace is IDLE and not (self.is_heard and self.far_end_waits):
            return HELLO_GAP if self.is_heard else CALL_GAP
        return self.pace.gap
