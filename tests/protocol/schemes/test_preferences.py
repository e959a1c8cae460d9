"""Utilities, rules and tables, against closed forms."""

import math

import pytest

from protocol.errors import BadInput
from protocol.parsing.document import decode
from protocol.parsing.spreadsheet import parse_points
from protocol.schemes.preferences import Demand, Preferences


def demand(**words):
    return Demand(Preferences().changed(words, lambda name: "2pps,0.1\n4pps,1"), 100, 1)


@pytest.mark.parametrize(
    ("words", "price", "rate"),
    [
        ({"weight": 6}, 2, 3),
        ({"utility": "log1p", "weight": 6}, 2, 2),
        ({"utility": "nash", "min_rate": "5pps"}, 0.5, 7),
        ({"utility": "quadratic", "weight": 2}, 60, 70),
        ({"utility": "alpha:a=2"}, 1 / 16, 4),
        ({"rule": "kelly", "weight": 6}, 2, 3),
        ({"rule": "fair", "utility": "linear", "weight": 0.25}, 0.5, 8),
        ({"rule": "fair", "utility": "log1p"}, 1, math.e - 1),
        ({"rule": "fair-smooth", "utility": "sigmoid:center=5,slope=2"}, 2, 5),
        ({"rule": "fair", "utility": "table:any"}, 1 / 0.55, 3),
    ],
)
def test_the_rate_at_a_price(words, price, rate):
    bought = demand(**words)
    assert bought.rate_at(price) == pytest.approx(rate)
    assert bought.price_at(rate) == pytest.approx(price)
    assert bought.step(rate, price, 1) == pytest.approx(rate)
    assert bought.curve(price).at(price) == pytest.approx(rate)


def test_rates_stay_in_their_range():
    assert demand().rate_at(0) == 100
    assert (demand(max_rate="9pps").rate_at(0), demand(min_rate="3pps").rate_at(1e9)) == (9, 3)


def test_the_rules_with_memory_take_the_papers_steps():
    assert demand(rule="kelly:gain=0.5", weight=6).step(1, 2, 1) == 1 + 0.5 * (6 - 1 * 2)
    assert demand(rule="fair-smooth:gain=2", utility="linear").step(2, 0.25, 1) == 2 + 2 * (
        0.5 - 0.25
    )


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ({"utility": "sigmoid"}, "not strictly concave.*use rule fair"),
        ({"utility": "quadratic", "rule": "fair"}, "use rule demand"),
        ({"utility": "log1p", "rule": "kelly"}, "implies utility log"),
        ({"feedback": "explicit-rate"}, "needs utility nash"),
        ({"min_rate": "2pps", "max_rate": "1pps"}, "above the maximum"),
        ({"utility": "lg1p"}, "did you mean 'log1p'"),
        ({"utility": "sigmoid:centre=1", "rule": "fair"}, "did you mean 'center'"),
        ({"weight": "0"}, "weight: 0 must be above zero"),
    ],
)
def test_what_cannot_work_is_refused(words, reason):
    with pytest.raises(BadInput, match=reason):
        demand(**words)


@pytest.mark.parametrize(
    "data",
    [
        b"1Mbit,0.25\n2.5Mbit,1\n",
        "rate,utility\r\n1Mbit,0.25\r\n\r\n2.5Mbit,1\r\n".encode("utf-8-sig"),
        "Video quality\nRate (Mbit/s)\tUtility\n1\t0.25\n2.5\t1\n".encode("utf-16"),
        "Qualität;;\nRate;Nutzen\n1 Mbit/s;0,25\n;\n2,5 Mbit/s;1\n".encode("cp1252"),
        b'"1Mbit","0,25"\n"2,5Mbit","1"',
        b"utility,rate_pps\n100%,625\n25%,250\n",
        b"2026 results\n# by wakeup\nutility,rate\n0.25,1Mbit\n1,2.5Mbit\n",
        b"rate,quality,notes\nMbit/s,score,\n1,0.25,blocky\n2.5,1,\n",
    ],
)
def test_tables_as_spreadsheets_save_them(data):
    assert parse_points(decode(data, lenient=True)) == ((0, 250, 625), (0, 0.25, 1))


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("1Mbit,0.5\n2Mbit,0.4", "line 2: the utility falls"),
        ("1,0.5\n2,1", "needs a unit"),
        ("1Mbit,0.5\n1Mbit,0.6", "same rate"),
        ("1Mbit,0.5\nTotal", "line 2: expected a rate"),
        ("rate,utility\n1Mbit,\n2Mbit,1", "line 2: expected a rate"),
        ("rate_pps,utility\n,0.5\n500,1", "line 2: expected a rate"),
        ("rate_pps,utility\n#DIV/0!,0.5\n500,1", "line 2: '#DIV/0!"),
        ("1Mbit,0.5,7\n2Mbit,1,8", "line 1: expected a rate"),
        ("", "no rising rows"),
    ],
)
def test_bad_tables(text, reason):
    with pytest.raises(BadInput, match=reason):
        parse_points(text)
