"""Rates, prices and queue delay on one time axis, after Low and Lapsley's Figs. 3 and 4."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ofc.lab.results import PhaseResult, Summary, Trace
from protocol.errors import OfcError, sanitize
from protocol.io.files import cause

MAX_NAMED, MAX_DRAWN = 10, 200
Points = Iterable[tuple[str, float, float]]


def draw(runs: Sequence[tuple[Summary, Trace]], path: Path) -> None:
    """One column for each run."""
    figure = Figure(figsize=(4 + 4.5 * len(runs), 8), dpi=110, layout="constrained")
    grid = figure.subplots(
        4, len(runs), sharex=True, sharey="row", squeeze=False, height_ratios=[3, 2, 2, 1.3]
    )
    for column, (summary, trace) in zip(grid.T, runs, strict=True):
        rates, paths, prices, delays = column
        title = f"{summary.scenario}: {', '.join(summary.laws[:3])}, {summary.mode}"
        rates.set_title(sanitize(title), parse_math=False)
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
        _lines(delays, ((r.link, r.time, 1000 * r.queue_delay_seconds) for r in links), phases)
        delays.set_xlabel("time (s)")
    # A source that starts at its maximum rate would squash everything else.
    optima = (rate for summary, _ in runs for p in summary.phases for rate in p.rates.values())
    if highest := max(optima, default=0):
        rates.set_ylim(0, 1.6 * highest)
    delays.set_ylim(0, max(delays.get_ylim()[1], 10))
    labels = "sending rate (packets/s)", "path price", "link price", "queue (ms)"
    for axes, label in zip(grid[:, 0], labels, strict=True):
        axes.set_ylabel(label)
        axes.set_ylim(bottom=0)  # only now, as it fixes the scale of the whole row
    try:
        with warnings.catch_warnings(action="ignore"):  # a name may have letters that no font has
            figure.savefig(path)
    except OSError as error:
        raise OfcError(f"cannot write {path}: {cause(error)}") from None


def _lines(
    axes: Axes,
    points: Points,
    phases: Sequence[PhaseResult],
    optimum: Callable[[PhaseResult], dict[str, float]] | None = None,
) -> None:
    series = defaultdict(list)
    for name, time, value in points:
        series[name].append((time, value))
    for name, values in list(series.items())[:MAX_DRAWN]:
        axes.plot(*zip(*values, strict=True), linewidth=1.3, label=sanitize(name).replace("$", " "))
    if optimum:
        drawn = set(list(series)[:MAX_DRAWN])
        levels = {
            (v, p.start, p.end) for p in phases for name, v in optimum(p).items() if name in drawn
        }
        if levels:
            heights, starts, ends = zip(*levels, strict=True)
            axes.hlines(heights, starts, ends, "black", "dotted", label="optimum", lw=1, zorder=3)
    if 0 < len(series) <= MAX_NAMED:
        axes.legend(loc="upper right", fontsize="small", ncols=6)
    axes.margins(x=0, y=0.3)
    axes.grid(alpha=0.25)
