"""Rates, prices and queue delay on one time axis, after Low and Lapsley's Figs. 3 and 4.

If links have lines, a first panel shows those beside the capacities that the links aim at.
Groups have a panel above that, and so have the links' rates if flows have several paths.
"""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ofc.lab.results import LineRow, PhaseResult, Summary, Trace, between
from protocol.errors import OfcError, sanitize
from protocol.io.files import cause

MAX_NAMED, MAX_DRAWN = 10, 200
MARKERS, MARKS = "os^DvP<X>*", 8  # a shape for each that is named, so many times across the plot
OVER, OVER_ROWS = 0.05, 4  # so much over a capacity, for so many intervals, needs explaining
OVER_NOTE = (
    "Shaded: a link's rate is over its capacity. It queues only above its ceiling, if it has one."
)
LABELS = "line (packets/s)", "sending rate (packets/s)", "path price", "link price", "wait (ms)"
GROUP_LABEL, LINK_LABEL = "group rate (packets/s)", "link rate (packets/s)"
Points = Iterable[tuple[str, float, float]]


def draw(runs: Sequence[tuple[Summary, Trace]], path: Path) -> None:
    """One column for each run."""
    lined = any(trace.lines for _, trace in runs)
    heights = [2.5, 2.5, 1.3, 1.3, 1.8] if lined else [3, 2, 2, 1.3]
    grouped = any(summary.groups for summary, _ in runs)
    spread = any(phase.paths for summary, _ in runs for phase in summary.phases)
    extras = [GROUP_LABEL] * grouped + [LINK_LABEL] * spread
    heights = [2.5] * len(extras) + heights
    figure = Figure(
        figsize=(4 + 4.5 * len(runs), 8 + lined + 2 * len(extras)), dpi=110, layout="constrained"
    )
    grid = figure.subplots(
        len(heights), len(runs), sharex=True, sharey="row", squeeze=False, height_ratios=heights
    )
    for column, (summary, trace) in zip(grid.T, runs, strict=True):
        rates, paths, prices, delays = column[-4:]
        title = f"{summary.scenario}: {', '.join(summary.laws[:3])}, {summary.mode}"
        column[0].set_title(sanitize(title), parse_math=False)
        if lined:
            _capacities(column[-5], trace.lines, summary.interval)
        if grouped:
            _groups(column[0], summary, trace)
        if spread:
            _link_rates(column[int(grouped)], trace)
        phases = summary.phases
        busy = {row.link for row in trace.links if row.price or row.queue_delay_seconds}
        links = [row for row in trace.links if row.link in busy]
        _lines(
            rates, ((r.flow, r.time, r.sent_pps) for r in trace.flows), phases, lambda p: p.rates
        )
        _lines(
            paths,
            ((r.flow, r.time, r.path_price) for r in trace.flows),
            phases,
            lambda p: p.path_prices,
        )
        _lines(prices, ((r.link, r.time, r.price) for r in links), phases)
        waits = [(f"{r.link} queue", r.time, 1000 * r.queue_delay_seconds) for r in links]
        waits += [(f"{r.link} delay", r.time, 1000 * r.delay_seconds) for r in trace.lines]
        _lines(delays, waits, phases)
        _overloads(delays, summary, trace)
        for axes in column[-3:] if lined else ():  # these are shorter, and their legends are not
            axes.margins(y=0.5)
        delays.set_xlabel("time (s)")
    # A source that starts at its maximum rate would squash everything else.
    optima = (rate for summary, _ in runs for p in summary.phases for rate in p.rates.values())
    if highest := max(optima, default=0):
        rates.set_ylim(0, 1.6 * highest)
    if fastest := max((row.line_pps for _, trace in runs for row in trace.lines), default=0):
        grid[-5, 0].set_ylim(0, 1.6 * fastest)
    delays.set_ylim(0, max(delays.get_ylim()[1], 10))
    for axes, label in zip(grid[:, 0], [*extras, *LABELS[not lined :]], strict=True):
        axes.set_ylabel(label)
        axes.set_ylim(bottom=0)  # only now, as it fixes the scale of the whole row
    try:
        with warnings.catch_warnings(action="ignore"):  # a name may have letters that no font has
            figure.savefig(path)
    except OSError as error:
        raise OfcError(f"cannot write {path}: {cause(error)}") from None


