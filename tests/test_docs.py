"""The manual's examples are valid, its worked numbers are right, and its links lead somewhere."""

import re
from pathlib import Path

import pytest
from pytest import approx

from ofc.lab.optimum import solve
from ofc.lab.scenario import load, parse_scenario
from protocol.io.config import read_config
from tests.rigs.answers import RECURSION

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
IDEA = (ROOT / "docs/idea.md").read_text()
SITES = f"""
[nodes.office]
address = "192.0.2.1"
public_key = "{"B" * 42}A="
ip = "10.201.0.1/24"
[nodes.laptop]
public_key = "{"C" * 42}A="
[nodes.branch]
public_key = "{"D" * 42}A="
[[links]]
between = ["laptop", "office"]
[[links]]
between = ["branch", "office"]
"""


def test_the_network_files_and_scenarios():
    texts = [(ROOT / "docs/examples/network.toml").read_text()]
    texts += [text for p in PAGES for text in re.findall(r"```toml\n(.*?)```", p.read_text(), re.S)]
    assert len(texts) >= 4
    for text in texts:
        if "[[flows]]" in text:
            assert parse_scenario(text).flows
        else:  # a part of a file goes with what `ofc init` has written
            whole = "[nodes.a]" in text
            config = read_config(ROOT, text=text if whole else SITES + text)
            assert config.network.links and (whole or config.traffic)


def test_the_example_that_is_worked_by_hand_agrees_with_the_solver():
    demo = load(re.search(r"ofc lab run (\w+)", (ROOT / "Makefile").read_text())[1])
    rows = re.findall(r"^\| (s1.*?) \| (.*) \| (.*) \| (.*) \|$", IDEA, re.M)
    for (sources, units, rate_pps, price), optimum in zip(rows, solve(demo)[:3], strict=True):
        assert sources.split(", ") == [*optimum.rates]
        for name, best in optimum.rates.items():
            assert (units, rate_pps) == (f"{best / demo.network.rate_unit_pps:.1f}", f"{best:.1f}")
            assert price == f"{optimum.path_prices[name]:.4g}"
    assert [link for link, price in optimum.link_prices.items() if price] == ["b>c"]


def test_its_program_prints_what_the_page_says_and_what_the_paper_s_law_reaches(capsys):
    exec(re.search(r"```python\n(.*?)```", IDEA, re.S)[1], {})
    printed = re.findall(r"\d+", capsys.readouterr().out)
    assert "It prints {}, {} and {}.".format(*printed) in IDEA
    reached = [2 * phase["s1"] for phase in RECURSION["homogeneous"][:3]]
    assert [*map(int, printed)] == approx(reached, abs=0.5)
    assert f"some {int(printed[-1]) / (400 / 3) - 1:.0%} higher" in IDEA


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
