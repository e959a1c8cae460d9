"""Telling the queue that lines share from the queues that are their own.

A queue in an access line shows on every line that crosses it. So the least of their queues is the
access line's, and whatever a line has above that is its own. But the lines are not heard from at
the same moments, and two queues of their own also have a least. So it is done in two steps:

1. Slowly, the lines are compared in slots of time. One whose queue stays while another's falls has
   a queue of its own. Every full line empties itself now and then, so that soon shows.
2. The rest are **witnesses**, and each sample of theirs is at once a sample of the shared queue.
   If every line has a queue of its own, there is no witness, and nothing is shared.

A line on the node's own LAN has no queue while the others do. It is put **outside** once two others
have long agreed on a queue that it lacks, or at once if its round trip is that of a LAN.

Loss is treated alike. A line that loses packets while another does not has losses of its own.
"""

import math
from collections import defaultdict
from typing import NamedTuple

from protocol.line.delay import BASE_MEMORY, EMPTY_MEMORY
from protocol.line.windowed import WindowedMax, WindowedMin, weight

SLOT = 0.1  # seconds, which a line with any traffic has a sample in
LAG = 7  # slots, by when a report and then a hello have brought every sample of one
BUSY_FOR = 1.0  # seconds that a line is counted on, after three slots in a row had its samples
# What one pulse has shown holds until the next is overdue. It holds longer for being shown again,
# as two lines that happen to pulse together show nothing.
MEMORY, REPEATS, LONGEST_MEMORY = 3.0, 2, 8.0  # seconds; times how long it has held; seconds
LARGE = 0.15  # of a queue: a line's own that was less than this does not explain it
STEEPEST = 0.25  # seconds a second, by which a queue may fall unseen between a line's packets
OUTSIDE_FOR = 5.0  # seconds, or two of its own pulses
RECENT, SILENT = 0.25, 0.15  # seconds: a witness's word is of use; another line speaks for it

LOSS_MEMORY = 0.5  # seconds
MANY_LOST, FAIR_LOSS = 6, 0.2  # packets; and of their share, which a full buffer takes from all
LOSSY_FOR = 10.0  # seconds, in which a cautious link meets its limit again

Sample = tuple[float, float]  # a time, and a queue in seconds


class Member:
    """A line, as the access line that it crosses knows it. Its times are those of the samples."""

    def __init__(self) -> None:
        self.is_near = self.is_outside = self.is_witness = False
        self.is_full = False  # by its own estimate
        self.packets, self.rate_pps = 0, 0.0
        self.floor = 0.0  # its least queue in the three slots that were last compared
        # The shared queue that its base delay may have in it, and the far end's access line's.
        self.hidden, self.hiddens, self.far, self.fars = 0.0, WindowedMin(), 0.0, WindowedMax()
        self.own, self.own_since, self.own_until = 0.0, 0.0, -math.inf
        self.busy_at = self.queued_since = self.queued_at = self.outside_until = -math.inf
        self.lost, self.lost_at, self.lossy_until = 0.0, 0.0, -math.inf

    def has_queue(self, time: float) -> bool:
        return time < self.queued_at + MEMORY

    def on_slot(self, time: float, floor: float, is_queued: bool) -> None:
        self.busy_at, self.floor = time, floor
        if is_queued:
            self.queued_since = self.queued_since if self.has_queue(time) else time
            self.queued_at = time

    def compare(self, least: float, tolerance: float, time: float) -> None:
        """Another line's queue was so short in the middle of this one's `floor`."""
        own = self.floor - least - self.far - STEEPEST / max(self.rate_pps, 1)
        if own > max(tolerance, LARGE * self.floor):
            self.own, self.own_since = own, self.own_since if time < self.own_until else time
            self.own_until = time + min(MEMORY + REPEATS * (time - self.own_since), LONGEST_MEMORY)
        elif self.own < LARGE * self.floor:
            self.own_until = -math.inf

    def lost_of_late(self, now: float) -> float:
        return self.lost * (1 - weight(max(now - self.lost_at, 0), LOSS_MEMORY))


class _Word(NamedTuple):
    """A witness's latest."""

    member: Member
    time: float
    shared: float
    queue: float  # as it was measured


