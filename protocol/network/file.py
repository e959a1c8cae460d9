"""The network file: nodes, links and their laws. docs/network-file.md describes it."""

import ipaddress
import math
import zlib
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import TypeVar

from protocol import units
from protocol.errors import BadInput, error_context, quote, unknown
from protocol.network.addressing import (
    Interface,
    Subnet,
    one_or_more,
    parse_interface,
    parse_subnet,
)
from protocol.network.capacity import Capacity, parse_line
from protocol.network.keys import parse_public_key
from protocol.network.membership import parse_groups
from protocol.parsing import choices
from protocol.parsing.document import Section
from protocol.schemes.groups import Group
from protocol.schemes.laws import LAWS, Law
from protocol.units import Address, parse_name, parse_number, parse_rate, parse_time

MAX_NODES, MAX_LINKS, MAX_NEIGHBOURS = 4096, 20_000, 200
DEFAULT_CEILING = 1.05
MIN_INTERVAL = 0.005
DEFAULT_TARGET_DELAY, DEFAULT_LINE_BUFFER = 0.015, 1_000_000  # seconds, and bytes

T = TypeVar("T")
Read = Callable[[str], str]

_LAW_KEYS = {key for law in LAWS.values() for key in choices.parameters(law)}
# Set at the top of the file, these are the default for every link.
_SHARED_KEYS = {
    *("law", "capacity", "ceiling", "buffer", "estimate", "average", "delay", "loss"),
    *("feedback_interval", "measurement_interval"),
    *("min_capacity", "target_delay", "line", "line_buffer", "encrypt"),
    *_LAW_KEYS,
}
_LAB_KEYS = {"description", "duration", "topology", "flows", "changes"}
_TOP_KEYS = {
    "interval",
    "rate_unit",
    "key_file",
    "nodes",
    "links",
    "tunnels",
    "classes",
    "groups",
    *_SHARED_KEYS,
    *_LAB_KEYS,
}


@dataclass(frozen=True)
class Node:
    name: str
    id: int
    address: Address | None = None
    metrics: Address | None = None
    clients: tuple[Subnet, ...] = ()
    max_weight: float | None = None
    public_key: bytes | None = None
    ips: tuple[Interface, ...] = ()
    subnets: tuple[Subnet, ...] = ()

    @property
    def prefixes(self) -> list[Subnet]:
        """The addresses that are this node's, or lie behind it."""
        return [*(ipaddress.ip_network(each.ip) for each in self.ips), *self.subnets]

    @property
    def port(self) -> int:
        return self.address[1] if self.address else units.DEFAULT_PORT


@dataclass(frozen=True)
class Link:
    """One direction of a link."""

    sender: str
    receiver: str
    capacity_pps: float  # as stated; infinite for "auto"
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
    min_capacity_pps: float
    target_delay: float
    line: Capacity | None
    line_buffer: float
    encrypted: bool = False

    @property
    def measured(self) -> bool:
        """Whether it follows its line. Under a published law that has to be asked for."""
        asked = self.law.follows_line or self.min_capacity_pps or self.capacity_pps == math.inf
        return bool(asked) and self.min_capacity_pps < self.capacity_pps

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
    revoked: tuple[str, ...] = ()  # nodes whose links are left out, as they have lost their keys
    groups: dict[str, Group] = field(default_factory=dict)

    def check_successor(self, new: "Network", name: str) -> None:
        """Refuse a file that a running node cannot take."""
        node, old = new.nodes.get(name), self.nodes[name]
        if node is None or (node.address, node.id) != (old.address, old.id):
            raise BadInput(f"it removes {name} or changes its address or id; restart for that")

    def keyed_but(self, node: str) -> set[str]:
        """What a reload at this node gives as `had_keys`."""
        return {*self.keyed, *self.revoked} - {node}

    @property
    def keyed(self) -> list[str]:
        return [name for name, node in self.nodes.items() if node.public_key]


