"""`ofc lab`, as users run it."""

import json
import re
import signal
import sys
from pathlib import Path
from statistics import median

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from pytest import approx

from ofc.cli.main import ofc
from ofc.lab import results
from protocol.errors import BadInput
from tests.rigs.answers import RECURSION, price_for
from tests.rigs.hosts import wait_for

STORED = Path(__file__).parent / "stored"
LINK = '[[links]]\nbetween = ["a", "b"]\n'
FLOW = '[[flows]]\nfrom = "a"\nto = "b"\n'


def lab(*words):
    return CliRunner().invoke(ofc, ["lab", *map(str, words)], catch_exceptions=False).stdout


def test_list_solve_and_weights():
    assert "heterogeneous" in lab("list")
    phase = json.loads(lab("solve", "homogeneous", "--json"))["phases"][2]
    assert phase.keys() == {"start", "end", "rates", "path_prices", "link_prices"}
    assert (phase["rates"]["s1"], phase["link_prices"]["b>c"]) == approx((133.33, 147.78), abs=0.01)
    assert "within it" in lab("solve", "homogeneous")
    assert "above it" in lab("solve", "homogeneous", "--law", "gradient:step=0.03")
    found = json.loads(
        lab("weights", "clearing", "long=100pps", "left=1.2M", "right=1.2M", "--json")
    )
    assert found["weights"] == approx({"long": 1, "left": 1.5, "right": 1.5})


def test_the_list_needs_no_extra(hosts):
    lacking = "import sys; sys.modules['numpy'] = None; from ofc.__main__ import main; main()"
    assert "homogeneous" in hosts.start(sys.executable, "-c", lacking, "lab", "list").finish().out
    hosts.start(sys.executable, "-c", lacking, "lab", "solve", "hub").fails(1, "the extra [lab]")


def test_a_plot_shows_equal_flows_and_says_why_an_overloaded_link_has_no_queue(
    tmp_path, monkeypatch
):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, path: figures.append(figure))
    for law in "gradient:step=0.015", "clearing":
        lab("simulate", "homogeneous", "--law", law, "--out", tmp_path)
    notes = [[text.get_text() for axes in each.axes for text in axes.texts] for each in figures]
    assert "ceiling" in notes[0][0] and not notes[1]
    canvas = FigureCanvasAgg(figures[1])
    canvas.draw()
    image, axes = np.asarray(canvas.buffer_rgba())[::-1, :, :3], figures[1].axes[0]
    (left, low), (right, high) = axes.transData.transform([(85, 120), (115, 150)]).astype(int)
    colours = {tuple(pixel) for row in image[low:high, left:right] for pixel in row}
    assert all(tuple(round(255 * v) for v in to_rgb(f"C{n}")) in colours for n in range(3))


def test_simulate_writes_a_folder_that_plot_reads(tmp_path):
    assert "report.png" in lab("simulate", "changes", "--out", tmp_path)
    heads = [(tmp_path / name).read_text().split()[0] for name in ("flows.csv", "links.csv")]
    assert heads == [
        "time,flow,sent_pps,received_pps,path_price,lost",
        "time,link,rate_pps,price,queue_delay_seconds,dropped",
    ]
    (tmp_path / "report.png").unlink()
    lab("plot", tmp_path)
    assert (tmp_path / "report.png").read_bytes().startswith(b"\x89PNG")
    (tmp_path / "flows.csv").write_text(heads[0] + "\n1,s1,oops")
    with pytest.raises(BadInput, match="line 2"):
        lab("plot", tmp_path)


def test_a_folder_opens_whose_links_have_no_capacity_of_their_own(tmp_path):
    path, nodes = tmp_path / "short.toml", '[nodes.a]\nuplink_line = "1Mbit"\n[nodes.b]\n'
    path.write_text(f'duration = "2s"\n{nodes}{LINK}{FLOW}')
    lab("simulate", path, "--out", tmp_path)
    assert results.read(tmp_path)[0].phases[0].capacities == {}


def test_lines_are_written_and_drawn_only_for_a_scenario_that_has_one(tmp_path):
    path, out = tmp_path / "short.toml", tmp_path / "out"
    path.write_text(f'duration = "2s"\nline = "1Mbit"\n{LINK}{FLOW}')
    lab("simulate", path, "--out", out)
    head, *rows = (out / "lines.csv").read_text().split()
    assert head == "time,link,line_pps,capacity_pps,delay_seconds,lost"
    assert [row.split(",")[:3] for row in rows] == [
        [time, "a>b", "250"] for time in ("0.5", "1", "1.5", "2")
    ]
    drawn = (out / "report.png").read_bytes()
    (out / "lines.csv").write_text("\n".join([head, *rows]).replace(",250,", ",200,"))
    lab("plot", out)
    assert (out / "report.png").read_bytes() != drawn
    path.write_text(f'duration = "2s"\ncapacity = "1Mbit"\n{LINK}{FLOW}')
    lab("simulate", path, "--out", out)
    assert not (out / "lines.csv").exists()


