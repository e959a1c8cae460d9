"""The manual's examples are valid, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

from ofc.lab.scenario import parse_scenario
from tests.rigs.fakenet import parse

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_the_network_files_and_scenarios():
    texts = [(ROOT / "docs/examples/network.toml").read_text()]
    texts += [text for p in PAGES for text in re.findall(r"```toml\n(.*?)```", p.read_text(), re.S)]
    assert len(texts) >= 4
    for text in texts:
        network = parse_scenario(text).network if "[[flows]]" in text else parse(text)
        assert ("a", "b") in network.links


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
