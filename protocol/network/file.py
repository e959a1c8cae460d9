"""The network file: nodes, links and their laws. docs/network-file.md describes it."""

import zlib
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from functools import cache, partial

from protocol import units
from protocol.errors import BadInput, doubt, error_context, quote, unknown
from protocol.network.access_keys import ACCESS_KEYS, parse_access, parse_template
from protocol.network.addressing import (
    MATCH_KEYS,
    listed,
    one_or_more,
    parse_interface,
    parse_subnet,
)
from protocol.network.exits import check_exits
from protocol.network.group_keys import parse_groups
from protocol.network.keys import parse_key, parse_public_key
from protocol.network.link_keys import (
    LINE_KEYS,
    SHARED_KEYS,
    Read,
    in_lab,
    parse_direction,
    parse_flag,
    parse_interval,
    parse_law,
    parse_node_address,
)
from protocol.network.model import EVERYONE, Ends, Link, Network, Node
from protocol.network.revocation import keyless, leave_out
from protocol.network.routes import Routes
from protocol.parsing.document import Section
from protocol.schemes.preferences import KEYS
from protocol.units import parse_name, parse_number, parse_rate

MAX_NODES, MAX_LINKS, MAX_NEIGHBOURS, MAX_SUBNETS = 4096, 20_000, 200, 50_000

_ROUTES = "cost", "price"
TUNNEL_KEYS = {"from", "listen", "to", "connect"}
_LAB_KEYS = {"description", "duration", "topology", "flows", "changes"}
_TOP_KEYS = {
    *("interval", "rate_unit", "key_file", "nodes", "links", "tunnels", "classes", "groups"),
    *("routes", "admin_key", "direct"),
    *SHARED_KEYS,
    *_LAB_KEYS,
}
_NODE_KEYS = {
    *("address", "port", "metrics", "id", "clients", "max_weight", "public_key", "ip", "subnets"),
    *("tcp_port", "invitation", "expires", "exit", "via"),
    *ACCESS_KEYS,
}
_LINK_KEYS = {"between", "cost", "lines", *SHARED_KEYS}
_HOMES = {  # of a key that has several, the last counts
    **dict.fromkeys(MATCH_KEYS, "under a [classes.NAME]"),
    **dict.fromkeys(KEYS, "under a [tunnels.NAME] or a [classes.NAME]"),
    **dict.fromkeys(TUNNEL_KEYS, "under a [tunnels.NAME]"),
    **dict.fromkeys(LINE_KEYS, "into one of a link's `lines`"),
    **dict.fromkeys(_LINK_KEYS, "under its [[links]]"),
    **dict.fromkeys(_NODE_KEYS, "under its node's [nodes.NAME]"),
    **dict.fromkeys(_TOP_KEYS, "above the first table"),
    **dict.fromkeys(SHARED_KEYS, "under its [[links]], or above the first table"),
}


def parse_network(
    top: Section,
    *,
    lab: bool = False,
    read: Read | None = None,
    had_keys: Collection[str] | None = (),
) -> Network:
    """The `lab` gives nodes their addresses, so there they need none, nor to be listed.

    `read` gives the text of a trace. Without it, `line` is ignored.

    Only nodes that `had_keys` can have lost them, so a reload refuses a misspelt name. A start
    cannot know which those are, and gives None.
    """
    read = read and cache(read)
    top.homes |= _HOMES
    top.allow(_TOP_KEYS)
    interval = top.get("interval", parse_interval, 0.5)
    nodes, entries = _parse_nodes(top, lab), dict(top.entries("links", MAX_LINKS))
    for where, section in entries.items():  # first, as a node's missing key may lie in one
        with error_context(where):
            section.allow(_LINK_KEYS)
    keyed = {name for name, node in nodes.items() if node.public_key}
    lost = keyless(top, entries.values(), nodes)
    invited = {name for name, node in nodes.items() if node.is_invited}
    lost = invited | (lost if had_keys is None else lost & {*had_keys})
    known = None if lab and not nodes else {*nodes, *lost}
    absent = invited | {name for name in lost if not _is_reachable(name, nodes)}
    revoked = {*absent}
    for name, node in nodes.items():
        if not (lab or node.address or node.public_key or name in lost):
            raise BadInput(
                f"[nodes.{name}]: the key 'address' is missing; a node behind NAT needs no address,"
                " but then a public_key"
            )
    check_exits(nodes, lost)
    parse_law(top, top)  # so that a fault at the top is not blamed on the first link
    template, access = parse_template(top, interval), dict[Ends, Link]()
    for key, table in top.named("nodes").items():
        with error_context(f"[nodes.{(name := parse_name(key))}]"):
            if ACCESS_KEYS & (section := Section(table)).values.keys():
                access |= parse_access(name, section, template, read, lab)
    narrow = {link.node for link in access.values() if link.lines[0].imposed.carries}
    links: dict[Ends, Link] = {}
    for where, section in entries.items():
        with error_context(where):
            one, other = section.require("between", partial(parse_ends, nodes=known))
            if (one, other) in links:
                raise BadInput(f"{one} and {other} are already linked; a link serves both ways")
            wish = section.get("encrypt", parse_flag, top.get("encrypt", parse_flag, None))
            encrypted = not lab and (bool(keyed) if wish is None else wish)
            if gone := {n for n in lost & {one, other} if encrypted or n in absent}:
                revoked |= gone
                leave_out(min(gone), nodes)
                continue
            pair = [nodes.get(name) or Node(name, 0) for name in (one, other)]
            for way, ends in enumerate([(one, other), (other, one)]):
                with error_context(">".join(ends)):
                    link = parse_direction(
                        (pair[way], pair[1 - way]), way, section, top, interval, read
                    )
                    if not lab:
                        link = replace(link, encrypted=encrypted)
                    elif link.bonded or not narrow.intersection(ends):
                        link = in_lab(link)
                    links[ends] = link
            if not lab:
                _check_ends(pair, links[one, other], links[other, one], "lines" in section.values)
    if known is None:
        names = dict.fromkeys(sender for sender, _ in links)
        nodes = {name: Node(name, number) for number, name in enumerate(names, 1)}
    direct = _parse_direct(top, interval) if not lab else None
    for name, degree in Counter(sender for sender, _ in links).items():
        may_add = bool(direct and name in keyed and len(keyed) > 2)
        if degree + may_add > 1 and not lab and (name, EVERYONE) not in access:
            access |= parse_access(name, Section({}), template, None, lab)
    network = Network(
        interval,
        top.get("rate_unit", parse_rate, 2.0),
        nodes,
        links,
        top.get("key_file", units.parse_text, None),
        tuple(sorted(revoked)),
        parse_groups(top),
        access,
        top.get("routes", _parse_routes, "cost") == "price",
        top.get("admin_key", parse_key, None),
        direct,
    )
    _check_shape(network)
    _check_punched(network)
    return network


