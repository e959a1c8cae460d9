"""`ofc top`: each link, and under it the flows that fill it, in 80 columns."""

import math
import shutil
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress

import msgspec
from rich.cells import cell_len, set_cell_size
from rich.console import Console
from rich.live import Live
from rich.text import Text

from ofc.cli.query import ALL, fetch
from ofc.cli.status import line_state
from protocol.errors import OfcError, sanitize
from protocol.io.environment import daemon_address
from protocol.network.model import title_of
from protocol.units import format_rate
from protocol.wire.messages import (
    AccessStatus,
    FlowStatus,
    LineStatus,
    LinkStatus,
    PathStatus,
    Status,
    Topic,
)

REFRESH = 1.0
ENDS, HELD = 17, 17
COLUMNS = (  # each head, and its width; negative is to the right
    *(("flow", 12), ("from > to", ENDS), ("group", 8)),
    *(("weight", -6), ("rate", -7), ("share", -5), ("held by", HELD)),
)
Row = tuple[str, str]  # its text and its style


def show_top(daemon: str | None, timeout: float, as_json: bool) -> None:
    address, console = daemon_address(daemon), Console(highlight=False)
    is_live = sys.stdout.isatty() and not as_json
    flows = console.height if is_live else ALL
    status = fetch(address, timeout, Topic.FLOWS, Status, flows)
    if as_json:
        print(msgspec.json.encode(status).decode())
    elif not is_live:
        print("\n".join(text for text, _ in rows(status, ALL, 80)))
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


def rows(status: Status, height: int, width: int) -> Iterator[Row]:
    flows = defaultdict(list)
    for flow in status.flows:
        flows[flow.link].append(flow)
    links, folded = sorted(status.links, key=lambda link: (link.up, -link.rate_pps)), []
    if sum(map(_rows_of, links)) > height // 3:  # then the flows come first
        folded = [link for link in links if not (link.up and link.flows)]
        links = [link for link in links if link.up and link.flows]
    access = [each for each in status.access if each.capacity_pps]
    room = (
        height
        - len(access)
        - 2
        - min(sum(len(_paths(flow)) for flow in status.flows), height // 2)
        - 2 * bool(folded)
        - sum(_rows_of(link) + bool(link.flows) for link in links)
    )
    shown = dict[str, int]()
    for number, link in enumerate(sorted(links, key=lambda link: len(flows[link.link]))):
        shown[link.link] = min(len(flows[link.link]), max(room, 0) // (len(links) - number))
        room -= shown[link.link]
    wider = max(min(width, 120) - 80, 0) // 2
    yield _fit(f"node {status.node}", width), "bold"
    for each in access:
        yield _fit(_access_head(each, len(status.access) > 2), width), "bold"
    yield _columns([head for head, _ in COLUMNS], wider), "underline"
    for state, style in ("down", "bold red"), ("idle", "dim"):
        if names := [link.link for link in folded if link.up == (state == "idle")]:
            yield _fit(f"{len(names)} {state}: {' '.join(names)}", width), style
    for link in links:
        use = _use(link.rate_pps, link.capacity_pps)
        head = f"{link.link}  {use}  price {link.price:.3g}" if link.up else f"{link.link}  down"
        yield _fit(head, width), "bold" if link.up else "bold red"
        for line in link.lines:
            load = f"{_rate(line.rate_pps)} of {_rate(line.capacity_pps)}"
            name = f"line {line.link.rpartition('/')[2]} {line_state(line)}"
            yield _fit(f"  {name}  {load}  {_health(line)}", width), "dim" if line.up else "red"
        if not link.lines and link.up:
            stated = link.stated_capacity_pps
            file = f"  the file says {format_rate(stated)}" if stated else ""
            yield _fit(f"  line  {_health(link)}{file}", width), "dim"
        for flow in flows[link.link][: shown[link.link]]:
            yield _columns(_cells(flow, link), wider), ""
            for path in _paths(flow):
                text = f"{'>'.join(path.nodes)}  {_rate(path.rate_pps)}  price {path.price:.3g}"
                yield _fit(f"    path {text}", width), "dim"
        if (more := link.flows - shown[link.link]) > 0:
            yield f"  and {more:,} more flows", "dim"


def _paths(flow: FlowStatus) -> list[PathStatus]:
    """Unless its link says all there is."""
    return flow.paths if sum(len(path.nodes) for path in flow.paths) > 2 else []


def _access_head(access: AccessStatus, has_providers: bool) -> str:
    name = title_of(access.link) + f" at {access.end}" * has_providers
    use = _use(access.rate_pps, access.capacity_pps or math.inf)
    return (
        f"{name}  {use}  price {access.price:.3g}  queue {1000 * access.line_delay_seconds:.0f} ms"
    )


def _use(rate_pps: float, capacity_pps: float) -> str:
    return f"{rate_pps / capacity_pps:.0%} of {format_rate(capacity_pps)}"


def _rows_of(link: LinkStatus) -> int:
    return 1 + (len(link.lines) or link.up)


def _health(line: LinkStatus | LineStatus) -> str:
    delay, trip = 1000 * line.line_delay_seconds, 1000 * line.round_trip_seconds
    text = f"queue {delay:.0f} ms  round trip {trip:.0f} ms  loss {line.loss:.1%}"
    if isinstance(line, LinkStatus) and line.repair_pps:
        return f"{text}, {line.loss_after_repair or 0:.1%} after repair"
    return text


def _rate(rate_pps: float) -> str:
    return format_rate(rate_pps).removesuffix("bit/s").replace(" ", "")


def _cells(flow: FlowStatus, link: LinkStatus) -> list[str]:
    limits = {"demand": "its demand", "maximum": "its maximum", "group": "its group"}
    ends, held = f"{flow.source}>{flow.destination}", title_of(flow.limit)
    if len(ends) > ENDS:  # the source's port says least
        ends = f"{flow.source.partition(':')[0]}>{flow.destination}"
    if len(held) > HELD:
        held = flow.limit
    return [
        *(flow.name or "-", ends, flow.group or "-"),
        *(f"{float(f'{flow.weight:.3g}'):g}" if flow.weight else "-", _rate(flow.rate_pps)),
        *(f"{flow.rate_pps / link.capacity_pps:.0%}", limits.get(flow.limit, held)),
    ]


def _columns(cells: list[str], wider: int) -> str:
    sizes = [size + wider * (place < 2) for place, (_, size) in enumerate(COLUMNS)]
    padded = (
        set_cell_size(_fit(cell, size), size) if size > 0 else _fit(cell, -size).rjust(-size)
        for cell, size in zip(cells, sizes, strict=True)
    )
    return "  " + " ".join(padded).rstrip()


def _fit(text: str, width: int) -> str:
    text = sanitize(text)
    return text if cell_len(text) <= width else set_cell_size(text, width - 1) + "~"
