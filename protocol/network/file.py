"""The network file: nodes, links and their laws. docs/network-file.md describes it."""

import ipaddress
import math
import zlib
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial

from protocol import units
from protocol.errors import BadInput, error_context, quote, unknown
from protocol.parsing import choices
from protocol.parsing.document import Section
from protocol.schemes.laws import LAWS, Law
from protocol.units import Address, parse_name, parse_number, parse_rate, parse_time

MAX_NODES, MAX_LINKS, MAX_NEIGHBOURS = 4096, 20_000, 200
DEFAULT_CEILING = 1.05
MIN_INTERVAL = 0.005

Subnet = ipaddress.IPv4Network | ipaddress.IPv6Network

_LAW_KEYS = {key for law in LAWS.values() for key in choices.parameters(law)}
# Set at the top of the file, these are the default for every link.
_SHARED_KEYS = {
    *("law", "capacity", "ceiling", "buffer", "estimate", "average", "delay", "loss"),
    *("feedback_interval", "measurement_interval"),
    *_LAW_KEYS,
}
_LAB_KEYS = {"description", "duration", "topology", "flows", "changes"}
_TOP_KEYS = {"interval", "rate_unit", "key_file", "nodes", "links", *_SHARED_KEYS, *_LAB_KEYS}


@dataclass(frozen=True)
class Node:
    name: str
    id: int
    address: Address | None = None
    metrics: Address | None = None
    clients: tuple[Subnet, ...] = ()
    max_weight: float | None = None


@dataclass(frozen=True)
class Link:
    """One direction of a link."""

    sender: str
    receiver: str
    capacity_pps: float
    fixed_ceiling_pps: float | None  # None follows the capacity
    buffer: float
    cost: float
    law: Law
    declared: bool
    average: int
    feedback_interval: float
    measurement_interval: float
    delay: float
    loss: float

    @property
    def name(self) -> str:
        return f"{self.sender}>{self.receiver}"

    @property
    def ceiling_pps(self) -> float:
        return self.fixed_ceiling_pps or DEFAULT_CEILING * self.capacity_pps

    @property
    def buffer_packets(self) -> float:
        """At least a few packets, or flows on a slow link would collide."""
        return max(self.buffer * min(self.ceiling_pps, units.MAX_RATE_PPS), 8.0)


@dataclass(frozen=True)
class Network:
    interval: float
    rate_unit_pps: float
    nodes: dict[str, Node]
    links: dict[tuple[str, str], Link]
    key_file: str | None = None


def parse_network(top: Section, *, lab: bool = False) -> Network:
    """The `lab` gives nodes their addresses, so there they need none, nor to be listed."""
    top.allow(_TOP_KEYS)
    interval = top.get("interval", _interval, 0.5)
    nodes = _parse_nodes(top, lab)
    known = None if lab and not nodes else nodes
    _parse_law(top, top)  # so that a fault at the top is not blamed on the first link
    links: dict[tuple[str, str], Link] = {}
    for where, section in top.entries("links", MAX_LINKS):
        with error_context(where):
            section.allow({"between", "cost", *_SHARED_KEYS})
            one, other = section.require("between", partial(parse_ends, nodes=known))
            if (one, other) in links:
                raise BadInput(f"{one} and {other} are already linked; a link serves both ways")
            for ends in (one, other), (other, one):
                with error_context(">".join(ends)):
                    links[ends] = _parse_link(ends, section, top, interval)
    if known is None:
        names = dict.fromkeys(sender for sender, _ in links)
        nodes = {name: Node(name, number) for number, name in enumerate(names, 1)}
    network = Network(
        interval,
        top.get("rate_unit", parse_rate, 2.0),
        nodes,
        links,
        top.get("key_file", units.parse_text, None),
    )
    _check_shape(network)
    return network


def _interval(value: object) -> float:
    seconds = parse_time(value)
    if not MIN_INTERVAL <= seconds <= 60:
        raise BadInput(f"{quote(value)} is outside the limits of 5ms and 60s")
    return seconds


def _parse_nodes(top: Section, lab: bool) -> dict[str, Node]:
    tables = top.named("nodes")
    _check_count(len(tables))
    nodes: dict[str, Node] = {}
    owners: dict[object, str] = {}
    for key, table in tables.items():
        with error_context("nodes"):
            name = parse_name(key)
        with error_context(f"[nodes.{name}]"):
            section = Section(table, top)
            section.allow({"address", "metrics", "id", "clients", "max_weight"})
            node = nodes[name] = Node(
                name,
                section.get("id", units.parse_port, zlib.crc32(name.encode()) % 65535 + 1),
                None if lab else section.require("address", _node_address),
                section.get("metrics", partial(units.parse_address, default_port=None), None),
                section.get("clients", _subnets, ()),
                section.get("max_weight", parse_number, None),
            )
            if (owner := owners.setdefault(node.id, name)) != name:
                raise BadInput(f"its id, {node.id}, is also that of {owner}; give one an `id`")
            if node.address and (owner := owners.setdefault(node.address, name)) != name:
                raise BadInput(f"its address is also that of {owner}")
    return nodes