def _parse_direct(top: Section, interval: float) -> Link | None:
    """A pair of rates at the top goes by a link's `between`, which a direct link does not have."""
    if not top.get("direct", parse_flag, False):
        return None
    keys = {key for key in SHARED_KEYS if not isinstance(top.values.get(key), list)}
    return replace(parse_template(top, interval, keys), encrypted=True)


def _check_punched(network: Network) -> None:
    """Two nodes with no address find each other by way of the rest of the network."""
    punched = {ends for ends, link in network.links.items() if network.is_punched(link)}
    reached: Collection[str] = ()
    for one, other in sorted(punched):
        reached = reached if one in reached else Routes(network).paths_from(one, punched)
        if other not in reached:
            fault = f"neither {one} nor {other} has an address; link each to a node that has one"
            if not network.revoked:
                raise BadInput(fault)
            doubt(fault)


def _parse_routes(value: object) -> str:
    if (word := units.parse_text(value).strip().lower()) not in _ROUTES:
        raise unknown("choice", word, _ROUTES)
    return word


def _is_reachable(name: str, nodes: dict[str, Node]) -> bool:
    return name in nodes and nodes[name].address is not None


def _check_ends(nodes: list[Node], forward: Link, back: Link, has_lines: bool) -> None:
    for node in nodes:
        if forward.encrypted and not node.public_key:
            raise BadInput(
                f"{node.name} has no public_key, so this link cannot be encrypted;"
                " give it one from `ofc keygen`, or allow a plain link with `encrypt = false`"
            )
    one, other = (node.name for node in nodes)
    for there, here in zip(forward.lines, back.lines, strict=True):
        if has_lines and not there.near:
            raise BadInput(f"lines: line {there.place or 1} needs its `ends`")
        if not (there.far or here.far or forward.encrypted):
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
    subnets = 0
    for key, table in tables.items():
        with error_context("nodes"):
            name = parse_name(key)
        with error_context(f"[nodes.{name}]"):
            section = Section(table, top)
            section.allow(_NODE_KEYS)
            if (subnets := subnets + len(section.get("subnets", listed, ()))) > MAX_SUBNETS:
                raise BadInput(f"subnets: the limit is {MAX_SUBNETS}, for all nodes together")
            port = section.get("port", units.parse_port, units.DEFAULT_PORT)
            parse_address = partial(parse_node_address, port=port)
            address = None if lab else section.get("address", parse_address, None)
            if address and address[1] != port and "port" in section.values:
                raise BadInput(f"its port is {port}, but its address has {address[1]}; give one")
            node = nodes[name] = Node(
                name,
                section.get("id", units.parse_port, default_id(name)),
                address,
                section.get("metrics", units.parse_metrics_address, None),
                section.get("clients", one_or_more(parse_subnet), ()),
                section.get("max_weight", parse_number, None),
                None if lab else section.get("public_key", parse_public_key, None),
                section.get("ip", one_or_more(parse_interface), ()),
                section.get("subnets", one_or_more(partial(parse_subnet, may_be_host=False)), ()),
                address[1] if address else port,
                section.get("tcp_port", units.parse_port, None),
                None if lab else section.get("invitation", parse_key, None),
                section.get("expires", units.parse_date, 0.0),
                section.get("exit", parse_flag, False),
                section.get("via", _parse_via, None),
            )
            if (owner := owners.setdefault(node.id, name)) != name:
                raise BadInput(f"its id, {node.id}, is also that of {owner}; give one an `id`")
            if node.address and (owner := owners.setdefault(node.address, name)) != name:
                raise BadInput(f"its address is also that of {owner}")
            if node.public_key and (owner := owners.setdefault(node.public_key, name)) != name:
                raise BadInput(f"its public_key is also that of {owner}; see `ofc keygen`")
            if node.tcp_port and not (lab or (node.address and node.public_key) or node.is_invited):
                doubt("tcp_port is of use only to a node that has an address and a public_key")
            if node.invitation and (owner := owners.setdefault(node.invitation, name)) != name:
                raise BadInput(f"its invitation is also that of {owner}; delete that line")
    return nodes


def _parse_via(value: object) -> str:
    if isinstance(value, bool):
        raise BadInput('name the exit, as in via = "office", or leave the key out')
    return parse_name(value)


def default_id(name: str) -> int:
    return zlib.crc32(name.encode()) % 65535 + 1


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
        versions = {units.ip_version(host) for host, _ in addresses}
        if versions == {4, 6} and not network.links[ends].lines[0].near:
            raise BadInput(
                f"link {'>'.join(ends)} joins an IPv4 and an IPv6 address;"
                " use one family, or a host name that has both"
            )
