"""Whole programs behind a narrow access line, with no rate in the file."""

import os

import pytest

from benchmarks import access
from protocol.io.priority import NICE
from tests.rigs.hosts import wait_for
from tests.rigs.sites import hub

pytestmark = pytest.mark.root


@pytest.mark.parametrize(("inbound", "name"), [(False, "a>*"), (True, "*>a")], ids=["out", "in"])
def test_two_branches_share_the_hubs_line_by_weight(inbound, name):
    case = hub("3Mbit", inbound, weights=(4, 1))
    with access.stage(case) as (hosts, sites, lines):
        (heavy, light), _ = access.start(case, "encrypted", hosts, sites)
        assert os.getpriority(os.PRIO_PROCESS, hosts.daemons["a"].pid) == NICE
        heavy.start(began := lines.now)
        light.start(began)
        wait_for(lambda: lines.now > began + 16)
        span = began + 9, began + 15
        assert heavy.rate_pps(*span) / light.rate_pps(*span) == pytest.approx(4, rel=0.3)
        path = hosts.ofc("b", "path", "c", within=sites["b"].within).finish().out
        assert name in path
