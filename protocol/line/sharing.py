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
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple

from protocol.line.delay import BASE_MEMORY, EMPTY_MEMORY
from protocol.line.windowed import WindowedMax, WindowedMin

SLOT = 0.1  # seconds, which a line with any traffic has a sample in
LAG = 7  # slots, by when a report and then a hello have brought every sample of one
DENSE_PPS = 50  # a sender with so many packets sees every fall of the queue, and tells the lowest
BUSY_FOR = 1.0  # seconds that a line is counted on, after three slots in a row had its samples
# What a pulse has shown holds until the next is overdue. If a later one shows it again it holds
# for longer, as two lines that happen to pulse together show nothing.
MEMORY, LATER, LONG_MEMORY = 3.0, 1.0, 7.0  # seconds
AGREED_FOR = 0.25  # seconds: a host that is held up for less delays all its lines too
CLEAR_SLOTS = 3  # a line that starts while a shared queue stands takes so long to lengthen it
LARGE = 0.15  # of a queue: a line's own that was less than this does not explain it
STEEPEST = 0.25  # seconds a second, by which a queue may fall unseen between a line's packets
OUTSIDE_FOR = 5.0  # seconds, or two pulses
RECENT, SILENT = 0.25, 0.15  # seconds: a witness's word is of use; another line speaks for it

TALLY = 0.5  # seconds, by when every line has reported a burst of losses
MUCH_LOSS, MANY_LOST = 0.05, 4  # of a tally, and packets: an access line under control drops less
FAIR_LOSS = 0.2  # of one line's rate of loss: a full buffer takes at least that from every other
LOSSY_FOR = 10.0  # seconds, in which a cautious link meets its limit again

Sample = tuple[float, float]  # a time, and a queue in seconds


class Member:
    """A line, as the access line that it crosses knows it. Its times are those of the samples."""

    def __init__(self) -> None:
        self.is_near = self.reorders = self.is_outside = self.is_witness = False
        self.is_full = False  # by its own estimate
        self.packets, self.rate_pps = 0, 0.0
        self.floor = 0.0  # its least queue in the three slots that were last compared
        # The shared queue that its base delay may have in it, and the far end's access line's.
        self.hidden, self.hiddens, self.far, self.fars = 0.0, WindowedMin(), 0.0, WindowedMax()
        self.own, self.own_at, self.own_until = 0.0, -math.inf, -math.inf
        self.busy_at = self.queued_since = self.queued_at = self.outside_until = -math.inf
        self.clear_at, self._clear_slots = -math.inf, 0  # when it last had no queue for long
        self.losses, self.lossy_until = [0, 0, 0], -math.inf  # in each of the last tallies

    def has_queue(self, time: float) -> bool:
        return time < self.queued_at + MEMORY

    def loses_much(self, since: int = 1) -> bool:
        return sum(self.losses[since:]) > max(MUCH_LOSS * TALLY * self.rate_pps, MANY_LOST)

    def shares_loss(self, now: float) -> bool:
        return not self.is_outside and now >= self.lossy_until

    def on_slot(self, time: float, floor: float, is_queued: bool) -> None:
        is_clear = not (is_queued or self.has_queue(time))
        self._clear_slots = (self._clear_slots * (time < self.busy_at + 2.5 * SLOT) + 1) * is_clear
        self.clear_at = time if self._clear_slots > CLEAR_SLOTS else self.clear_at
        self.busy_at, self.floor = time, floor
        if is_queued:
            self.queued_since = self.queued_since if self.has_queue(time) else time
            self.queued_at = time

    def filled_with(self, earlier: "Member", time: float) -> bool:
        """Or else it had no queue while that line had one, and no pulse has compared them since."""
        if time < self.queued_since + AGREED_FOR:
            return False
        return self.clear_at < earlier.queued_since + 2 * SLOT or time > self.clear_at + MEMORY

    def compare(self, least: float, tolerance: float, time: float) -> None:
        """Another line's queue was so short in the middle of this one's `floor`."""
        own = self.floor - least - self.far - STEEPEST / max(self.rate_pps, 1)
        if own > max(tolerance, LARGE * self.floor):
            memory = LONG_MEMORY if self.own_at + LATER < time < self.own_until else MEMORY
            self.own, self.own_at, self.own_until = own, time, max(self.own_until, time + memory)
        elif self.own < LARGE * self.floor:
            self.own_until = -math.inf


class _Word(NamedTuple):
    """A witness's latest."""

    member: Member
    time: float
    shared: float
    queue: float  # as it was measured


