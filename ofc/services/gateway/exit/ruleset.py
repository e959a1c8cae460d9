"""The nftables table of a host with `exit` or `via`, as text."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress

from protocol.network.addressing import Subnet
from protocol.network.exits import INSIDE, OUTSIDE
from protocol.network.model import Network, Node
from protocol.units import ip_version

TABLE, NOTES = "inet ofc_exit", "notes"
_FAMILIES = {4: "ip", 6: "ip6"}
_HOOKS = {
    "arriving": "filter hook prerouting priority mangle",
    "sending": "route hook output priority mangle",
    "forwarding": "filter hook forward priority mangle",
    "translating": "nat hook postrouting priority srcnat + 1",  # after the host's own choices
    "leaving": "filter hook postrouting priority srcnat + 2",
}
_QUESTION_AT, _WORD = 8 + 12, 16  # bytes: UDP's header and DNS's; and the most that nft compares

Rules = Iterator[tuple[str, str]]  # each with its chain


def ruleset(
    network: Network,
    name: str,
    device: str,
    opened: Mapping[int, Collection[str]],
    listening: Collection[int],
    notes: Iterable[str],
) -> str:
    """`opened` are the devices that forward only for the exit's sake, by version of IP.

    `listening` are the TCP ports on which callers may have come before there was a table.
    The `notes` are only stored, for whoever has to clean up.
    """
    node, tunnel = network.nodes[name], f'"{device}"'
    rules = [*(_via(network, node, tunnel, listening) if node.via else _exit(tunnel))]
    rules += _forwarding(tunnel, opened)
    rules += [(NOTES, f'return comment "{note}"') for note in notes]
    chains = {chain: [f"type {hook}"] for chain, hook in _HOOKS.items() if chain in dict(rules)}
    for chain, rule in rules:
        chains.setdefault(chain, []).append(rule)
    everyone = [prefix for each in network.nodes.values() for prefix in each.prefixes]
    blocks = {**_sets("network", everyone), **_sets("own", node.prefixes)}
    blocks |= {f"chain {chain}": lines for chain, lines in chains.items()}
    body = "".join(f"{head} {{\n{_lines(lines)}}}\n" for head, lines in blocks.items())
    return f"table {TABLE} {{\n{body}}}\n"


def _exit(tunnel: str) -> Rules:
    """The gateway has already refused what may not go out."""
    for version, ip in _FAMILIES.items():
        going_out = f"iifname {tunnel} {ip} daddr != @network{version}"
        yield "forwarding", f"{going_out} ct state invalid drop"  # it would leave untranslated
        yield "forwarding", f"{going_out} {_set('ct', INSIDE)}"
        # The nodes take any source from their exit, so a stranger must not be let in.
        unasked = "ct state != { established, related }"
        stranger = f"oifname {tunnel} {ip} saddr != @own{version} {unasked}"
        yield "leaving", f"{stranger} ct status dnat accept"
        yield "leaving", f"{stranger} drop"
    yield "translating", f"iifname {tunnel} {_has('ct', INSIDE)} masquerade"


def _via(network: Network, node: Node, tunnel: str, listening: Collection[int]) -> Rules:
    """A connection that comes in by an ordinary route is marked OUTSIDE, and answered by it."""
    yield "arriving", f"iifname {{ lo, {tunnel} }} accept"
    yield "arriving", "fib daddr type local jump called"
    yield "arriving", "jump exempt"
    for version, ip in _FAMILIES.items():  # or a port that leads to the Internet would leak
        yield "called", f"{ip} saddr @own{version} return"
    yield "called", _set("meta", OUTSIDE)  # for a strict rp_filter
    yield "called", f"ct status dnat ct direction original {_set('ct', OUTSIDE)}"
    # Of a connection that is older than the table, the kernel cannot tell who began it.
    yield "called", "tcp flags & syn == 0 return"
    yield "called", f"ct direction original {_set('ct', OUTSIDE)}"

    yield "exempt", f"{_has('ct', OUTSIDE)} {_set('meta', OUTSIDE)}"
    for name in _names(network, node):
        with suppress(UnicodeError):
            yield "exempt", f"udp dport 53 {_question(name)} {_set('meta', OUTSIDE)}"
    look_up = f"udp dport 53 {_has('meta', OUTSIDE)} oifname != lo"
    yield "translating", f"{look_up} ct status dnat accept"
    yield "translating", f"{look_up} masquerade"

    yield "sending", "oifname lo accept"
    # The kernel answers for a socket that the daemon has closed, and goes by the connection's mark.
    yield "sending", f"{_has('meta', OUTSIDE)} {_set('ct', OUTSIDE)}"
    yield "sending", "jump exempt"
    yield "sending", f"{_has('meta', OUTSIDE)} accept"
    yield "sending", f"oifname {tunnel} accept"
    yield "sending", "ip daddr 224.0.0.0/3 accept"
    yield "sending", "ip6 daddr { fe80::/10, ff00::/8 } accept"
    if listening:
        yield "sending", f"tcp sport {_some(sorted(listening))} tcp flags & ack != 0 accept"
    yield "sending", _set("meta", INSIDE)

    for version, ip in _FAMILIES.items():
        going_out = f"oifname {tunnel} {ip} daddr != @network{version}"
        yield "forwarding", f"{going_out} {ip} saddr @own{version} {_set('ct', INSIDE)}"
        if any(each.version == version for each in node.ips):  # such as a container's
            yield "translating", f"{going_out} {ip} saddr != @own{version} masquerade"


def _forwarding(tunnel: str, opened: Mapping[int, Collection[str]]) -> Rules:
    """The host's other firewalls accept what has the mark. It becomes no router for the rest."""
    yield "forwarding", f"{_has('ct', INSIDE)} {_set('meta', INSIDE)} accept"
    yield "forwarding", "ct state { established, related } accept"
    yield "forwarding", "ct status dnat accept"
    for version, devices in opened.items():
        if devices:
            names = _some(f'"{device}"' for device in sorted(devices))
            arrived = f"meta nfproto ipv{version} iifname {names}"
            own = f"{arrived} {_FAMILIES[version]} saddr @own{version}"
            # With br_netfilter, frames that only cross a bridge come here too.
            within = _some(f'"{device}" . "{device}"' for device in sorted(devices))
            yield "forwarding", f'meta iifkind "bridge" iifname . oifname {within} accept'
            yield "forwarding", f"{own} oifname {tunnel} accept"
            yield "forwarding", f"{own} {_has('meta', OUTSIDE)} accept"
            yield "forwarding", f"{arrived} drop"


