"""What the lab's commands do once their flags are read."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import msgspec
from rich import progress
from rich.console import Console

from ofc.cli.tables import print_table
from ofc.lab import optimum, results, runner, scenario, scores, theorems
from ofc.lab.results import Summary, Trace
from ofc.lab.scenario import Scenario
from ofc.lab.simulator import Simulation
from protocol.errors import BadInput, OfcError, error_context, quote
from protocol.units import format_rate, parse_name, parse_rate

MAX_TABLE_ROWS = 200
UNSETTLED = 0.05  # an error that needs explaining


def _load(name: str, law: str | None) -> Scenario:
    loaded = scenario.load(name)
    return loaded if law is None else loaded.with_law(law)


def _folder(out: Path | None, name: str) -> Path:
    folder = out or Path("results", name)
    results.make_folder(folder)
    return folder


def _print_json(value: object) -> None:
    print(msgspec.json.encode(value).decode())


def solve(name: str, law: str | None, as_json: bool) -> None:
    loaded = _load(name, law)
    optima, bound = optimum.solve(loaded), theorems.step_bound(loaded)
    if as_json:
        _print_json({"phases": optima, "step_bound": bound})
        return
    rows: list[Sequence[object]] = []
    for phase in optima:
        span = f"{phase.start:g}-{phase.end:g} s"
        for flow, rate in phase.rates.items():
            rows.append(
                (span, flow, f"{rate:.2f}", format_rate(rate), f"{phase.path_prices[flow]:.5g}")
            )
        rows += [(span, link, "", "", f"{p:.5g}") for link, p in phase.link_prices.items() if p]
    print_table(("phase", "flow or link", "packets/s", "rate", "price"), rows)
    if bound:
        verdict = "within it" if bound.step < bound.bound else "above it, so nothing is guaranteed"
        print(f"\n{bound.theorem} guarantees convergence for a step below {bound.bound:.4g}.")
        print(f"The step is {bound.step:g}: {verdict}.")
    else:
        print(f"\nNo step bound applies to these flows under {', '.join(loaded.laws)}.")


def weights(name: str, words: Sequence[str], as_json: bool) -> None:
    loaded, targets = scenario.load(name), {}
    for word in words:
        flow, equals, rate = word.partition("=")
        if not equals or parse_name(flow) in targets:
            raise BadInput(f"{quote(word)}: give each flow one target, as in s1=1Mbit")
        with error_context(flow):
            targets[parse_name(flow)] = parse_rate(rate)
    found = theorems.weights(loaded, targets)
    if as_json:
        _print_json({"weights": found})
    else:
        rows = [(flow, format_rate(targets[flow]), f"{w:.6g}") for flow, w in found.items()]
        print_table(("flow", "target", "weight"), rows)


def simulate(name: str, out: Path | None, law: str | None, seed: int, synchronous: bool) -> None:
    loaded = _load(name, law)
    simulation = Simulation(loaded, seed, synchronous)
    folder, optima = _folder(out, loaded.name), optimum.solve(loaded)
    trace = simulation.run()
    mode = "simulated in step" if synchronous else f"simulated with seed {seed}"
    _conclude(folder, loaded, results.summarize(loaded, optima, trace, mode), trace)


def run(name: str, out: Path | None, law: str | None, speed: float) -> None:
    loaded = _load(name, law)
    folder, optima = _folder(out, loaded.name), optimum.solve(loaded)
    with _progress(loaded) as show:
        trace = runner.run(loaded, speed, show)
    summary = results.summarize(loaded, optima, trace, f"run at speed {speed:g}")
    _conclude(folder, loaded, summary, trace)


@contextmanager
def _progress(loaded: Scenario) -> Iterator[Callable[[float], object]]:
    """A bar on a terminal, otherwise a line for each phase."""
    phases = list(reversed(loaded.phases))
    columns = (
        progress.BarColumn(),
        progress.TextColumn("{task.description}"),
        progress.TimeRemainingColumn(),
    )
    console = Console(stderr=True)
    with progress.Progress(
        *columns,
        console=console,
        transient=True,
        auto_refresh=False,
        disable=not console.is_terminal,
    ) as bar:
        task = bar.add_task("starting the programs", total=loaded.duration)

        def show(time: float) -> None:
            while phases and phases[-1].start <= time:
                phase = phases.pop()
                words = f"{phase.start:g}-{phase.end:g} s, flows: {len(phase.flows)}"
                bar.update(task, description=words)
                if not console.is_terminal:
                    print(words, file=sys.stderr, flush=True)
            bar.update(task, completed=time, refresh=True)

        yield show


def _errors(summary: Summary) -> dict[tuple[float, str], float]:
    """Each flow's distance from its optimum, by the phase's start and the flow's name."""
    return {
        (phase.start, flow): rate / phase.rates[flow] - 1
        for phase in summary.phases
        for flow, rate in phase.measured.rates.items()
        if phase.rates[flow] > 1e-3
    }


