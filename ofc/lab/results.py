"""A result folder: `flows.csv`, `links.csv`, any `lines.csv`, `summary.json` and `report.png`."""

import csv
import io
import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import fmean
from typing import NamedTuple, TypeVar, get_type_hints

import msgspec

from ofc.lab.imposed import carried_by
from ofc.lab.optimum import Optimum
from ofc.lab.scenario import Scenario
from protocol.errors import BadInput, OfcError, error_context
from protocol.io.files import cause
from protocol.parsing.document import decode

FORMAT = 1


class FlowRow(NamedTuple):
    time: float
    flow: str
    sent_pps: float
    received_pps: float
    path_price: float
    lost: int


class LinkRow(NamedTuple):
    time: float
    link: str
    rate_pps: float
    price: float
    queue_delay_seconds: float
    dropped: int


class LineRow(NamedTuple):
    time: float
    link: str
    line_pps: float
    capacity_pps: float
    delay_seconds: float
    lost: int


Row = TypeVar("Row", FlowRow, LinkRow, LineRow)


class Trace(NamedTuple):
    """Rows in order of time."""

    flows: list[FlowRow]
    links: list[LinkRow]
    lines: list[LineRow]


class Measured(msgspec.Struct):
    """Means over the last tenth of a phase, or with a trace over all of it."""

    rates: dict[str, float]
    path_prices: dict[str, float]
    link_prices: dict[str, float]


class PhaseResult(Optimum, kw_only=True):
    measured: Measured
    # Of the links in use that state one, and have no line.
    capacities: dict[str, float] = msgspec.field(default_factory=dict)


class Summary(msgspec.Struct, omit_defaults=True):
    format: int
    scenario: str
    mode: str
    laws: list[str]
    interval: float
    phases: list[PhaseResult]
    groups: dict[str, list[str]] = {}  # the flows of each, with its children's


def between(rows: Sequence[Row], start: float, end: float) -> Sequence[Row]:
    """The rows whose interval ends after `start`, up to `end`."""
    first, last = (bisect_right(rows, t + 1e-7, key=lambda row: row.time) for t in (start, end))
    return rows[first:last]


def _means(pairs: Iterable[tuple[str, float]]) -> dict[str, float]:
    values = defaultdict(list)
    for name, value in pairs:
        values[name].append(value)
    return {name: fmean(each) for name, each in values.items()}


def summarize(scenario: Scenario, optima: Sequence[Optimum], trace: Trace, mode: str) -> Summary:
    interval, phases = scenario.network.interval, []
    parts = 1 if scenario.has_trace else 10
    for optimum, phase in zip(optima, scenario.phases, strict=True):
        start = optimum.end - max((optimum.end - optimum.start) / parts, interval)
        flows = [r for r in between(trace.flows, start, optimum.end) if r.flow in optimum.rates]
        measured = Measured(
            _means((row.flow, row.sent_pps) for row in flows),
            _means((row.flow, row.path_price) for row in flows),
            _means((row.link, row.price) for row in between(trace.links, start, optimum.end)),
        )
        links = (phase.network.every_link[ends] for flow in phase.flows for ends in flow.path)
        stated = (link for link in links if link.capacity_pps < math.inf and not carried_by(link))
        capacities = {link.name: link.capacity_pps for link in stated}
        fields = msgspec.structs.asdict(optimum)
        phases.append(PhaseResult(**fields, measured=measured, capacities=capacities))
    return Summary(FORMAT, scenario.name, mode, scenario.laws, interval, phases, scenario.groups)


def make_folder(folder: Path) -> None:
    """Before a run, so that none is wasted on a folder that cannot be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BadInput(f"--out: cannot make the folder {folder}: {cause(error)}") from None


def write(folder: Path, summary: Summary, trace: Trace) -> None:
    try:
        _write_rows(folder / "flows.csv", FlowRow, trace.flows)
        _write_rows(folder / "links.csv", LinkRow, trace.links)
        if trace.lines:
            _write_rows(folder / "lines.csv", LineRow, trace.lines)
        else:  # or an earlier run's would be drawn with this one
            (folder / "lines.csv").unlink(missing_ok=True)
        (folder / "summary.json").write_bytes(
            msgspec.json.format(msgspec.json.encode(summary)) + b"\n"
        )
    except OSError as error:
        raise OfcError(f"cannot write the results in {folder}: {cause(error)}") from None


def _write_rows(path: Path, kind: type[Row], rows: list[Row]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(kind._fields)
        writer.writerows([f"{v:.10g}" if isinstance(v, float) else v for v in row] for row in rows)


def read(folder: Path) -> tuple[Summary, Trace]:
    path = folder / "summary.json"
    with error_context(path):
        try:
            found = msgspec.json.decode(_text(path), type=dict)
            if found.get("format") != FORMAT:
                raise BadInput(f"its format is not {FORMAT}; a newer ofc may read it")
            summary = msgspec.convert(found, Summary)
        except (msgspec.DecodeError, RecursionError) as error:
            raise BadInput(str(error)) from None
    flows, links = _rows(folder / "flows.csv", FlowRow), _rows(folder / "links.csv", LinkRow)
    lines = folder / "lines.csv"
    return summary, Trace(flows, links, _rows(lines, LineRow) if lines.exists() else [])


def _text(path: Path) -> str:
    try:
        return decode(path.read_bytes())
    except OSError as error:
        raise BadInput(f"{cause(error)}; give a folder that `run` or `simulate` wrote") from None


def _rows(path: Path, kind: type[Row]) -> list[Row]:
    with error_context(path):
        reader, types = csv.DictReader(io.StringIO(_text(path))), get_type_hints(kind)
        try:
            return [kind(*(parse(row[key]) for key, parse in types.items())) for row in reader]
        except (csv.Error, KeyError, TypeError, ValueError):
            raise BadInput(f"line {reader.line_num} is not {', '.join(types)}") from None
