"""`ofc top`: the links that leave and arrive, and under each what fills it, in 80 columns."""

import math
import shutil
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress

import msgspec
from rich.cells import cell_len, set_cell_size
from rich.console import Console
from rich.live import Live
from rich.text import Text

from ofc.cli.outline import Part, Row, fit
from ofc.cli.query import ALL, fetch
from ofc.cli.status import capacity_of, line_state, uses_of
from protocol.errors import OfcError, sanitize
from protocol.io.environment import daemon_address
from protocol.network.model import title_of
from protocol.units import format_address, format_rate
from protocol.wire.messages import (
    AccessStatus,
    ConnectionStatus,
    FlowStatus,
    HostStatus,
    LineStatus,
    LinkStatus,
    Status,
    Topic,
    UseStatus,
)

REFRESH = 1.0
NAME, ENDS, GROUP, WEIGHT, HELD = 13, 17, 8, 6, 18  # the widths of a flow's columns
HEADS = "flow", "from > to", "group", "weight", "held by"
PROTOCOL = "protocol (probes, echoes, acks and hellos)"


def show_top(daemon: str | None, timeout: float, as_json: bool) -> None:
    address, console = daemon_address(daemon), Console(highlight=False)
    is_live = sys.stdout.isatty() and not as_json
    flows = console.height if is_live else ALL
    status = fetch(address, timeout, Topic.FLOWS, Status, flows)
    if as_json:
        print(msgspec.json.encode(status).decode())
    elif not is_live:
        print("\n".join(text for text, _ in rows(status, math.inf, 80)))
    else:
        with (
            suppress(KeyboardInterrupt),
            Live(console=console, screen=True, auto_refresh=False) as live,
        ):
            trouble: list[Row] = []
            while True:
                width, height = shutil.get_terminal_size()
                shown = [*trouble, *rows(status, height - len(trouble), width)]
                live.update(Text("\n").join(Text(*row) for row in shown), refresh=True)
                time.sleep(REFRESH)
                try:
                    status, trouble = fetch(address, REFRESH, Topic.FLOWS, Status, height), []
                except OfcError:
                    trouble = [("the daemon does not answer; these are its last figures", "red")]


def rows(status: Status, height: float, width: int) -> list[Row]:
    wider = max(min(width, 120) - 80, 0) // 2
    down = [link.link for link in status.links if not link.up]
    head = [
        (f"node {status.node}", "bold"),
        *[(f"{len(down)} down: {' '.join(down)}", "bold red")] * bool(down),
        (f"{'rate':>7} {'use':>4}  {_columns(HEADS, wider)}", "underline"),
    ]
    ways = ["leaving"] + ["arriving"] * bool(status.use)  # an earlier daemon does not tell that
    sections = [Part(head, 0), *(_section(status, way, wider) for way in ways)]
    return [(_fit(text, width), style) for text, style in fit(sections, height)]