@pytest.mark.parametrize("words", ["simulate --synchronous", "run --speed 2"])
def test_flags_that_a_line_rules_out(tmp_path, words):
    with pytest.raises(BadInput, match=f"^{words.split()[1]}: .*`line`"):
        lab(*words.split(), "varying", "--out", tmp_path)


def test_a_stored_folder_of_format_1_opens():
    summary, trace = results.read(STORED / "format-1")
    assert (summary.phases[0].rates, len(trace.flows), len(trace.links)) == (
        approx({"s1": 250}),
        4,
        8,
    )


def test_compare(tmp_path):
    marks = json.loads(lab("compare", "quadratic", "--out", tmp_path, "--json"))["laws"]
    assert [mark["law"].split(":")[0] for mark in marks] == [
        "gradient",
        "clearing",
        "gradient",
        "newton",
    ]
    assert marks[1]["settling_seconds"] < marks[0]["settling_seconds"]
    assert (tmp_path / "compare.png").exists()


def test_compare_says_why_it_leaves_a_law_out(tmp_path):
    result = CliRunner().invoke(ofc, ["lab", "compare", "rem", "--out", str(tmp_path)])
    assert result.exit_code == 0 and "leaving out clearing: flow" in result.stderr


def medians(trace, phase, field):
    """Of each flow, over the phase's last quarter. One stall of the machine would spoil a mean."""
    rows = results.between(trace.flows, phase.end - (phase.end - phase.start) / 4, phase.end)
    return {f: median(getattr(row, field) for row in rows if row.flow == f) for f in phase.rates}


@pytest.mark.slow
def test_an_experiment_on_real_sockets(hosts):
    run = hosts.start("ofc", "lab", "run", "heterogeneous", "--speed", 10, "--out", "out")
    assert "has not yet converged" in run.finish(seconds=120).out
    assert re.search(r"80-120 s +s1 .* [-+]0\.\d% *\n", run.out)  # the default law's error
    summary, trace = results.read(hosts.folder / "out")
    for phase, rates in zip(summary.phases, RECURSION["heterogeneous"], strict=True):
        sent = medians(trace, phase, "sent_pps")
        assert {flow: rate / 2 for flow, rate in sent.items()} == approx(rates, rel=0.25)
        prices = {flow: price_for("heterogeneous", flow, rate) for flow, rate in rates.items()}
        assert medians(trace, phase, "path_price") == approx(prices, rel=0.25)
    assert sum(r.received_pps for r in trace.flows) == approx(
        sum(r.sent_pps for r in trace.flows), rel=0.05
    )


@pytest.mark.slow
def test_a_run_spreads_flows_as_the_solver_does(hosts):
    hosts.start("ofc", "lab", "run", "detour", "--out", "out").finish(seconds=120)
    summary, trace = results.read(hosts.folder / "out")
    for phase in summary.phases:
        assert medians(trace, phase, "sent_pps") == approx(phase.rates, rel=0.15)
    detour = {row.time: row.rate_pps for row in trace.links if row.link == "dijon>lyon"}
    assert detour[9] < 50 and detour[19] > 700 and detour[44] < 50


@pytest.mark.slow
def test_a_run_applies_loss_and_changes(hosts):
    hosts.start("ofc", "lab", "run", "changes", "--speed", 3, "--out", "out").finish(seconds=120)
    summary, trace = results.read(hosts.folder / "out")
    for phase in summary.phases:
        assert medians(trace, phase, "sent_pps") == approx(phase.rates, rel=0.25)
    assert sum(row.lost for row in trace.flows) > 100


@pytest.mark.slow
def test_a_run_follows_a_line(hosts):
    line = 'line = [["0s", "3Mbit"], ["4s", "1Mbit"]]\ndelay = "10ms"'
    (hosts.folder / "fall.toml").write_text(f'duration = "8s"\n{line}\n{LINK}{FLOW}')
    hosts.start("ofc", "lab", "run", "fall.toml", "--out", "out").finish(seconds=60)
    _, trace = results.read(hosts.folder / "out")
    for end, rate in (4, 750), (8, 250):
        flows, lines = (results.between(rows, end - 2, end) for rows in (trace.flows, trace.lines))
        assert median(row.received_pps for row in flows) == approx(rate, rel=0.4)
        assert median(row.capacity_pps for row in lines) == approx(rate, rel=0.4)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_run_leaves_no_process_behind(hosts, number):
    def alive(pid):
        try:
            return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
        except OSError:
            return False

    run = hosts.start("ofc", "lab", "run", "fair-log", "--speed", 0.1).says("0-10 s")
    children = Path(f"/proc/{run.pid}/task/{run.pid}/children").read_text().split()
    assert len(children) == 5
    run.send_signal(number)
    run.wait(10)
    wait_for(lambda: not any(map(alive, children)), 5)