def _names(network: Network, node: Node) -> list[str]:
    """Those that the daemon must look up to bring its links up."""
    links = (link for link in network.links.values() if link.sender == node.name)
    hosts = {line.far[0] for link in links for line in link.lines if line.far}
    return sorted(host for host in hosts if not ip_version(host))


def _question(name: str) -> str:
    """A DNS query for just this name, in either case of letters (RFC 1035, 4.1.2).

    Matching the query, and not its socket, also serves a resolver that asks on the daemon's behalf.
    """
    labels = name.rstrip(".").encode("idna").split(b".")
    data = bytes(b & 0xDF for label in [*labels, b""] for b in bytes([len(label)]) + label)
    words = ((_QUESTION_AT + at, data[at : at + _WORD]) for at in range(0, len(data), _WORD))
    return " ".join(
        f"@th,{8 * at},{8 * len(word)} & 0x{'df' * len(word)} == 0x{word.hex()}"
        for at, word in words
    )


def _sets(name: str, subnets: Collection[Subnet]) -> dict[str, list[str]]:
    sets = {}
    for version in _FAMILIES:
        members = [subnet for subnet in subnets if subnet.version == version]
        elements = [f"elements = {_some(members)}"] if members else []
        sets[f"set {name}{version}"] = [f"type ipv{version}_addr", "flags interval", *elements]
    return sets


def _has(whose: str, bit: int) -> str:
    return f"{whose} mark & {bit:#x} != 0"


def _set(whose: str, bit: int) -> str:
    return f"{whose} mark set {whose} mark | {bit:#x}"


def _some(values: Iterable[object]) -> str:
    return f"{{ {', '.join(map(str, values))} }}"


def _lines(lines: Iterable[str]) -> str:
    return "".join(f"    {line};\n" for line in lines)