def _section(status: Status, way: str, wider: int) -> Part:
    is_leaving, flows = way == "leaving", defaultdict[str, list[FlowStatus]](list)
    hosts = Counter[str]()
    for flow in status.flows if is_leaving else status.inbound:
        flows[flow.link].append(flow)
        hosts.update({host.address: round(host.rate_pps) for host in flow.hosts})
    links, all_uses = {link.link: link for link in status.links if link.up}, uses_of(status)
    names = (name if is_leaving else ">".join(name.split(">")[::-1]) for name in links)
    uses = [all_uses[name] for name in names]
    total_pps = sum(use.total_pps for use in uses)
    uses.sort(key=lambda use: -_worth(use, total_pps))
    title = f"{way}  {format_rate(total_pps)}"
    if busiest := [
        f"{address} {_rate(rate)}" for address, rate in hosts.most_common(2 + wider // 10)
    ]:
        title += f"  busiest: {', '.join(busiest)}"
    access = [
        (_access_head(each, len(status.access) > 2), "bold")
        for each in status.access
        if each.capacity_pps and each.link.startswith(f"{status.node}>") == is_leaving
    ]

    def rest(shown: int) -> list[Row]:
        if not (left := uses[shown:]):
            return []
        kind = "more link" if any(use.flows for use in left) else "idle link"
        text = f"{_count(len(left), kind)}: {' '.join(use.link for use in left)}"
        return [(_figures(sum(use.total_pps for use in left), None, text), "dim")]

    parts = []
    for use in uses:
        details = _details(use, link := links.get(use.link), flows[use.link], wider)
        parts.append(Part([_head(use, link)], _worth(use, total_pps), [details]))
    return Part([(title, "reverse"), *access], 1, parts, rest)


def _worth(use: UseStatus, total_pps: float) -> float:
    """A slow link that is full matters as much as a fast one that has most of the traffic."""
    if use.price and use.capacity_pps and use.lower_bound_pps is None:
        return max(use.total_pps / use.capacity_pps, use.total_pps / (total_pps or 1))
    return use.total_pps / (total_pps or 1) * bool(use.flows)


def _head(use: UseStatus, link: LinkStatus | None) -> Row:
    """Only a link that leaves has a `LinkStatus`."""
    head = f"{use.link}  {_use(use.total_pps, use.capacity_pps, use.lower_bound_pps)}"
    head += f"  price {use.price:.3g}" * bool(use.capacity_pps)
    if down := sum(not (line.up or line.standby) for line in link.lines) if link else 0:
        head += f"  {down} of its lines down"
    return head, "bold"


def _details(use: UseStatus, link: LinkStatus | None, flows: list[FlowStatus], wider: int) -> Part:
    """Its parts add up to the link's head."""

    def rest(shown: int) -> list[Row]:
        more, more_pps = use.flows - shown, use.data_pps - sum(e.rate_pps for e in flows[:shown])
        others = [(max(more_pps, 0), _count(more, "more flow"))] * (more > 0)
        own = (use.protocol_pps, PROTOCOL), (use.repair_pps, "repairs")
        others += [each for each in own if each[0]]
        return [(_figures(rate_pps, use, text), "dim") for rate_pps, text in others]

    parts = [_flow(flow, use, wider) for flow in flows]
    return Part([*_lines(link)] if link else [], 1, parts, rest)


def _lines(link: LinkStatus) -> Iterator[Row]:
    for line in link.lines:
        capacity = capacity_of(line.capacity_pps, line.lower_bound_pps)
        name = f"line {line.link.rpartition('/')[2]} {line_state(line)}"
        load = f"{_rate(line.rate_pps)} of {_shorten(capacity)}"
        yield f"  {name}  {load}  {_health(line)}", "dim" if line.up else "red"
    if not link.lines:
        stated = link.stated_capacity_pps
        yield f"  {_health(link)}" + (f"  stated {_rate(stated)}" if stated else ""), "dim"


def _flow(flow: FlowStatus, use: UseStatus, wider: int) -> Part:
    own = [(_figures(flow.rate_pps, use, _columns(_cells(flow), wider)), "")]
    for path in flow.paths if sum(len(path.nodes) for path in flow.paths) > 2 else ():
        text = f"path {'>'.join(path.nodes)}  {_rate(path.rate_pps)}  price {path.price:.3g}"
        own.append((f"{'':16}{text}", "dim"))

    def rest(shown: int) -> list[Row]:
        left = 1 - sum(host.fraction for host in flow.hosts[:shown])
        row = _figures(left * flow.rate_pps, use, "  other hosts"), "dim"
        return [row] * (shown > 0 and left > 0.01)

    hosts = [_host(host, use) for host in flow.hosts]
    return Part(own, flow.rate_pps / (use.data_pps or 1), hosts, rest)


def _host(host: HostStatus, use: UseStatus) -> Part:
    parts = []
    for each in host.connections:
        row = _figures(each.rate_pps, use, f"    {_connection(each)}"), "dim"
        parts.append(Part([row], each.fraction / (host.fraction or 1)))
    return Part([(_figures(host.rate_pps, use, f"  {host.address}"), "cyan")], host.fraction, parts)


def _connection(connection: ConnectionStatus) -> str:
    if connection.far_port is None:
        return f"{connection.protocol} with {connection.far_address}"
    far = format_address((connection.far_address, connection.far_port))
    return f"{connection.protocol} {connection.port} with {far}"


def _access_head(access: AccessStatus, has_providers: bool) -> str:
    name = title_of(access.link) + f" at {access.end}" * has_providers
    use = _use(access.rate_pps, access.capacity_pps, access.lower_bound_pps)
    delay = 1000 * access.line_delay_seconds
    return f"{name}  {use}  price {access.price:.3g}  delay {delay:.0f} ms"


def _use(rate_pps: float, capacity_pps: float | None, lower_bound_pps: float | None) -> str:
    if not capacity_pps:
        return format_rate(rate_pps)
    if lower_bound_pps is None:
        return f"{rate_pps / capacity_pps:.0%} of {format_rate(capacity_pps)}"
    return f"{format_rate(rate_pps)} of {capacity_of(capacity_pps, lower_bound_pps)}"


def _figures(rate_pps: float, use: UseStatus | None, text: str) -> str:
    capacity_pps = use.capacity_pps if use and use.lower_bound_pps is None else None
    part = f"{rate_pps / capacity_pps:.0%}" if capacity_pps else ""
    return f"{_rate(rate_pps):>7} {part:>4}  {text}"


def _health(line: LinkStatus | LineStatus) -> str:
    delay, trip = 1000 * line.line_delay_seconds, 1000 * line.round_trip_seconds
    text = f"delay {delay:.0f} ms  round trip {trip:.0f} ms  loss {line.loss:.1%}"
    if isinstance(line, LinkStatus) and line.repair_pps:
        return f"{text}, {line.loss_after_repair or 0:.1%} after repair"
    return text


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _rate(rate_pps: float) -> str:
    return _shorten(format_rate(rate_pps))


def _shorten(rate: str) -> str:
    number, _, unit = rate.rpartition(" ")
    return number + unit.removesuffix("bit/s")


def _cells(flow: FlowStatus) -> list[str]:
    limits = {"demand": "its demand", "maximum": "its maximum", "group": "its group"}
    ends, held = f"{flow.source}>{flow.destination}", title_of(flow.limit)
    if len(ends) > ENDS:  # the source's port says least
        ends = f"{flow.source.partition(':')[0]}>{flow.destination}"
    if len(held) > HELD:
        held = flow.limit
    weight = f"{float(f'{flow.weight:.3g}'):g}" if flow.weight else "-"
    return [flow.name or "-", ends, flow.group or "-", weight, limits.get(flow.limit, held)]


def _columns(cells: Sequence[str], wider: int) -> str:
    sized = zip(cells, (NAME + wider, ENDS + wider, GROUP, WEIGHT, HELD), strict=True)
    return " ".join(set_cell_size(_fit(cell, size), size) for cell, size in sized).rstrip()


def _fit(text: str, width: int) -> str:
    text = sanitize(text)
    return text if cell_len(text) <= width else set_cell_size(text, width - 1) + "~"
