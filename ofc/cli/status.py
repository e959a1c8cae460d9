"""`ofc status`."""

import sys
import time

import msgspec

from ofc.cli.query import fetch
from ofc.cli.tables import print_table
from protocol.io.command import discard
from protocol.io.environment import daemon_address
from protocol.network.model import title_of
from protocol.units import format_rate
from protocol.wire.messages import LineStatus, LinkStatus, Status, Topic, UseStatus

REFRESH = 0.5  # seconds
LINE_HEADS = "delay", "round trip", "loss"


def show_status(daemon: str | None, timeout: float, watch: bool, as_json: bool) -> None:
    address = daemon_address(daemon)
    try:
        while True:
            status = fetch(address, timeout, Topic.STATUS, Status)
            if as_json:
                print(msgspec.json.encode(status).decode(), flush=True)
            else:
                _print_status(status, clear=watch)
            if not watch:
                return
            time.sleep(REFRESH)
    except KeyboardInterrupt:
        discard(sys.stdout)  # or a full pipe would hold up the exit


def _line_row(link: LinkStatus) -> tuple[str, ...]:
    stated = format_rate(link.stated_capacity_pps) if link.stated_capacity_pps else "auto"
    far = (link.address or "-") + " (TCP)" * (link.transport == "tcp")
    row = link.link, far, "yes" if link.encrypted else "no", stated, link.measuring
    return *row, link.mode or "-", *line_figures(link)


def _repair_row(link: LinkStatus) -> tuple[object, ...]:
    losses = f"{link.loss:.1%}", f"{link.loss_after_repair or 0:.1%}"
    cost = format_rate(link.repair_pps)
    return link.link, *losses, cost, link.repair_packets, link.unrepaired_packets


def uses_of(status: Status) -> dict[str, UseStatus]:
    """By link. A daemon of an earlier release tells only the whole rate of those that leave."""
    uses = status.use or [
        UseStatus(e.link, e.capacity_pps, None, e.price, e.flows, e.rate_pps, 0, 0)
        for e in status.links
    ]
    return {use.link: use for use in uses}


def capacity_of(capacity_pps: float | None, lower_bound_pps: float | None) -> str:
    if lower_bound_pps is not None:
        return f"at least {format_rate(lower_bound_pps)}"
    return format_rate(capacity_pps) if capacity_pps else "not found"


def line_state(line: LineStatus) -> str:
    return "down" if not line.up else "standby" if line.standby else "up"


def line_figures(line: LinkStatus | LineStatus) -> tuple[str, ...]:
    if not line.round_trip_seconds:
        return "-", "-", "-"
    times = (f"{time * 1000:.1f} ms" for time in (line.line_delay_seconds, line.round_trip_seconds))
    return *times, f"{line.loss:.1%}"


def _print_status(status: Status, clear: bool) -> None:
    uses = uses_of(status)
    links = [
        (
            *(link.link, "up" if link.up else "down", link.law, f"{link.price:.4g}"),
            format_rate((use := uses[link.link]).total_pps),
            capacity_of(use.capacity_pps, use.lower_bound_pps),
            *(f"{link.queue_delay_seconds * 1000:.1f} ms", link.flows, link.dropped),
        )
        for link in status.links
    ]
    heads = "link", "state", "law", "price", "rate", "capacity", "queue", "flows", "dropped"
    print_table(heads, links, title=f"node {status.node}", clear=clear)
    if access := [
        (
            *(title_of(each.link), each.end or "-", f"{each.price:.4g}"),
            *(format_rate(each.rate_pps), capacity_of(each.capacity_pps, each.lower_bound_pps)),
            each.mode or "-",
            *(f"{s * 1000:.1f} ms" for s in (each.queue_delay_seconds, each.line_delay_seconds)),
        )
        for each in status.access
    ]:
        print_table(
            ("access line", "at", "price", "rate", "capacity", "mode", "queue", "delay"), access
        )
    if lines := [_line_row(link) for link in status.links]:
        print_table(("line", "to", "encrypted", "stated", "measuring", "mode", *LINE_HEADS), lines)
    if repairs := [
        _repair_row(e) for e in status.links if e.repair_packets or e.unrepaired_packets
    ]:
        print_table(("repair on", "loss", "after repair", "cost", "sent", "given up"), repairs)
    if bonded := [
        (
            *(line.link, line.address or "-", line_state(line)),
            *(format_rate(line.rate_pps), capacity_of(line.capacity_pps, line.lower_bound_pps)),
            *(line.mode or "-", *line_figures(line)),
        )
        for link in status.links
        for line in link.lines
    ]:
        print_table(("bonded line", "to", "state", "rate", "capacity", "mode", *LINE_HEADS), bonded)
    if reach := [(each.node, each.reached, each.why) for each in status.reach]:
        print_table(("node", "reached", "why"), reach)
    if flows := [
        (f.name, f.source, f.destination, f.link or "idle", format_rate(f.rate_pps))
        for f in status.flows
    ]:
        print_table(("flow", "from", "to", "link", "rate"), flows)
    if groups := [
        (g.name, g.parent or "-", f"{g.weight:g}", format_rate(g.rate_pps), g.flows)
        for g in status.groups
    ]:
        print_table(("group", "parent", "weight", "rate", "flows"), groups)
    if clients := [
        (c.port, c.address, c.flows, format_rate(c.allowed_pps), c.policed) for c in status.clients
    ]:
        print_table(("port", "client", "flows", "allowed", "policed"), clients)
    _print_counts("dropped", status.dropped)
    if status.gateway:
        _print_counts("the gateway dropped", status.gateway.dropped)
        _print_counts("the gateway marked", {"ecn": status.gateway.marked})


def _print_counts(title: str, counts: dict[str, int]) -> None:
    if found := [f"{reason} {packets}" for reason, packets in counts.items() if packets]:
        print(f"{title}:", ", ".join(found), flush=True)
