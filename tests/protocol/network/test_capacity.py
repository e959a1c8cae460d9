import math

import pytest
from pytest import approx

from ofc.lab.imposed import mean_pps
from protocol.errors import BadInput
from protocol.io.files import read_table
from protocol.network.capacity import Bottleneck, Steps, Trace, parse_line


@pytest.fixture
def parse(tmp_path):
    """Parses a `line`, beside a file named `trace` that holds `data`."""

    def parse(value, data=b""):
        (tmp_path / "trace").write_bytes(data)
        return parse_line(value, lambda name: read_table(name, tmp_path))

    return parse


def test_a_rate_and_steps(parse):
    assert parse("2 Mbit/s") == Steps((0,), (500,))
    assert parse([["0s", "1Mbit"], ["1500ms", 0]]) == Steps((0, 1.5), (250, 0))


@pytest.mark.parametrize(
    "data",
    [
        b"0\n4\n4\n10",
        b"0\r\n4\r\n4\r\n10\r\n",
        b"\xef\xbb\xbf0\n4\n4\n10\n",
        "0\n4\n4\n10\n".encode("utf-16"),
        b"# a note\n\n0\n 4 \n\n4.0\n10\n\n",
    ],
)
def test_a_trace_however_it_was_saved(parse, data):
    assert parse("trace", data) == Trace((0, 0.004, 0.004, 0.01))


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"1\r\n\r\n5\r\n4\r\n", "line 4: 4 is earlier"),
        (b"1\n" + b"9" * 5000, "line 2: '999.* is not a time"),
        (b"1\n-2\n", "line 2: '-2' is not a time"),
        (b"1\n2\nnan\n", "line 3: 'nan' is not a time"),
        (b"1,1500\n", "line 1: '1,1500' is not a time"),
        (b"1\n\xff\x1b\n", "line 2: .* is not a time"),
        (b"", "line 1: a trace is"),
        (b"0\n0\n", "line 1: .* ends after 0"),
    ],
)
def test_a_bad_trace_is_named_with_its_line(parse, data, reason):
    with pytest.raises(BadInput, match=f"^trace: {reason}") as caught:
        parse("trace", data)
    assert str(caught.value).isprintable() and len(str(caught.value)) < 120


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        ("missing", "cannot read .*missing: No such file"),
        (10, "needs a unit"),
        ([["1s", "1Mbit"]], "step 1: the steps must start at 0s"),
        ([["0s", "1Mbit"], ["0s", "2Mbit"]], "step 2: .* each come after"),
        ([["0s"]], "step 1: .* is not a time and a rate"),
        ([["0s", 0]], "never carries anything"),
    ],
)
def test_a_bad_line_is_named(parse, value, reason):
    with pytest.raises(BadInput, match=reason):
        parse(value)


def test_means():
    assert mean_pps(Steps((0, 2, 3), (100, 0, 40)), 1, 5) == approx((100 + 2 * 40) / 4)
    # Four chances in each 10 ms, of three packets each.
    assert mean_pps(Trace((0.001, 0.004, 0.004, 0.01)), 0.025, 1.025) == approx(1200)


def test_a_bottleneck_spaces_drops_and_saves_nothing_while_idle():
    line = Bottleneck(Steps((0,), (100,)), 1500, start=5)
    assert [line.admit(6) for _ in range(4)] == approx([6.01, 6.02, 6.03, None])
    assert line.admit(6.015) == approx(6.04)
    assert line.admit(9) == approx(9.01)


def test_a_packet_waits_out_an_outage():
    line = Bottleneck(Steps((0, 1, 3, 4), (100, 0, 10, 0)), 1e6, start=0)
    assert [line.admit(time) for time in (0.995, 2, 5)] == approx([3.05, 3.15, math.inf])


def test_a_trace_passes_three_packets_at_each_time_and_repeats():
    line = Bottleneck(Trace((0.004, 0.01)), 1e6, start=0)
    assert [line.admit(0.005) for _ in range(7)] == approx([0.01] * 3 + [0.014] * 3 + [0.02])