def _node_address(value: object) -> Address:
    address = units.parse_address(value)
    if address[0] in ("0.0.0.0", "::"):
        raise BadInput(f"neighbours cannot send to {address[0]}; give the host's name or address")
    return address


def _subnets(value: object) -> tuple[Subnet, ...]:
    texts = map(units.parse_text, value if isinstance(value, list) else [value])
    try:
        return tuple(ipaddress.ip_network(text, strict=False) for text in texts)
    except ValueError:
        raise BadInput(f'{quote(value)} is not a list such as ["10.0.0.0/24"]') from None


def parse_node(value: object, nodes: Collection[str] | None) -> str:
    name = parse_name(value)
    if nodes is not None and name not in nodes:
        raise unknown("node", name, nodes)
    return name


def parse_ends(value: object, nodes: Collection[str] | None) -> tuple[str, str]:
    if not (isinstance(value, list) and len(value) == 2):
        raise BadInput(f'{quote(value)} is not two nodes, such as ["a", "b"]')
    one, other = (parse_node(name, nodes) for name in value)
    if one == other:
        raise BadInput(f"a link cannot join {one} to itself")
    return one, other


def _parse_law(own: Section, top: Section) -> Law:
    """A link takes from the top of the file those parameters that its law has."""
    parse = partial(choices.look_up, "law", LAWS)
    default = top.get("law", parse, LAWS["clearing"])
    law = own.get("law", parse, default)
    keys = choices.parameters(law)
    for key in sorted(_LAW_KEYS & own.values.keys() - keys.keys()):
        users = [name for name, entry in LAWS.items() if key in choices.parameters(entry)]
        raise BadInput(
            f"{key}: law {choices.name_in(LAWS, law())} has no such parameter;"
            f" remove it, or set law to {' or '.join(users)}"
        )
    return choices.create(law, {k: v for k, v in (top.values | own.values).items() if k in keys})


def _parse_link(ends: tuple[str, str], own: Section, top: Section, interval: float) -> Link:
    section = Section({k: v for k, v in top.values.items() if k in _SHARED_KEYS} | own.values)
    feedback_interval = section.get("feedback_interval", _interval, interval)
    estimates = {"count": False, "declared": True}
    link = Link(
        *ends,
        capacity_pps=section.require("capacity", parse_rate),
        fixed_ceiling_pps=section.get("ceiling", _ceiling, None),
        buffer=section.get("buffer", parse_time, 0.05),
        cost=section.get("cost", parse_number, 1.0),
        law=_parse_law(own, top),
        declared=section.get("estimate", partial(choices.look_up, "estimate", estimates), False),
        average=section.get("average", partial(units.parse_integer, low=1, high=100), 1),
        feedback_interval=feedback_interval,
        measurement_interval=section.get("measurement_interval", _interval, feedback_interval),
        delay=section.get("delay", partial(parse_time, zero=True), 0.0),
        loss=section.get("loss", _share, 0.0),
    )
    check_link(link)
    return link


def check_link(link: Link) -> None:
    if link.ceiling_pps < link.capacity_pps:
        raise BadInput('the ceiling is below the capacity; raise it, or set it to "none"')
    if link.measurement_interval > link.feedback_interval:
        raise BadInput("measurement_interval is longer than the feedback interval; shorten it")
    if link.average > 1 and not link.declared:
        raise BadInput('average applies to declared rates; set estimate = "declared"')
    if link.law.needs_queue and link.ceiling_pps == math.inf:
        raise BadInput("this law prices the queue, which needs a ceiling; set it to the capacity")
    if link.buffer > 60 or link.delay > 60:
        raise BadInput("a buffer or a delay may be at most 60s")


def _ceiling(value: object) -> float:
    return math.inf if str(value).strip().lower() == "none" else parse_rate(value)


def _share(value: object) -> float:
    text = str(value).strip()
    share = parse_number(text.removesuffix("%"), zero=True) / (100 if text.endswith("%") else 1)
    if share >= 1:
        raise BadInput(f'{quote(value)} is not a share below 1, such as 0.02 or "2%"')
    return share


def _check_count(nodes: int) -> None:
    if nodes > MAX_NODES:
        raise BadInput(f"there are {nodes} nodes, and the limit is {MAX_NODES}")


def _check_shape(network: Network) -> None:
    if not network.nodes:
        raise BadInput("there are no nodes; add [nodes.NAME] tables and [[links]] between them")
    _check_count(len(network.nodes))
    degrees = dict.fromkeys(network.nodes, 0)
    for ends in network.links:
        degrees[ends[0]] += 1
        if degrees[ends[0]] > MAX_NEIGHBOURS:
            raise BadInput(f"node {ends[0]} is over the limit of {MAX_NEIGHBOURS} links")
        addresses = filter(None, (network.nodes[name].address for name in ends))
        if {units.ip_version(host) for host, _ in addresses} == {4, 6}:
            raise BadInput(
                f"link {'>'.join(ends)} joins an IPv4 and an IPv6 address;"
                " use one family, or a host name that has both"
            )
