"""A link's queue. Flows that keep within their shares go first, and take turns.

When a line falls, some sources have not yet heard the new price. Their excess waits behind
everything else, and is what is dropped when the queue is full.
"""

from collections import deque
from collections.abc import Callable, Iterator

from protocol.bucket import Bucket
from protocol.wire.batch import Batch, count, group
from protocol.wire.packet import BODY_AT, SIZE, SOURCE_AT
from protocol.wire.probe import FlowKey

SHARE_MARGIN, BURST_SECONDS, BURST_PACKETS = 1.05, 0.1, 8
_EVERYONE = (0, 0, 0)


def by_flow(batch: Batch) -> Iterator[tuple[FlowKey, Batch]]:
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

    def push(self, batch: Batch, limit: int, now: float) -> int:
        """Returns how many packets were dropped to keep within `limit`."""
        if not self.fair:
            self._append(_EVERYONE, batch, now)
        else:
            for key, part in by_flow(batch):
                self._append(key, part, now)
        excess = left = min(max(self.packets - limit, 0), count(batch))
        while left:
            left -= self._drop(left, limit)
        return excess

    def _append(self, key: FlowKey, batch: Batch, now: float) -> None:
        flow = self._flows.get(key) or self._flows.setdefault(key, _Flow(key, now))
        if not flow.packets:
            self._turns.append(flow)
        flow.batches.append((now, batch))
        flow.packets += count(batch)
        self.packets += count(batch)

    def _drop(self, packets: int, limit: int) -> int:
        """From the tail of the flow that is furthest beyond its part of the queue."""
        shares = [self._share_pps(flow.key) for flow in self._turns]
        part = limit / 2 / (sum(shares) or 1)
        pairs = zip(self._turns, shares, strict=True)
        flow, _ = max(pairs, key=lambda pair: pair[0].packets - part * pair[1])
        _, batch = flow.batches[-1]
        packets = min(packets, count(batch))
        del batch[-packets * SIZE :]
        if not batch:
            flow.batches.pop()
        flow.packets -= packets
        self.packets -= packets
        if not flow.packets:
            self._turns.remove(flow)
        return packets

    def pop(self, packets: int, now: float) -> list[Batch]:
        taken, turns = list[Batch](), self._turns
        for within_share in True, False:
            passed_over = 0
            while packets and passed_over < len(turns):
                flow = turns.popleft()
                turn = min(flow.packets, packets // (len(turns) + 1) or 1)
                if within_share:
                    rate = SHARE_MARGIN * self._share_pps(flow.key)
                    flow.allowance.adjust(rate, max(BURST_SECONDS * rate, BURST_PACKETS), now)
                    turn = flow.allowance.take(turn, now)
                self._take(flow, turn, taken, now)
                packets, passed_over = packets - turn, 0 if turn else passed_over + 1
                if flow.packets:
                    turns.append(flow)
        return taken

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

    def forget_idle_flows(self) -> None:
        self._flows = {flow.key: flow for flow in self._turns}