def _simulated_errors(loaded: Scenario) -> dict[tuple[float, str], float]:
    return _errors(results.summarize(loaded, optimum.solve(loaded), Simulation(loaded).run(), ""))


def _beside_default(loaded: Scenario, summary: Summary) -> dict[tuple[float, str], float]:
    """The errors under the default law, if the scenario's own law is why it has not converged."""

    def unsettled(errors: dict[tuple[float, str], float]) -> bool:
        return any(abs(error) > UNSETTLED for error in errors.values())

    errors = _errors(summary)
    if "clearing" in loaded.laws or len(errors) > MAX_TABLE_ROWS or not unsettled(errors):
        return {}
    with suppress(OfcError):  # the default law cannot carry every kind of feedback
        beside = _simulated_errors(loaded.with_law("clearing"))
        if unsettled(_simulated_errors(loaded)) and not unsettled(beside):
            return beside
    return {}


def _conclude(folder: Path, loaded: Scenario, summary: Summary, trace: Trace) -> None:
    from ofc.lab.plot import draw

    results.write(folder, summary, trace)
    draw([(summary, trace)], folder / "report.png")
    errors, beside = _errors(summary), _beside_default(loaded, summary)

    def cell(errors: dict[tuple[float, str], float], start: float, flow: str) -> str:
        return f"{errors[start, flow]:+.1%}" if (start, flow) in errors else ""

    rows = [
        (
            *(f"{phase.start:g}-{phase.end:g} s", flow, f"{rate:.1f}", f"{phase.rates[flow]:.1f}"),
            cell(errors, phase.start, flow),
            *(f"{phase.measured.path_prices[flow]:.4g}", f"{phase.path_prices[flow]:.4g}"),
            *([cell(beside, phase.start, flow)] if beside else []),
        )
        for phase in summary.phases
        for flow, rate in phase.measured.rates.items()
    ]
    heads = ["phase", "flow", "packets/s", "optimal", "error", "path price", "optimal"]
    heads += ["clearing"] if beside else []
    span = "each phase" if loaded.has_trace else "the last tenth of each phase"
    print_table(heads, rows[:MAX_TABLE_ROWS], title=f"Means over {span}")
    if len(rows) > MAX_TABLE_ROWS:
        print(f"... and {len(rows) - MAX_TABLE_ROWS} more rows in summary.json")
    if beside:
        print(
            f"\nAt this step, law {', '.join(loaded.laws)} has not yet converged when some phases"
            " end.\nThat is the algorithm, not a fault of the run. The last column is the error"
            " under\nthe default law, clearing, in a simulation. To run that, add --law clearing."
        )
    print(f"\nThe plot is {folder / 'report.png'}")


def plot(folder: Path) -> None:
    from ofc.lab.plot import draw

    draw([results.read(folder)], folder / "report.png")
    print(f"The plot is {folder / 'report.png'}")


def compare(name: str, out: Path | None, laws: Sequence[str], seed: int, as_json: bool) -> None:
    from ofc.lab.plot import draw

    loaded = scenario.load(name)
    rivals = [loaded.with_law(law) for law in laws] or _rivals(loaded)
    folder, runs, marks = _folder(out, f"{loaded.name}-compared"), [], []
    for rival in rivals:
        optima, trace = optimum.solve(rival), Simulation(rival, seed).run()
        runs.append((results.summarize(rival, optima, trace, "simulated"), trace))
        marks.append(scores.score(" ".join(rival.laws), rival, optima, trace))
    draw(runs, folder / "compare.png")
    if as_json:
        _print_json({"laws": marks})
        return
    rows = [
        (
            *(
                mark.law,
                "never" if mark.settling_seconds is None else f"{mark.settling_seconds:g} s",
            ),
            *(f"{mark.error:.1%}", f"{mark.utilization:.1%}"),
            *(f"{mark.queue_delay_seconds * 1000:.1f} ms", mark.dropped),
        )
        for mark in marks
    ]
    print_table(("law", "settling time", "error", "utilization", "queue", "dropped"), rows)
    print(f"\nThe plot is {folder / 'compare.png'}")


def _rivals(loaded: Scenario) -> list[Scenario]:
    """The scenario's own law, and those of three others that can carry its flows."""
    step = theorems.suitable_step(loaded, optimum.solve(loaded))
    rivals = [loaded]
    for law in "clearing", f"gradient:step={step}", f"newton:epsilon={min(0.25 / step, 1e18):.2g}":
        try:
            if (rival := loaded.with_law(law)).laws != loaded.laws:
                rivals.append(rival)
        except BadInput as error:
            reason = str(error).removeprefix("--law: ")
            print(f"ofc: leaving out {law.partition(':')[0]}: {reason}", file=sys.stderr)
    return rivals
