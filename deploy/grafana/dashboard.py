"""The dashboard. After a change: python deploy/grafana/dashboard.py"""

from pathlib import Path
from typing import TypeVar

from grafana_foundation_sdk.builders import (
    bargauge,
    common,
    dashboard,
    prometheus,
    stat,
    timeseries,
)
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as styles
from grafana_foundation_sdk.models import dashboard as model

FILE = Path(__file__).parent / "dashboards" / "ofc.json"
Panel = TypeVar("Panel", stat.Panel, bargauge.Panel, timeseries.Panel)

LINK_RATE, CAPACITY = "ofcd_link_rate_bytes_per_second", "ofcd_link_capacity_bytes_per_second"
STATED = "ofcd_link_stated_capacity_bytes_per_second"
PRICES = "ofcd_link_price or ofcd_access_price"
RECEIVED = '8 * sum by (flow) (ofc_flow_rate_bytes_per_second{job="ofc-sink"})'
SENT = '8 * sum by (flow) (ofc_flow_rate_bytes_per_second{job="ofc-source"})'


def rate(counter: str) -> str:
    """Grafana's window has too few samples if it is not told the scrape interval.

    The last two samples then stand in, for as long as the series is still scraped.
    """
    return f"rate({counter}[$__rate_interval]) or (irate({counter}[4m]) and {counter})"


DROPS = rate("ofcd_dropped_packets_total")
LOSSES = rate('ofc_flow_lost_packets_total{job="ofc-sink"}')


def ask(panel: Panel, title: str, unit: str, queries: dict[str, str], now: bool) -> Panel:
    """`queries` has a legend for each expression."""
    for letter, (expression, legend) in zip("AB", queries.items(), strict=False):
        query = prometheus.Dataquery().ref_id(letter).expr(expression).legend_format(legend)
        panel.with_target(query.instant() if now else query.range())
    source = styles.DataSourceRef(type_val="prometheus", uid="prometheus")
    return panel.title(title).unit(unit).min(0).datasource(source)


def colours(base: str, *steps: tuple[float, str]) -> dashboard.ThresholdsConfig:
    levels = [model.Threshold(None, base), *(model.Threshold(*step) for step in steps)]
    return dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(levels)


def latest() -> common.ReduceDataOptions:
    return common.ReduceDataOptions().calcs(["lastNotNull"])


def figure(title: str, unit: str, queries: dict[str, str], span: int) -> stat.Panel:
    panel = ask(stat.Panel(), title, unit, queries, now=True).span(span).height(5)
    return panel.reduce_options(latest()).text_mode(styles.BigValueTextMode.VALUE_AND_NAME)


def graph(title: str, unit: str, queries: dict[str, str]) -> timeseries.Panel:
    legend = common.VizLegendOptions().show_legend(True)
    legend.display_mode(styles.LegendDisplayMode.LIST).placement(styles.LegendPlacement.BOTTOM)
    panel = ask(timeseries.Panel(), title, unit, queries, now=False)
    return panel.span(12).height(8).line_width(2).legend(legend)


def build() -> str:
    states = {"0": model.ValueMappingResult(text="down"), "1": model.ValueMappingResult(text="up")}
    panels = [
        ask(bargauge.Panel(), "Who gets what", "bps", {RECEIVED: "{{flow}}"}, now=True)
        .span(8)
        .height(5)
        .reduce_options(latest())
        .orientation(styles.VizOrientation.HORIZONTAL)
        .thresholds(colours("blue")),
        figure("Bottleneck and its price", "none", {f"topk(1, {PRICES})": "{{link}}"}, 4)
        .thresholds(colours("blue")),
        figure("Longest queue", "s", {"max(ofcd_link_queue_delay_seconds)": "any link"}, 3)
        .thresholds(colours("green", (0.01, "orange"), (0.025, "red"))),
        figure("Dropping", "pps", {f"sum({DROPS})": "all daemons"}, 3)
        .thresholds(colours("green", (1, "orange"), (10, "red"))),
        figure("Neighbours", "none", {"ofcd_link_up": "{{link}}"}, 6)
        .mappings([model.ValueMap(options=states)])
        .color_mode(styles.BigValueColorMode.BACKGROUND)
        .thresholds(colours("red", (1, "green"))),
        graph("Sending rate", "bps", {SENT: "{{flow}}"}),
        graph("Link use", "percentunit", {f"{LINK_RATE} / {CAPACITY}": "{{link}}"}),
        graph("Capacity", "bps", {f"8 * {CAPACITY}": "{{link}}", f"8 * {STATED}": "{{link}} file"}),
        graph(
            "Line delay",
            "s",
            {
                "ofcd_link_line_delay_seconds": "{{link}} queue",
                "ofcd_link_round_trip_seconds": "{{link}} round trip",
            },
        ),
        graph(
            "Line loss",
            "percentunit",
            {
                "ofcd_link_loss_ratio": "{{link}}",
                "ofcd_link_loss_after_repair_ratio": "{{link}} after repair",
            },
        ),
        graph(
            "Access lines",
            "bps",
            {
                "8 * ofcd_access_rate_bytes_per_second": "{{link}} {{end}}",
                "8 * ofcd_access_capacity_bytes_per_second": "{{link}} {{end}} capacity",
            },
        ),
        graph(
            "Access lines' queues",
            "s",
            {
                "ofcd_access_line_delay_seconds": "{{link}} {{end}} in the line",
                "ofcd_access_queue_delay_seconds": "{{link}} {{end}} in the daemon",
            },
        ),
        graph("Named flows", "bps", {"8 * ofcd_flow_rate_bytes_per_second": "{{name}} {{link}}"}),
        graph("Groups", "bps", {"8 * ofcd_group_rate_bytes_per_second": "{{group}} {{instance}}"}),
        graph(
            "Bonded lines",
            "bps",
            {
                "8 * ofcd_line_rate_bytes_per_second": "{{line}}",
                "8 * ofcd_line_capacity_bytes_per_second * ofcd_line_up": "{{line}} capacity",
            },
        ),
        graph("Bonded lines' round trips", "s", {"ofcd_line_round_trip_seconds": "{{line}}"}),
        graph("Path price", "none", {'ofc_flow_path_price{job="ofc-source"}': "{{flow}}"}),
        graph("Link price", "none", {PRICES: "{{link}}"}),
        graph("Queue delay", "s", {"ofcd_link_queue_delay_seconds": "{{link}}"}),
        graph(
            "Drops and losses",
            "pps",
            {f"sum by (reason) ({DROPS})": "{{reason}}", f"sum by (flow) ({LOSSES})": "{{flow}}"},
        ),
    ]  # fmt: skip
    board = (
        dashboard.Dashboard("Optimization Flow Control")
        .uid("ofc")
        .time("now-4m", "now")
        .refresh("1s")
        .timepicker(dashboard.TimePicker().refresh_intervals(["1s", "5s", "30s"]))
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
    )
    for number, panel in enumerate(panels, 1):
        board.with_panel(panel.id(number))
    return JSONEncoder(sort_keys=True, indent=2).encode(board.build()) + "\n"


if __name__ == "__main__":
    FILE.write_text(build())
