"""The network file: nodes, links and their laws. docs/network-file.md describes it."""

import zlib
from collections.abc import Collection
from dataclasses import replace
from functools import cache, partial

from protocol import units
from protocol.errors import BadInput, error_context, quote, unknown
from protocol.network.addressing import (
    one_or_more,
    parse_interface,
    parse_subnet,
)
from protocol.network.keys import parse_public_key
from protocol.network.link_keys import (
    SHARED_KEYS,
    Read,
    in_lab,
    parse_direction,
    parse_flag,
    parse_interval,
    parse_law,
    parse_node_address,
)
from protocol.network.membership import parse_groups
from protocol.network.model import Link, Network, Node
from protocol.parsing.document import Section
from protocol.units import parse_name, parse_number, parse_rate

MAX_NODES, MAX_LINKS, MAX_NEIGHBOURS = 4096, 20_000, 200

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
    *SHARED_KEYS,
    *_LAB_KEYS,
}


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
    interval = top.get("interval", parse_interval, 0.5)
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
    parse_law(top, top)  # so that a fault at the top is not blamed on the first link
    links: dict[tuple[str, str], Link] = {}
    for where, section in top.entries("links", MAX_LINKS):
        with error_context(where):
            section.allow({"between", "cost", "lines", *SHARED_KEYS})
            one, other = section.require("between", partial(parse_ends, nodes=known))
            if (one, other) in links:
                raise BadInput(f"{one} and {other} are already linked; a link serves both ways")
            wish = section.get("encrypt", parse_flag, top.get("encrypt", parse_flag, None))
            encrypted = not lab and (bool(keyed) if wish is None else wish)
            if gone := {n for n in lost & {one, other} if encrypted or not _is_reachable(n, nodes)}:
                revoked |= gone
                continue
            pair = [nodes.get(name) or Node(name, 0) for name in (one, other)]
            for way, ends in enumerate([(one, other), (other, one)]):
                with error_context(">".join(ends)):
                    link = parse_direction(
                        (pair[way], pair[1 - way]), way, section, top, interval, read
                    )
                    links[ends] = in_lab(link) if lab else _encrypted(link, encrypted)
            if not lab:
                _check_ends(pair, links[one, other], links[other, one], "lines" in section.values)
    revoked |= lost - {sender for sender, _ in links}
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


def _is_reachable(name: str, nodes: dict[str, Node]) -> bool:
    return name in nodes and nodes[name].address is not None


def _encrypted(link: Link, encrypted: bool) -> Link:
    lines = tuple(replace(line, encrypted=encrypted) for line in link.lines)
    return replace(link, encrypted=encrypted, lines=lines)


def _check_ends(nodes: list[Node], forward: Link, back: Link, has_lines: bool) -> None:
    for node in nodes:
        if forward.encrypted and not node.public_key:
            raise BadInput(
                f"{node.name} has no public_key, so this link cannot be encrypted;"
                " give it one from `ofc keygen`, or allow a plain link with `encrypt = false`"
            )
    one, other = (node.name for node in nodes)
    for there, here in zip(forward.each_line, back.each_line, strict=True):
        if has_lines and not there.near:
            raise BadInput(f"lines: line {there.place or 1} needs its `ends`")
        if not (there.far or here.far):
            raise BadInput(
                f"neither {one} nor {other} has an address; link each to a node that has one"
            )
        if not (forward.encrypted or (there.far and here.far)):
            name = one if there.far else other
            raise BadInput(f"{name} has no address, so its links must be encrypted")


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
                None if lab else section.get("address", parse_node_address, None),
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
        if not network.links[ends].each_line[0].near and {
            units.ip_version(host) for host, _ in addresses
        } == {4, 6}:
            raise BadInput(
                f"link {'>'.join(ends)} joins an IPv4 and an IPv6 address;"
                " use one family, or a host name that has both"
            )