def parse_network(
    top: Section, *, lab: bool = False, read: Read | None = None, had_keys: Collection[str] = ()
) -> Network:
    """The `lab` gives nodes their addresses, so there they need none, nor to be listed.

    `read` gives the text of a trace. Without it, `line` is ignored.

    A reload names the nodes that `had_keys`. If one has lost its key, refusing the file would leave
    that key in force. Its links are left out instead.
    """
    read = read and cache(read)
    top.allow(_TOP_KEYS)
    interval = top.get("interval", _interval, 0.5)
    nodes = _parse_nodes(top, lab)
    known = None if lab and not nodes else {*nodes, *had_keys}
    keyed = {name for name, node in nodes.items() if node.public_key}
    lost, revoked = set(had_keys) - keyed, set[str]()
    for name, node in nodes.items():
        if not (lab or node.address or node.public_key or name in lost):
            raise BadInput(
                f"[nodes.{name}]: the key 'address' is missing; a node behind NAT needs no address,"
                " but then a public_key"
            )
    _parse_law(top, top)  # so that a fault at the top is not blamed on the first link
    links: dict[tuple[str, str], Link] = {}
    for where, section in top.entries("links", MAX_LINKS):
        with error_context(where):
            section.allow({"between", "cost", *_SHARED_KEYS})
            one, other = section.require("between", partial(parse_ends, nodes=known))
            if (one, other) in links:
                raise BadInput(f"{one} and {other} are already linked; a link serves both ways")
            wish = section.get("encrypt", _flag, top.get("encrypt", _flag, None))
            encrypted = not lab and (bool(keyed) if wish is None else wish)
            if gone := {n for n in lost & {one, other} if encrypted or not _is_reachable(n, nodes)}:
                revoked |= gone
                continue
            if not lab:
                _check_ends(nodes[one], nodes[other], encrypted)
            for way, ends in enumerate([(one, other), (other, one)]):
                with error_context(">".join(ends)):
                    link = _parse_link(ends, way, section, top, interval, read)
                    links[ends] = _in_lab(link) if lab else replace(link, encrypted=encrypted)
    if known is None:
        names = dict.fromkeys(sender for sender, _ in links)
        nodes = {name: Node(name, number) for number, name in enumerate(names, 1)}
    network = Network(
        interval,
        top.get("rate_unit", parse_rate, 2.0),
        nodes,
        links,
        top.get("key_file", units.parse_text, None),
        tuple(sorted(revoked)),
        parse_groups(top),
    )
    _check_shape(network)
    return network


def _flag(value: object) -> bool:
    if (word := str(value).strip().lower()) not in ("true", "false"):
        raise BadInput(f"{quote(value)} is not true or false")
    return word == "true"


def _is_reachable(name: str, nodes: dict[str, Node]) -> bool:
    return name in nodes and nodes[name].address is not None


def _check_ends(one: Node, other: Node, encrypted: bool) -> None:
    if not (one.address or other.address):
        raise BadInput(
            f"neither {one.name} nor {other.name} has an address; link each to a node that has one"
        )
    for node in one, other:
        if encrypted and not node.public_key:
            raise BadInput(
                f"{node.name} has no public_key, so this link cannot be encrypted;"
                " give it one from `ofc keygen`, or allow a plain link with `encrypt = false`"
            )
        if not (encrypted or node.address):
            raise BadInput(f"{node.name} has no address, so its links must be encrypted")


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
            section.allow(
                {"address", "metrics", "id", "clients", "max_weight", "public_key", "ip", "subnets"}
            )
            node = nodes[name] = Node(
                name,
                section.get("id", units.parse_port, zlib.crc32(name.encode()) % 65535 + 1),
                None if lab else section.get("address", _node_address, None),
                section.get("metrics", partial(units.parse_address, default_port=None), None),
                section.get("clients", one_or_more(parse_subnet), ()),
                section.get("max_weight", parse_number, None),
                None if lab else section.get("public_key", parse_public_key, None),
                section.get("ip", one_or_more(parse_interface), ()),
                section.get("subnets", one_or_more(parse_subnet), ()),
            )
            if (owner := owners.setdefault(node.id, name)) != name:
                raise BadInput(f"its id, {node.id}, is also that of {owner}; give one an `id`")
            if node.address and (owner := owners.setdefault(node.address, name)) != name:
                raise BadInput(f"its address is also that of {owner}")
            if node.public_key and (owner := owners.setdefault(node.public_key, name)) != name:
                raise BadInput(f"its public_key is also that of {owner}; see `ofc keygen`")
    return nodes