def _capacities(axes: Axes, rows: Sequence[LineRow], interval: float) -> None:
    for name in list(dict.fromkeys(row.link for row in rows))[:MAX_DRAWN]:
        ends, rates = zip(*((r.time, r.line_pps) for r in rows if r.link == name), strict=True)
        edges = [ends[0] - interval, *ends]
        axes.stairs(rates, edges, fill=True, alpha=0.2, label=_label(f"{name} line"))
    axes.set_prop_cycle(None)  # so that each estimate has the colour of its line
    _lines(axes, ((f"{r.link} estimate", r.time, r.capacity_pps) for r in rows), ())


def _overloads(axes: Axes, summary: Summary, trace: Trace) -> None:
    """A capacity is only what a price aims at, so a link may pass it and still have no queue."""
    excess = dict.fromkeys((row.time for row in trace.links), 0.0)
    for phase in summary.phases:
        for row in between(trace.links, phase.start, phase.end):
            if (capacity := phase.capacities.get(row.link)) and row.queue_delay_seconds < 0.001:
                excess[row.time] = max(excess[row.time], row.rate_pps / capacity - 1)
    if len(over := sorted(each for each in excess.values() if each > OVER)) < OVER_ROWS:
        return
    twin, percents = axes.twinx(), [100 * each for each in excess.values()]
    twin.fill_between([*excess], percents, color="tab:red", alpha=0.25, linewidth=0)
    twin.margins(x=0)
    twin.set_ylim(0, 300 * over[len(over) * 9 // 10])  # a start may be far above the rest
    twin.set_ylabel("excess (%)", color="tab:red")
    twin.text(0.01, 0.5, OVER_NOTE, color="darkred", fontsize="small", transform=twin.transAxes)


def _link_rates(axes: Axes, trace: Trace) -> None:
    """Of the links that carry more than probes."""
    least = max((row.rate_pps for row in trace.links), default=0) / 20
    busy = {row.link for row in trace.links if row.rate_pps > least}
    _lines(axes, ((r.link, r.time, r.rate_pps) for r in trace.links if r.link in busy), ())


def _groups(axes: Axes, summary: Summary, trace: Trace) -> None:
    groups, totals = summary.groups, defaultdict[tuple[str, float], float](float)
    homes = defaultdict(list)
    for name, flows in groups.items():
        for flow in flows:
            homes[flow].append(name)
    for row in trace.flows:
        for name in homes[row.flow]:
            totals[name, row.time] += row.sent_pps

    def optimum(phase: PhaseResult) -> dict[str, float]:
        rates = {name: sum(phase.rates.get(f, 0) for f in flows) for name, flows in groups.items()}
        return {name: rate for name, rate in rates.items() if rate}

    _lines(axes, ((*key, rate) for key, rate in totals.items()), summary.phases, optimum)


def _label(name: str) -> str:
    return sanitize(name).replace("$", " ")


def _lines(
    axes: Axes,
    points: Points,
    phases: Sequence[PhaseResult],
    optimum: Callable[[PhaseResult], dict[str, float]] | None = None,
) -> None:
    series = defaultdict(list)
    for name, time, value in points:
        series[name].append((time, value))
    gap = max((values[-1][0] for values in series.values()), default=0) / MARKS or 1
    for index, (name, values) in enumerate(list(series.items())[:MAX_DRAWN]):
        [line] = axes.plot(*zip(*values, strict=True), linewidth=1.3, label=_label(name))
        if 1 < len(series) <= MAX_NAMED:  # each at its own times, so that equal lines all show
            turns = [(time / gap - (index + 0.5) / len(series)) // 1 for time, _ in values]
            marked = [n for n, (before, turn) in enumerate(pairwise(turns), 1) if turn > before]
            line.set(marker=MARKERS[index], markersize=5, markevery=marked)
    if optimum:
        drawn = set(list(series)[:MAX_DRAWN])
        levels = {
            (v, p.start, p.end) for p in phases for name, v in optimum(p).items() if name in drawn
        }
        if levels:
            heights, starts, ends = zip(*levels, strict=True)
            axes.hlines(heights, starts, ends, "black", "dotted", label="optimum", lw=1, zorder=3)
    if 0 < len(series) <= MAX_NAMED:
        axes.legend(loc="upper right", fontsize="small", ncols=6 if len(series) < 6 else 4)
    axes.margins(x=0, y=0.3)
    axes.grid(alpha=0.25)