class Sharing:
    def __init__(self) -> None:
        self.members, self.witnesses, self.busy = list[Member](), list[Member](), 0
        self._slots = defaultdict[int, dict[Member, float]](dict)  # each line's least queue
        self._compared, self._voters = -math.inf, list[Member]()
        self._words: list[_Word] = []  # of the last two witnesses to speak, the latest first
        self._shares_loss = False

    def note(self, member: Member, time: float, queue: float) -> None:
        """Keep a sample for the comparison."""
        if self._compared <= (number := time // SLOT):
            slot = self._slots[int(number)]
            slot[member] = min(queue + member.hidden, slot.get(member, math.inf))

    def add(
        self, member: Member, samples: list[Sample], far: float, tolerance: float
    ) -> list[Sample]:
        """Take a line's samples, and return what they say of the shared queue, if anything.

        The far end's access line accounts for up to `far` seconds. Differences of less than
        `tolerance` are noise.
        """
        time, queue = samples[-1]
        words = (each for each in self._words if each.member is not member)
        other = next((each for each in words if each.time > time - RECENT), None)
        # A line that has been heard only while the shared queue stood takes that for its base.
        memory = BASE_MEMORY + EMPTY_MEMORY
        member.hidden = member.hiddens.add(other.queue if other else 0.0, time, memory)
        member.far = member.fars.add(far, time, SLOT * (LAG + 2))
        for sample in samples:
            self.note(member, *sample)
        self._compare_until(int(time // SLOT) - LAG, tolerance)

        shared = [(at, max(each + member.hidden - far, 0)) for at, each in samples]
        if member.is_witness:  # a queue that no other witness has may be its own, and new
            least = min(each for _, each in shared[len(shared) // 2 :])
            most = other.shared + tolerance if other else math.inf
            self._words = [_Word(member, time, least, queue), *filter(None, [other])]
        elif member.is_outside or (self.witnesses and other and other.time > time - SILENT):
            return []
        else:
            most = self._words[0].shared if self.witnesses and self._words else 0.0
        return [(at, min(each, most)) for at, each in shared]

    def _compare_until(self, last: int, tolerance: float) -> None:
        if last > self._compared:
            for number in sorted(self._slots):
                if self._compared < number <= last:
                    self._compare(number, tolerance)
                if not last <= number <= last + 2 * LAG:
                    self._slots.pop(number - 1, None)
            self._compared = last

    def _compare(self, number: int, tolerance: float) -> None:
        time, slots = number * SLOT, [self._slots.get(number + n, {}) for n in (-1, 0, 1)]
        slot = {e: queue for e, queue in slots[1].items() if e in slots[0] and e in slots[2]}
        for member, queue in slot.items():
            member.on_slot(time, min(each[member] for each in slots), queue > tolerance)
        awake = [each for each in self.members if time < each.busy_at + BUSY_FOR]
        inside = [each for each in awake if time >= each.outside_until]
        distant = [each for each in inside if not each.is_near]
        self.busy, self._voters = len(awake), distant if len(distant) > 1 else inside
        agreeing = self._agreeing(slot, tolerance, time)
        # A line with no queue at all is the best witness: it shows that none is shared.
        self._choose([e for e in self._voters if not e.has_queue(time)] or agreeing, tolerance)

        shared = min((each.floor - each.far for each in agreeing if each in slot), default=0.0)
        is_sure = sum(time > each.queued_since + MEMORY for each in agreeing) > 1
        for member, queue in slot.items():
            is_lan = member.is_near and len(distant) > 1
            if queue < shared - tolerance and (is_lan or (is_sure and not member.has_queue(time))):
                member.outside_until = time + OUTSIDE_FOR
        for member in self.members:
            member.is_outside = time < member.outside_until

    def _agreeing(self, slot: dict[Member, float], tolerance: float, time: float) -> list[Member]:
        """The lines that have had a queue of late, but none of their own."""
        queued = [each for each in self._voters if each.has_queue(time)]
        # A line with a queue of its own is seldom empty when the access line is, so its base is
        # less sure. It is compared with only if no two others are left.
        plain = [each for each in queued if time >= each.own_until]
        judges = plain if len(plain) > 1 else queued
        least = min((slot[each] for each in judges if each in slot), default=math.inf)
        for member in queued:
            member.compare(least if member in slot else math.inf, tolerance, time)
        return [each for each in queued if time >= each.own_until]

    def _choose(self, witnesses: list[Member], tolerance: float) -> None:
        """Prefer those whose far ends add least. Then two ends cannot both claim one queue."""
        most = min((each.far for each in witnesses), default=0.0) + tolerance
        self.witnesses = [e for e in witnesses if e.far <= most and len(self._voters) > 1]
        for member in self.members:
            member.is_witness = False
        for member in self.witnesses:
            member.is_witness = True

    def add_losses(self, member: Member, lost: int, now: float) -> int:
        """Returns how many of these the access line has dropped."""
        member.lost, member.lost_at = member.lost_of_late(now) + lost, now
        losses = {each: each.lost_of_late(now) for each in self._voters}
        fair = FAIR_LOSS * member.lost / max(member.rate_pps, 1)
        if member.lost > MANY_LOST and any(n + 1 < fair * e.rate_pps for e, n in losses.items()):
            member.lossy_until = now + LOSSY_FOR
        self._shares_loss = sum(n > 0.5 and now >= e.lossy_until for e, n in losses.items()) > 1
        return lost * self.shares_loss(member, now)

    def shares_loss(self, member: Member, now: float) -> bool:
        return self._shares_loss and not member.is_outside and now >= member.lossy_until