def _node_address(value: object) -> Address:
    address = units.parse_address(value)
    if address[0] in ("0.0.0.0", "::"):
        raise BadInput(f"neighbours cannot send to {address[0]}; give the host's name or address")
    return address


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


def _one_way(parse: Callable[[object], T], way: int) -> Callable[[object], T]:
    """A value for both directions, or a pair in the order of `between`."""

    def parse_either(value: object) -> T:
        if isinstance(value, list) and len(value) != 2:
            raise BadInput(
                f'{quote(value)} is not one rate, or a pair such as ["50Mbit", "10Mbit"]'
            )
        return parse(value[way] if isinstance(value, list) else value)

    return parse_either


def _capacity(value: object) -> float:
    return math.inf if str(value).strip().lower() == "auto" else parse_rate(value)


def _line(value: object, way: int, read: Read) -> Capacity:
    """Steps are a list too, but of lists that start with a time."""
    if isinstance(value, list) and len(value) == 2:
        first = value[0]
        is_pair = isinstance(first[0], list) if isinstance(first, list) and first else True
        value = value[way] if is_pair else value
    return parse_line(value, read)


def _in_lab(link: Link) -> Link:
    """A link follows only a `line`, so that the published experiments stay exact."""
    if link.line is None and link.capacity_pps == math.inf:
        raise BadInput("give the link a `capacity`, or a `line` to measure")
    return link if link.line else replace(link, min_capacity_pps=link.capacity_pps)


def _parse_link(
    ends: tuple[str, str], way: int, own: Section, top: Section, interval: float, read: Read | None
) -> Link:
    section = Section({k: v for k, v in top.values.items() if k in _SHARED_KEYS} | own.values)
    feedback_interval = section.get("feedback_interval", _interval, interval)
    estimates = {"count": False, "declared": True}
    link = Link(
        *ends,
        capacity_pps=section.get("capacity", _one_way(_capacity, way), math.inf),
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
        min_capacity_pps=section.get("min_capacity", _one_way(parse_rate, way), 0.0),
        target_delay=section.get("target_delay", parse_time, DEFAULT_TARGET_DELAY),
        line=section.get("line", partial(_line, way=way, read=read), None) if read else None,
        line_buffer=section.get("line_buffer", units.parse_size, DEFAULT_LINE_BUFFER),
    )
    check_link(link)
    return link


def check_link(link: Link) -> None:
    if link.min_capacity_pps > link.capacity_pps:
        raise BadInput("min_capacity is above the capacity; lower it")
    if not 0.001 <= link.target_delay <= 1:
        raise BadInput('target_delay must be from 1ms to 1s; write one such as "15ms"')
    if link.ceiling_pps < (
        link.capacity_pps if link.capacity_pps < math.inf else link.min_capacity_pps
    ):
        raise BadInput('the ceiling is below the capacity; raise it, or set it to "none"')
    if link.measurement_interval > link.feedback_interval:
        raise BadInput("measurement_interval is longer than the feedback interval; shorten it")
    if link.average > 1 and not link.declared:
        raise BadInput('average applies to declared rates; set estimate = "declared"')
    if link.law.needs_queue and link.fixed_ceiling_pps == math.inf:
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
