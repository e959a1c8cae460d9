"""What a source or a sink tells of its flows each interval: lines, JSON and a statistics file."""

import json
from collections import defaultdict
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn

import trio

from ofc.cli.metrics import Metrics, Series
from ofc.services.inputs import Input
from ofc.services.outputs import Output
from ofc.session import Session
from ofc.transport.flow import Flow, State
from ofc.transport.reliable import ByteStream
from protocol.bucket import next_tick
from protocol.io.files import StatsFile
from protocol.io.writer import Writer
from protocol.units import format_rate
from protocol.wire.packet import SIZE

if TYPE_CHECKING:
    from ofc.cli.progress import Bar

Row = dict[str, Any]
COLUMNS = (
    *("time", "flow", "rate_pps", "price", "packets", "lost"),
    *("jitter_seconds", "round_trip_seconds", "reverse_rate_pps", "reverse_price", "dropped"),
    "name",
)


@dataclass(frozen=True)
class _Reading:
    """A flow's running totals. The plain names are those of the direction it was opened in."""

    time: float
    packets: int = 0
    reverse_packets: int = 0
    lost: int = 0
    dropped: int = 0

    @classmethod
    def of(cls, flow: Flow, now: float) -> "_Reading":
        forward, *reverse = flow.halves
        back = reverse[0].packets if reverse else 0
        return cls(now, forward.packets, back, forward.lost, flow.payload.dropped)


def _row(flow: Flow, before: _Reading, after: _Reading) -> Row:
    elapsed = max(after.time - before.time, 1e-6)
    row: Row = {
        "time": round(after.time - flow.started, 6),
        "flow": flow.name,
        "rate_pps": (after.packets - before.packets) / elapsed,
        "price": flow.halves[0].price,
        "packets": after.packets,
        "lost": max(after.lost - before.lost, 0),
    }
    if flow.label.name:
        row["name"] = flow.label.name
    if flow.source:
        row["round_trip_seconds"] = flow.source.controller.round_trip
    if flow.source and flow.sink:
        row["reverse_rate_pps"] = (after.reverse_packets - before.reverse_packets) / elapsed
        row["reverse_price"] = flow.halves[1].price
        row["dropped"] = after.dropped - before.dropped
    elif flow.sink:
        row["jitter_seconds"] = flow.payload.jitter
    return row


def _line(row: Row, start: float) -> str:
    words = [
        f"[{row.get('name') or row['flow']}] {start:6.2f}-{row['time']:<6.2f} s",
        f"{format_rate(row['rate_pps']):>12} {row['rate_pps']:9.1f} pps",
        f"price {row['price']:<9.4g} lost {row['lost']}",
    ]
    if "jitter_seconds" in row:
        words.append(f"jitter {row['jitter_seconds'] * 1000:.3f} ms")
    if "reverse_rate_pps" in row:
        words.append(f"back {format_rate(row['reverse_rate_pps'])} at {row['reverse_price']:.4g}")
    words += [f"{key} {row[key]}" for key in ("dropped", "duplicates", "reordered") if row.get(key)]
    if row["event"] == "summary":
        words += [f"{row['bytes']:,} bytes"] if "bytes" in row else []
        words.append("summary" if row["complete"] else f"summary, partial: {row['error']}")
    return "  ".join(words)


class Reporter:
    def __init__(
        self, as_json: bool, quiet: bool, out: Writer | None, stats: StatsFile | None
    ) -> None:
        self.metrics = Metrics()
        self.bar: Bar | None = None
        self.file: Input | Output | None = None
        self._json, self._quiet, self._out, self._stats = as_json, quiet, out, stats
        self._readings: dict[Flow, _Reading] = {}
        self._begun = trio.Event()

    def say(self, text: str) -> None:
        """A line for people, which JSON leaves out."""
        if not (self._json or self._quiet):
            self.write(text)

    def add(self, flow: Flow) -> None:
        self._readings[flow] = _Reading(flow.started)
        self.metrics.add(flow)
        self._begun.set()

    async def run(self, session: Session) -> NoReturn:
        await self._begun.wait()
        tick = trio.current_time()
        while True:
            tick = next_tick(tick, session.endpoint.directory.interval, trio.current_time())
            await trio.sleep_until(tick)
            rates, prices = defaultdict[Series, float](float), {}
            for index, flow in enumerate(list(self._readings), 1):
                if flow.state is State.CLOSED:
                    self._summarize(flow)
                elif flow.is_open and (row := self._interval(flow)):
                    for label, way in zip(self.metrics.series(flow), ("", "reverse_"), strict=True):
                        if f"{way}price" in row:
                            rates[label] += row[f"{way}rate_pps"] * SIZE
                            prices[label] = row[f"{way}price"]
                if index % 32 == 0:  # let the packets through
                    await trio.lowlevel.checkpoint()
            self.metrics.end_interval(rates, prices)
            # A transfer outlives the reader of its reports, as its exit code speaks for the data.
            if self._out and isinstance(self._out.error, BrokenPipeError) and not self.file:
                raise self._out.error

    def finish(self) -> None:
        for flow in list(self._readings):
            self._summarize(flow)
        if self._out:
            self._out.drain()

    def _interval(self, flow: Flow) -> Row | None:
        before, after = self._readings[flow], _Reading.of(flow, trio.current_time())
        if after.time - before.time < 0.002:
            return None
        self._readings[flow] = after
        row = {"event": "interval", **_row(flow, before, after)}
        if self._stats:
            self._stats.write(row)
        if self.bar:
            self.bar.show(self._bytes(flow), row["rate_pps"], row["price"])
        elif not self._quiet:
            self._print(row, before.time - flow.started)
        return row

    def _summarize(self, flow: Flow) -> None:
        del self._readings[flow]
        self.metrics.remove(flow)
        end = flow.sink.heard if flow.sink and not flow.is_opener else flow.ended
        total = _Reading.of(flow, end or trio.current_time())
        row = {"event": "summary", **_row(flow, _Reading(flow.started), total)}
        row |= {"complete": flow.error is None, "error": flow.error and str(flow.error)}
        if self.file:
            row["bytes"] = self._bytes(flow)
        elif not flow.source:
            row |= {"duplicates": flow.payload.duplicates, "reordered": flow.payload.reordered}
        if self.bar:
            self.bar.stop()
        if self._json or not self._quiet:
            self._print(row, 0)

    def _bytes(self, flow: Flow) -> int:
        """Of the file. The source reads ahead of what it has sent."""
        assert self.file and isinstance(flow.payload, ByteStream)
        done = self.file.bytes_done
        return min(done, flow.payload.send_buffer.sent_bytes) if flow.is_opener else done

    def _print(self, row: Row, start: float) -> None:
        self.write(json.dumps(row) if self._json else _line(row, start))

    def write(self, line: str) -> None:
        if self._out:
            self._out.write(line + "\n")
