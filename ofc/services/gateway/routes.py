"""Which addresses and routes the gateway may have, beside those that the host has already.

The host's own networks come first. To take one would cut the host off from its router, and so
from the line that the link runs on. What would do that is left out, with a warning.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from ipaddress import ip_network
from typing import Generic, NamedTuple, TypeVar

from protocol.network.addressing import Host, Interface, Subnet
from protocol.network.model import Network

T = TypeVar("T")
METRIC = 32768  # above any that DHCP gives, so a LAN that appears wins before it is even noticed


class Reach(Enum):
    DIRECT = auto()  # a LAN, or a bridge
    ROUTED = auto()  # through a router or another tunnel
    ROUTER = auto()  # a router's own address, where no route leads to it (`onlink`)
    NONE = auto()  # a blackhole, as operators add so that nothing leaks while a tunnel is down


class HostRoute(NamedTuple):
    subnet: Subnet
    device: str
    reach: Reach
    metric: int = 0


class Surroundings(NamedTuple):
    """What the host's other devices have."""

    addresses: set[Host]
    routes: list[HostRoute]


@dataclass
class Plan:
    ips: set[Interface] = field(default_factory=set)
    routes: dict[Subnet, int] = field(default_factory=dict)  # with their metrics
    warnings: list[str] = field(default_factory=list)


class Prefixes(Generic[T]):
    """Values by subnet. A look-up costs one step for each length of prefix that is in use."""

    def __init__(self, pairs: Iterable[tuple[Subnet, T]]) -> None:
        # By the bits in an address, and those of them that a prefix leaves free.
        self._tables = defaultdict[tuple[int, int], dict[int, list[T]]](dict)
        for subnet, value in pairs:
            free = subnet.max_prefixlen - subnet.prefixlen
            table = self._tables[subnet.max_prefixlen, free]
            table.setdefault(int(subnet.network_address) >> free, []).append(value)

    def at(self, address: bytes, least_free: int = 0) -> Iterator[T]:
        number = int.from_bytes(address)
        for (bits, free), table in self._tables.items():
            if bits == 8 * len(address) and free >= least_free:
                yield from table.get(number >> free, ())

    def covering(self, subnet: Subnet) -> Iterator[T]:
        return self.at(subnet.network_address.packed, subnet.max_prefixlen - subnet.prefixlen)


def plan(network: Network, name: str, routes: list[HostRoute], addresses: set[Host]) -> Plan:
    """`routes` and `addresses` are those of the host's other devices."""
    node, result, wanted = network.nodes[name], Plan(), _wanted(network, name)
    routes = [r for r in routes if not (r.subnet.is_loopback or r.subnet.is_link_local)]
    held, own = Prefixes((r.subnet, r) for r in routes), Prefixes((p, p) for p in node.prefixes)
    within, covers = defaultdict[Subnet, list[HostRoute]](list), Prefixes((s, s) for s in wanted)
    for route in routes:
        for subnet in () if any(own.covering(route.subnet)) else covers.covering(route.subnet):
            within[subnet].append(route)

    for subnet, what in wanted.items():
        overlaps = dict.fromkeys([*held.covering(subnet), *within.get(subnet, ())])
        if rival := next((route for route in overlaps if _clashes(subnet, route)), None):
            result.warnings.append(f"{what} is not routed through the gateway, {_because(rival)}")
            continue
        fallbacks = (route.metric - 1 for route in overlaps if route.subnet == subnet)
        result.routes[subnet] = min([METRIC, *fallbacks])
        result.warnings += [f"{what} {text}" for r in overlaps if (text := _remark(subnet, r))]
    for ip in node.ips:
        itself = ip_network(ip.ip)
        rivals = [r for r in held.covering(itself) if r.reach in (Reach.DIRECT, Reach.ROUTER)]
        if rivals and ip.ip not in addresses:
            result.warnings.append(
                f"the gateway goes without its address {ip}, {_because(rivals[0])}"
            )
        else:
            result.ips.add(ip)
    return result


def _remark(subnet: Subnet, route: HostRoute) -> str:
    """On an overlap that is no clash, if an operator should know of it."""
    if route.reach is Reach.DIRECT:
        return f"is routed through the gateway only in part, {_because(route)}"
    # A default route is meant to be overridden, and so are its halves, which other VPNs add.
    if route.reach is Reach.ROUTED and 1 < route.subnet.prefixlen < subnet.prefixlen:
        return (
            f"now takes the gateway, and not this host's route to {route.subnet} on {route.device}"
        )
    return ""


def _clashes(subnet: Subnet, route: HostRoute) -> bool:
    """Whether a route to `subnet` would displace one that overlaps it."""
    match route.reach:
        case Reach.DIRECT:
            return route.subnet.prefixlen <= subnet.prefixlen
        case Reach.ROUTED:
            return route.subnet == subnet
        case Reach.NONE:
            return route.subnet == subnet and route.metric < 2  # there is no lower metric
    return True


def _because(route: HostRoute) -> str:
    what = f"its router {route.subnet[0]}" if route.reach is Reach.ROUTER else route.subnet
    return f"as this host has {what} on {route.device}; renumber one of the two"


def _wanted(network: Network, name: str) -> dict[Subnet, str]:
    """What the file would have routed, and the words for each."""
    ranges = [ip.network for ip in network.nodes[name].ips if ip.network.num_addresses > 1]
    wanted = {subnet: f"the network's range {subnet}" for subnet in ranges}
    inside = Prefixes((subnet, True) for subnet in ranges)
    for other, node in network.nodes.items():
        for prefix in node.prefixes if other != name else ():
            if not any(inside.covering(prefix)):
                wanted[prefix] = f"{other}'s {prefix}"
    return wanted
