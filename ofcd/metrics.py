"""The daemon's status as Prometheus metrics."""

from collections import defaultdict
from collections.abc import Callable, Iterator

from prometheus_client import Metric

from protocol.io.metrics import family
from protocol.wire.messages import AccessStatus, GroupStatus, LineStatus, LinkStatus, Status
from protocol.wire.packet import SIZE

_PER_LINK: dict[str, tuple[str, Callable[[LinkStatus], float | None]]] = {
    "price": ("The link's price.", lambda link: link.price),
    "rate_bytes_per_second": ("What arrives for the link.", lambda link: link.rate_pps * SIZE),
    "capacity_bytes_per_second": ("What the price aims at.", lambda link: link.capacity_pps * SIZE),
    "stated_capacity_bytes_per_second": (
        "The capacity in the file, if it has one.",
        lambda link: link.stated_capacity_pps and link.stated_capacity_pps * SIZE,
    ),
    "measuring": ("Whether the link follows its line.", lambda link: link.measuring == "on"),
    "line_delay_seconds": ("The queue in the line.", lambda link: link.line_delay_seconds),
    "round_trip_seconds": ("The line's round trip.", lambda link: link.round_trip_seconds),
    "loss_ratio": ("The share of packets that the line loses.", lambda link: link.loss),
    "loss_after_repair_ratio": (
        "The share of packets that stay lost.",
        lambda link: link.loss_after_repair,
    ),
    "repair_bytes_per_second": (
        "What repairs and copies take of the line.",
        lambda link: link.repair_pps * SIZE,
    ),
    "repair_packets_total": ("Repairs and copies sent.", lambda link: link.repair_packets),
    "unrepaired_packets_total": (
        "Lost packets that repair gave up.",
        lambda link: link.unrepaired_packets,
    ),
    "queue_delay_seconds": (
        "The longest wait in the last interval.",
        lambda link: link.queue_delay_seconds,
    ),
    "up": ("Whether the neighbour answers.", lambda link: link.up),
    "encrypted": ("Whether the link is encrypted.", lambda link: link.encrypted),
    "flows": ("Flows that probe the link.", lambda link: link.flows),
    "packets_total": ("Packets sent on the link.", lambda link: link.packets),
    "dropped_packets_total": ("Packets that found the queue full.", lambda link: link.dropped),
}
_PER_LINE: dict[str, tuple[str, Callable[[LineStatus], float]]] = {
    "up": ("Whether a line of a bonded link answers.", lambda line: line.up),
    "standby": ("Whether it is on standby, and not needed.", lambda line: line.standby),
    "rate_bytes_per_second": ("What is sent on it.", lambda line: line.rate_pps * SIZE),
    "capacity_bytes_per_second": ("What it can carry.", lambda line: line.capacity_pps * SIZE),
    "delay_seconds": ("The queue in it.", lambda line: line.line_delay_seconds),
    "round_trip_seconds": ("Its round trip.", lambda line: line.round_trip_seconds),
    "loss_ratio": ("The share of packets that it loses.", lambda line: line.loss),
}
_PER_ACCESS: dict[str, tuple[str, Callable[[AccessStatus], float | None]]] = {
    "price": ("The price of an uplink or a downlink.", lambda each: each.price),
    "rate_bytes_per_second": ("What crosses it.", lambda each: each.rate_pps * SIZE),
    "capacity_bytes_per_second": (
        "What its price aims at, once it has been found full.",
        lambda each: each.capacity_pps and each.capacity_pps * SIZE,
    ),
    "line_delay_seconds": ("The queue in it.", lambda each: each.line_delay_seconds),
    "queue_delay_seconds": (
        "The longest wait for it in the daemon, in the last interval.",
        lambda each: each.queue_delay_seconds,
    ),
}
_PER_GROUP: dict[str, tuple[str, Callable[[GroupStatus], float]]] = {
    "weight": ("The group's weight.", lambda group: group.weight),
    "rate_bytes_per_second": ("What it sends from this node.", lambda group: group.rate_pps * SIZE),
    "flows": ("Its flows from this node.", lambda group: group.flows),
}


def collect(status: Status) -> Iterator[Metric]:
    for name, (text, value) in _PER_LINK.items():
        samples = (([link.link], value(link)) for link in status.links)
        yield family(f"ofcd_link_{name}", text, ["link"], samples)
    lines = [(link.link, line) for link in status.links for line in link.lines]
    for name, (text, measure) in _PER_LINE.items():
        samples = (([link, line.link], measure(line)) for link, line in lines)
        yield family(f"ofcd_line_{name}", text, ["link", "line"], samples)
    for name, (text, reading) in _PER_ACCESS.items():
        samples = (([each.link, each.end], reading(each)) for each in status.access)
        yield family(f"ofcd_access_{name}", text, ["link", "end"], samples)
    rates = defaultdict[tuple[str, str], float](float)
    for flow in status.flows:
        rates[flow.link, flow.name] += flow.rate_pps * SIZE
    text = "What a named flow sends on a link."
    yield family("ofcd_flow_rate_bytes_per_second", text, ["link", "name"], rates.items())
    for name, (text, figure) in _PER_GROUP.items():
        samples = (([group.name], figure(group)) for group in status.groups)
        yield family(f"ofcd_group_{name}", text, ["group"], samples)
    drops = (([reason], packets) for reason, packets in status.dropped.items())
    yield family("ofcd_dropped_packets_total", "Packets dropped.", ["reason"], drops)
    if gateway := status.gateway:
        drops = (([reason], packets) for reason, packets in gateway.dropped.items())
        text = "IP packets that the gateway dropped."
        yield family("ofcd_gateway_dropped_packets_total", text, ["reason"], drops)
        text = "IP packets that the gateway marked with ECN."
        yield family("ofcd_gateway_marked_packets_total", text, [], [([], gateway.marked)])
    yield family("ofcd_clients", "Attached clients.", [], [([], len(status.clients))])
