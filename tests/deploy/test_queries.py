"""The alerts and the dashboard on a virtual clock, above all at the default scrape interval."""

import json
import re

import pytest

from ofcd.metrics import collect
from protocol.wire.label import Label
from tests.deploy.stack import ROOT, dashboard_queries, run
from tests.rigs.fakenet import Net, lines_text

RULES = ROOT / "deploy/prometheus"


def promtool(image, test, input=""):
    flags = "--rm", "--interactive", "--network=none", f"--volume={RULES}:/rules:ro"
    run("docker", "run", *flags, image, "promtool", "test", "rules", test, input=input)


def test_every_alert_has_a_case_that_fires_with_scrapes_a_minute_apart():
    cases = (RULES / "alerts.test.yml").read_text().split("- interval: ")
    slow = "".join(case for case in cases if case.startswith("61s\n"))
    fired = re.findall(r"alertname: (\w+)\s+exp_alerts:\s+- ", slow)
    assert set(fired) == set(re.findall(r"alert: (\w+)", (RULES / "alerts.yml").read_text()))


@pytest.mark.docker
def test_the_alerts(bookworm):
    promtool(bookworm, "/rules/alerts.test.yml")


@pytest.mark.docker
@pytest.mark.parametrize("window", ["1m", "4m"])  # if Grafana assumes 15 s, and if it is told 1m
def test_every_panel_has_data_with_scrapes_a_minute_apart_until_they_end(bookworm, window):
    queries = [query.replace("$__rate_interval", window) for query in dashboard_queries()]
    names = set(re.findall(r"\bofcd?_\w+(?:\{.*?\})?", " ".join(queries)))
    case = {
        "interval": "1m",
        "input_series": [{"series": name, "values": "60+60x10 stale"} for name in names],
        "promql_expr_test": [
            {"expr": f"count(({query}) > 0) or vector(0)", "eval_time": time}
            | {"exp_samples": [{"labels": "{}", "value": series}]}
            for query in queries
            for time, series in [("10m30s", 1), ("13m30s", 0)]
        ],
    }
    promtool(bookworm, "/dev/stdin", json.dumps({"tests": [case]}))


def test_a_daemon_exports_every_metric_of_its_that_a_panel_or_an_alert_asks_for():
    net = Net({"ab": lines_text("", "")}, nodes={"a": 'uplink = "1Mbit"'}, end="[groups.staff]")
    net.sink("b")
    flow = net.source("ab", group="staff")
    flow.source.controller.label = Label("named")
    net.run(1)
    families = collect(net.routers["a"].status(net.now))
    text = " ".join(dashboard_queries()) + (RULES / "alerts.yml").read_text()
    exported = {sample.name for family in families for sample in family.samples}
    assert set(re.findall(r"\bofcd_\w+", text)) <= exported
