"""The manual's examples are valid, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

from ofc.lab.scenario import parse_scenario
from protocol.io.config import read_config

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