class Sharing:
    def __init__(self) -> None:
        self.members, self.witnesses, self.busy = list[Member](), list[Member](), 0
        self.is_priced = False
        self._slots = defaultdict[int, dict[Member, float]](dict)  # each line's least queue
        self._compared, self._voters = -math.inf, list[Member]()
        self._words: list[_Word] = []  # of the last two witnesses to speak, the latest first

    def note(self, member: Member, time: float, queue: float) -> None:
        """Keep a sample for the comparison."""
        if self._compared <= (number := time // SLOT) <= self._compared + 2 * LAG:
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
        if far and not member.far:  # so what had seemed its own may have been that
            member.own_until = -math.inf
        member.far = member.fars.add(far, time, SLOT * (LAG + 2))
        self._compare_until(int(time // SLOT) - LAG, tolerance)
        for sample in samples:
            self.note(member, *sample)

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
            for number in [number for number in self._slots if number < last]:
                del self._slots[number]
            self._compared = last

    def _compare(self, number: int, tolerance: float) -> None:
        time, slots = number * SLOT, [self._slots.get(number + n, {}) for n in (-1, 0, 1)]
        for member in self.members:
            queues = [each[member] for each in slots if member in each]
            if len(queues) == len(slots) or (queues and member.rate_pps > DENSE_PPS):
                member.on_slot(time, min(queues), slots[1].get(member, 0) > tolerance)
        slot = {each: queue for each, queue in slots[1].items() if each.busy_at == time}
        awake = [each for each in self.members if time < each.busy_at + BUSY_FOR]
        inside = [each for each in awake if time >= each.outside_until]
        # A marker that overtakes data makes that data seem early.
        sound = [each for each in inside if not (each.is_near or each.reorders)]
        self._voters = sound if len(sound) > 1 else inside
        agreeing = self._agreeing(slot, tolerance, time)
        # A flow that spills from one line onto another fills both, but one after the other.
        pairs = pairwise(sorted(agreeing, key=attrgetter("queued_since")))
        may_share = self.is_priced or any(later.filled_with(first, time) for first, later in pairs)
        # A line with no queue at all is the best witness: it shows that none is shared.
        clear = [each for each in self._voters if not each.has_queue(time)]
        self._choose(clear or agreeing * may_share, tolerance)

        seen = [each for each in agreeing if each in slot]
        shared = min((each.floor - each.far for each in seen), default=0.0)
        least = min((slot[each] for each in seen), default=math.inf)
        is_sure = sum(time > each.queued_since + MEMORY for each in agreeing) > 1
        for member, queue in slot.items():
            if member.is_near and len(sound) > 1:
                is_apart = queue < shared - tolerance or member.floor > least + tolerance
            else:
                is_apart = queue < shared - tolerance and is_sure and not member.has_queue(time)
            if is_apart:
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
            member.compare(least if member.busy_at == time else math.inf, tolerance, time)
        return [each for each in queued if time >= each.own_until]

    def _choose(self, witnesses: list[Member], tolerance: float) -> None:
        """Prefer those whose far ends add nothing. Then two ends cannot both claim one queue."""
        most = tolerance if any(each.far <= tolerance for each in witnesses) else math.inf
        is_enough = len(self._voters if self.is_priced else witnesses) > 1  # to start a price
        self.witnesses = [each for each in witnesses if each.far <= most and is_enough]
        for member in self.members:
            member.is_witness = False
        for member in self.witnesses:
            member.is_witness = True

    def end_tally(self, elapsed: float, is_overflowing: bool, now: float) -> None:
        """Call every `TALLY`. The lines' losses are compared as their queues are.

        An access line whose buffer `is_overflowing` may drop a burst from any one of them.
        """
        for member in self.members:
            member.rate_pps, member.packets = member.packets / elapsed, 0
        self.busy = sum(member.rate_pps * SLOT >= 1 for member in self.members)
        for member in self._voters if not is_overflowing else ():
            lost = member.losses[1]
            fair = FAIR_LOSS * lost / max(member.rate_pps, 1)
            is_alone = any(sum(each.losses) + 1 < fair * each.rate_pps for each in self._voters)
            # A link that has a policer to itself loses a little each time that it probes it.
            is_probing = lost and not (self.is_priced or member.loses_much(0))
            if is_probing or (is_alone and lost >= MANY_LOST):
                member.lossy_until = now + LOSSY_FOR
        for member in self.members:
            member.losses = [*member.losses[1:], 0]

    def add_losses(self, member: Member, lost: int, now: float) -> bool:
        """Returns whether they are the access line's, as another line has such losses too."""
        member.losses[-1] += lost
        if self.is_priced:
            losing = [e for e in self._voters if e.shares_loss(now) and any(e.losses[1:])]
        else:
            losing = [each for each in self._voters if each.loses_much()]
        return member in losing and len(losing) > 1
