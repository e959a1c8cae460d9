"""The traffic that the network file declares, for `ofc up` to carry."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from ipaddress import ip_network

from protocol import units
from protocol.errors import BadInput, doubt, error_context
from protocol.network.addressing import MATCH_KEYS, Match, Subnet, overlapping, parse_match
from protocol.network.file import TUNNEL_KEYS, parse_node
from protocol.network.group_keys import named_sections, parse_group
from protocol.network.link_keys import Read
from protocol.network.model import Network
from protocol.network.revocation import leave_out
from protocol.network.routes import Routes
from protocol.parsing.document import Section
from protocol.schemes.preferences import KEYS, Demand, Preferences
from protocol.units import (
    Address,
    End,
    format_address,
    format_rate,
    ip_version,
    parse_target_url,
    parse_url,
    scheme_of,
)
from protocol.wire.label import Label, tag

DEFAULT_CLASS = "default"
_FLOW_KEYS = set(KEYS)
_EVERY_HOST = {"0.0.0.0", "::"}


@dataclass(frozen=True)
class Bid:
    """A tunnel or a class, as far as the network is concerned."""

    name: str
    preferences: Preferences

    @property
    def label(self) -> Label:
        return Label(self.name, tag(self.name))


@dataclass(frozen=True)
class Tunnel(Bid):
    source: str
    sink: str
    scheme: str
    listen: Address
    connect: Address


@dataclass(frozen=True)
class Class(Bid):
    match: Match


@dataclass(frozen=True)
class Traffic:
    tunnels: dict[str, Tunnel] = field(default_factory=dict)
    classes: dict[str, Class] = field(default_factory=dict)  # in order; none if no node has `ip`

    def __bool__(self) -> bool:
        return bool(self.tunnels or self.classes)


def parse_traffic(top: Section, network: Network, read: Read, strict: bool = True) -> Traffic:
    """`read` gives the text of a utility's table. `strict` is as for `read_config`."""
    tunnels, paths_from = {}, cache(Routes(network).paths_from)
    for name, section in named_sections(top, "tunnels").items():
        with error_context(f"[tunnels.{name}]"):
            if tunnel := _parse_tunnel(name, section, network, read):
                if tunnel.sink in paths_from(tunnel.source):
                    tunnels[name] = tunnel
                    continue
                fault = f"no links lead from {tunnel.source} to {tunnel.sink}"
                if strict or not network.keyed:
                    raise BadInput(fault)
                doubt(f"it is left out: {fault}")  # a node between them may have been cut off
    _check_ports(tunnels, network)
    _check_minimums(tunnels, network, paths_from)
    classes = _parse_classes(top, network, read)
    _check_addresses(network)
    return Traffic(tunnels, classes if any(node.ips for node in network.nodes.values()) else {})


def _preferences(section: Section, network: Network, read: Read) -> Preferences:
    preferences = Preferences().changed(section.values, read)
    section.get("group", partial(parse_group, groups=network.groups), None)
    Demand(preferences, units.MAX_RATE_PPS / 1000, network.rate_unit_pps)  # it may refuse them
    return preferences


def _parse_tunnel(name: str, section: Section, network: Network, read: Read) -> Tunnel | None:
    """None if one of its nodes has been cut off."""
    section.allow(TUNNEL_KEYS | _FLOW_KEYS)
    node = partial(parse_node, nodes={*network.nodes, *network.revoked})
    source, sink = section.require("from", node), section.require("to", node)
    given = section.require("listen", scheme_of) or section.require("connect", scheme_of)
    scheme, listen = section.require("listen", partial(parse_url, scheme=given))
    far_scheme, connect = section.require("connect", partial(parse_target_url, scheme=given))
    if far_scheme != scheme:
        raise BadInput(f"it listens for {scheme}:// but connects to {far_scheme}://; use one")
    if source == sink:
        raise BadInput(f"`from` and `to` are both {source}; a tunnel joins two nodes")
    preferences = _preferences(section, network, read)
    if gone := {source, sink}.intersection(network.revoked):
        leave_out(min(gone), network.nodes)
        return None
    return Tunnel(name, preferences, source, sink, scheme, listen, connect)


