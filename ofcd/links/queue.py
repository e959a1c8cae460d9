"""A link's queue. Flows that keep within their shares go first, and take turns.

When a line falls, some sources have not yet heard the new price. Their excess waits behind
everything else, and is what is dropped when the queue is full.
"""

import heapq
import struct
from collections import deque
from collections.abc import Callable, Iterator
from operator import attrgetter

from protocol.bucket import Bucket
from protocol.wire.batch import Batch, count, group
from protocol.wire.packet import BODY_AT, SIZE, SOURCE_AT
from protocol.wire.probe import FlowKey

SHARE_MARGIN, BURST_SECONDS, BURST_PACKETS = 1.05, 0.1, 8
SUSPECTS = 64  # flows with packets, beyond which a drop does not look at every one
_EVERYONE, _KEY = (0, 0, 0), struct.Struct(">HHI")


def by_flow(batch: Batch) -> Iterator[tuple[FlowKey, Batch]]:
    if len(batch) == SIZE:
        yield _KEY.unpack_from(batch, SOURCE_AT), batch
        return
    for origin, packets in group(batch, SOURCE_AT, 4):
        for flow, part in group(packets, BODY_AT, 4):
            yield (origin >> 16, origin & 0xFFFF, flow), part


class _Flow:
    __slots__ = ("allowance", "batches", "key", "packets")

    def __init__(self, key: FlowKey, now: float) -> None:
        self.key, self.packets = key, 0
        self.batches = deque[tuple[float, Batch]]()
        self.allowance = Bucket(0, BURST_PACKETS, now, BURST_PACKETS)


class Queue:
    def __init__(self, share_pps: Callable[[FlowKey], float]) -> None:
        self.fair = False  # if not, it is first come, first served, as the papers have it
        self.packets, self.longest_wait = 0, 0.0
        self._share_pps = share_pps
        self._flows: dict[FlowKey, _Flow] = {}
        self._turns = deque[_Flow]()  # those with packets
        self._worst: list[_Flow] = []  # at the last drop

    def push(self, batch: Batch, limit: int, now: float) -> int:
        """Returns how many packets were dropped to keep within `limit`."""
        parts = by_flow(batch) if self.fair else [(_EVERYONE, batch)]
        pushed = [self._append(key, part, now) for key, part in parts]
        if excess := min(max(self.packets - limit, 0), count(batch)):
            self._drop(excess, limit, pushed)
        return excess

    def _append(self, key: FlowKey, batch: Batch, now: float) -> _Flow:
        flow = self._flows.get(key) or self._flows.setdefault(key, _Flow(key, now))
        if not flow.packets:
            self._turns.append(flow)
        flow.batches.append((now, batch))
        flow.packets += count(batch)
        self.packets += count(batch)
        return flow

    def _drop(self, packets: int, limit: int, pushed: list[_Flow]) -> None:
        """From the tails of the flows that are furthest beyond their parts of the queue."""
        suspects = self._turns if len(self._turns) <= SUSPECTS else pushed + self._worst
        shares = {flow: self._share_pps(flow.key) for flow in suspects if flow.packets}
        part = limit / 2 / (sum(shares.values()) or 1) * len(shares) / len(self._turns)
        heap = [(part * shares[flow] - flow.packets, n, flow) for n, flow in enumerate(shares)]
        heapq.heapify(heap)
        self.packets -= packets
        while packets:
            slack, order, flow = heapq.heappop(heap)
            _, batch = flow.batches[-1]
            dropped = min(packets, count(batch))
            del batch[-dropped * SIZE :]
            if not batch:
                flow.batches.pop()
            flow.packets, packets = flow.packets - dropped, packets - dropped
            if flow.packets:
                heapq.heappush(heap, (slack + dropped, order, flow))
        if len(heap) < len(shares):
            self._turns = deque(filter(attrgetter("packets"), self._turns))
        self._worst = [flow for _, _, flow in heap[:SUSPECTS]]

    def pop(self, packets: int, now: float) -> list[Batch]:
        taken, turns = list[Batch](), self._turns
        for within_share in True, False:
            passed_over = 0
            while packets and passed_over < len(turns):
                flow = turns.popleft()
                turn = min(flow.packets, packets // (len(turns) + 1) or 1)
                if within_share:
                    turn = self._allowance(flow, now).take(turn, now)
                self._take(flow, turn, taken, now)
                packets, passed_over = packets - turn, 0 if turn else passed_over + 1
                if flow.packets:
                    turns.append(flow)
        return taken

    def within_shares(self, most: int, now: float) -> int:
        """How many packets, up to `most`, `pop` would now take from flows within their shares."""
        packets = 0
        for flow in self._turns:
            packets += min(flow.packets, int(self._allowance(flow, now).tokens))
            if packets >= most:
                return most
        return packets

    def _allowance(self, flow: _Flow, now: float) -> Bucket:
        rate = SHARE_MARGIN * self._share_pps(flow.key)
        flow.allowance.adjust(rate, max(BURST_SECONDS * rate, BURST_PACKETS), now)
        return flow.allowance

    def _take(self, flow: _Flow, packets: int, taken: list[Batch], now: float) -> None:
        flow.packets -= packets
        self.packets -= packets
        while packets:
            arrived, batch = flow.batches.popleft()
            self.longest_wait = max(self.longest_wait, now - arrived)
            if len(batch) > packets * SIZE:
                flow.batches.appendleft((arrived, batch))
                batch, rest = batch[: packets * SIZE], batch
                del rest[: packets * SIZE]
            taken.append(batch)
            packets -= count(batch)

    def drop_older(self, time: float) -> int:
        """Drop what came before then. Returns how many packets that was."""
        before = self.packets
        for flow in self._turns:
            while flow.batches and flow.batches[0][0] < time:
                flow.packets -= (packets := count(flow.batches.popleft()[1]))
                self.packets -= packets
        if self.packets < before:
            self._turns = deque(filter(attrgetter("packets"), self._turns))
        return before - self.packets

    def forget_idle_flows(self) -> None:
        self._flows = {flow.key: flow for flow in self._turns}
