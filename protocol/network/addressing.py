"""The gateways' addresses, and what tells one class of IP traffic from another."""

import ipaddress
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

from protocol.errors import BadInput, doubt, quote, unknown
from protocol.parsing.document import Section
from protocol.units import parse_integer, parse_port, parse_text

T = TypeVar("T")
Host = ipaddress.IPv4Address | ipaddress.IPv6Address
Subnet = ipaddress.IPv4Network | ipaddress.IPv6Network
Interface = ipaddress.IPv4Interface | ipaddress.IPv6Interface

MATCH_KEYS = {"protocol", "ports", "dscp", "hosts"}
_PROTOCOLS = {
    **{"icmp": (1, 58), "tcp": (6,), "udp": (17,), "gre": (47,)},
    **{"esp": (50,), "icmpv6": (58,), "sctp": (132,)},
}
_DSCPS = {
    **{"ef": 46, "va": 44, "le": 1},
    **{f"cs{n}": 8 * n for n in range(8)},
    **{f"af{n}{drop}": 8 * n + 2 * drop for n in range(1, 5) for drop in range(1, 4)},
}


def one_or_more(parse: Callable[[object], T]) -> Callable[[object], tuple[T, ...]]:
    return lambda value: tuple(map(parse, listed(value)))


def listed(value: object) -> list[object]:
    """The items of a list, of a text with commas between them, or of a list of such texts."""
    items: list[object] = []
    for item in value if isinstance(value, list) else [value]:
        parts = [*filter(str.strip, re.split("[,;]", item))] if isinstance(item, str) else []
        items += parts or [item]
    return items


def parse_subnet(value: object, may_be_host: bool = True) -> Subnet:
    """Where one address `may_be_host`, it is doubtful only if it looks like a subnet's first."""
    try:
        subnet = ipaddress.ip_network(text := parse_text(value), strict=False)
    except ValueError:
        raise BadInput(
            f'{quote(value)} is not a subnet, in a list such as ["10.0.0.0/24"]'
        ) from None
    if "/" not in text:
        usual = subnet.supernet(new_prefix=24 if subnet.version == 4 else 64)
        if usual[0] == subnet[0] or not may_be_host:
            doubt(
                f"{text} has no prefix length, so it is one address;"
                f' write "{subnet}" for that, or a subnet such as "{usual}"'
            )
    return subnet


def parse_interface(value: object) -> Interface:
    try:
        interface = ipaddress.ip_interface(parse_text(value))
    except ValueError:
        raise BadInput(f'{quote(value)} is not an address such as "10.201.0.1/24"') from None
    ip, subnet = interface.ip, interface.network
    is_edge = ip.version == 4 and ip in (subnet[0], subnet[-1]) and subnet.num_addresses > 2
    if is_edge or ip.is_loopback or ip.is_multicast or ip.is_unspecified or "%" in str(value):
        raise BadInput(f'{quote(value)} cannot be a host\'s; write one such as "10.201.0.1/24"')
    return interface


def overlapping(subnets: Iterable[tuple[Subnet, str]]) -> tuple[str, str] | None:
    """The descriptions of two that overlap, if any do."""
    ranges = sorted((net.version, int(net[0]), int(net[-1]), text) for net, text in subnets)
    pairs = pairwise(ranges)
    return next(((a[3], b[3]) for a, b in pairs if a[0] == b[0] and b[1] <= a[2]), None)


@dataclass(frozen=True)
class Match:
    """What is empty matches everything."""

    protocols: tuple[int, ...] = ()
    ports: tuple[range, ...] = ()
    dscps: tuple[int, ...] = ()
    hosts: tuple[Subnet, ...] = ()

    def takes(self, hosts: Iterable[Host], protocol: int, ports: Iterable[int], dscp: int) -> bool:
        return (
            (not self.protocols or protocol in self.protocols)
            and (not self.dscps or dscp in self.dscps)
            and (not self.ports or any(port in each for port in ports for each in self.ports))
            and (not self.hosts or any(host in each for host in hosts for each in self.hosts))
        )


def parse_match(section: Section) -> Match:
    for key in MATCH_KEYS:
        if section.values.get(key) == []:
            raise BadInput(f"{key}: the list is empty; leave the key out to match everything")
    match = Match(
        sum(section.get("protocol", one_or_more(_protocol), ()), ()),
        section.get("ports", one_or_more(_ports), ()),
        section.get("dscp", one_or_more(_dscp), ()),
        section.get("hosts", one_or_more(parse_subnet), ()),
    )
    if match.ports and match.protocols and not {6, 17, 132} & {*match.protocols}:
        raise BadInput("ports: only tcp, udp and sctp have them")
    return match


def _protocol(value: object) -> tuple[int, ...]:
    if (word := str(value).strip().lower()) in _PROTOCOLS:
        return _PROTOCOLS[word]
    if word[:1].isalpha():
        raise unknown("protocol", word, _PROTOCOLS)
    return (parse_integer(value, 0, 255),)


def _dscp(value: object) -> int:
    if (word := str(value).strip().lower()) in _DSCPS:
        return _DSCPS[word]
    if word[:1].isalpha():
        raise unknown("DSCP", word, _DSCPS)
    return parse_integer(value, 0, 63)


def _ports(value: object) -> range:
    found = re.fullmatch(r"(\d+)(?:\s*(?:[-\u2013:]|\.\.)\s*(\d+))?", str(value).strip())
    if not found:
        raise BadInput(f'{quote(value)} is not a port, or a range such as "10000-20000"')
    ends = [parse_port(end) for end in found.groups() if end]
    if ends[0] > ends[-1]:
        raise BadInput(f'{quote(value)} is not a rising range, such as "10000-20000"')
    return range(ends[0], ends[-1] + 1)