def _parse_classes(top: Section, network: Network, read: Read) -> dict[str, Class]:
    classes = {}
    for name, section in named_sections(top, "classes").items():
        with error_context(f"[classes.{name}]"):
            section.allow(_FLOW_KEYS if name == DEFAULT_CLASS else _FLOW_KEYS | MATCH_KEYS)
            classes[name] = Class(name, _preferences(section, network, read), parse_match(section))
    last = classes.pop(DEFAULT_CLASS, Class(DEFAULT_CLASS, Preferences(), Match()))
    return classes | {DEFAULT_CLASS: last}


def _check_addresses(network: Network) -> None:
    prefixes = []
    for name, node in network.nodes.items():
        for net in (n for n in node.subnets if n.is_loopback or n.is_multicast or n.is_link_local):
            doubt(f"[nodes.{name}]: subnets: {net} is not for addresses that a router can reach")
        prefixes += [(prefix, f"{name}'s {prefix}") for prefix in node.prefixes]
        for net in (n for n in node.subnets if n.prefixlen < 2):
            advice = (
                f"[nodes.{name}]: subnets: {net} is for an exit; write `exit = true` instead,"
                f' and `via = "{name}"` under each node that is to use it'
            )
            if any(ip.ip in net for each in network.nodes.values() for ip in each.ips):
                raise BadInput(advice)
            doubt(advice)
        if node.subnets and not node.ips:
            raise BadInput(f"[nodes.{name}]: subnets: they need a gateway; give the node an `ip`")
    if clash := overlapping(prefixes):
        raise BadInput(f"{clash[0]} overlaps {clash[1]}; each address must belong to one node")
    routed = {each.network for node in network.nodes.values() for each in node.ips}
    routed |= {subnet for node in network.nodes.values() for subnet in node.subnets}
    lengths = {(each.version, each.prefixlen) for each in routed}

    def covering(end: End | None) -> set[Subnet]:
        host = end[0] if isinstance(end, tuple) else ""
        version = ip_version(host)
        return routed & {ip_network((host, n), strict=False) for v, n in lengths if v == version}

    for name, node in network.nodes.items():
        for subnet in covering(node.address):
            assert node.address
            raise BadInput(
                f"{subnet} covers {name}'s own address, {node.address[0]}, so the link would be"
                " routed into itself; leave that address out"
            )
    for line in (line for link in network.links.values() for line in link.lines):
        sender = network.nodes[line.sender]
        for subnet in covering(line.far) - {*sender.subnets} if sender.ips else ():
            doubt(
                f"{subnet} covers the far end of {line.name}, so that line works only while"
                f" {line.sender}'s host has a route of its own to it"
            )


def _check_ports(tunnels: dict[str, Tunnel], network: Network) -> None:
    owners: dict[tuple[str, str, int], dict[str, str]] = {}  # by host
    for name, node in network.nodes.items():
        owners[name, "udp", node.port] = {"::": f"{name}'s daemon"}
        if node.metrics:
            owners[name, "tcp", node.metrics[1]] = {node.metrics[0]: f"{name}'s metrics"}
        if node.tcp_port:
            if (name, "tcp", node.tcp_port) in owners:
                raise BadInput(f"[nodes.{name}]: tcp_port: that is also the port of its metrics")
            owners[name, "tcp", node.tcp_port] = {"::": f"{name}'s daemon"}
    for name, tunnel in tunnels.items():
        host, port = tunnel.listen
        hosts = owners.setdefault((tunnel.source, tunnel.scheme, port), {})
        for other, owner in hosts.items():
            if host == other or {host, other} & _EVERY_HOST:
                where = f"{tunnel.scheme}://{format_address(tunnel.listen)}"
                raise BadInput(f"[tunnels.{name}]: {where} is also the port of {owner}")
        hosts[host] = f"tunnel {name}"


def _check_minimums(
    tunnels: dict[str, Tunnel],
    network: Network,
    paths_from: Callable[[str], dict[str, tuple[str, ...]]],
) -> None:
    reserved = defaultdict[tuple[str, str], float](float)
    for name, tunnel in tunnels.items():
        path = paths_from(tunnel.source)[tunnel.sink]
        for ends in network.crossed(path) + network.crossed(reversed(path)):
            reserved[ends] += tunnel.preferences.min_rate_pps
            if reserved[ends] > 1.000001 * (link := network.every_link[ends]).capacity_pps:
                raise BadInput(
                    f"[tunnels.{name}]: min_rate: the minimum rates on {link.title} come to"
                    f" {format_rate(reserved[ends])}, and its capacity is"
                    f" {format_rate(link.capacity_pps)}; they hold both ways"
                )
