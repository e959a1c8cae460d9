"""Where the network meets the Internet, as one gateway sees it.

An exit is like a subnet that covers every address which no node has. It differs in two ways. Only
the nodes that name it may use it, and the networks that its own host is part of stay closed.
"""

from ipaddress import ip_network

from ofc.services.gateway.routes import HostRoute, Prefixes, Reach, Surroundings
from protocol.network.addressing import Subnet
from protocol.network.exits import served_by, versions_via
from protocol.network.model import Network

_VERSIONS = {4: 4, 16: 6}  # by the bytes in an address
# Private and shared addresses, loopback, link-local and multicast (RFC 6890).
_NOT_INTERNET = [
    *map(ip_network, ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10")),
    *map(ip_network, ("0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/3")),
    *map(ip_network, ("::/8", "fc00::/6")),
]


class Border:
    def __init__(self, network: Network, name: str, host: Surroundings) -> None:
        node = network.nodes[name]
        self._via, self._versions = node.via, versions_via(network, node)
        self.served = {each.name: versions_via(network, each) for each in served_by(network, name)}
        lans = [route.subnet for route in host.routes if route.reach is Reach.DIRECT]
        self._lans = Prefixes((subnet, True) for subnet in lans)
        closed = [*lans, *_NOT_INTERNET, *_inward(host.routes)] if self.served else []
        self._closed = Prefixes((subnet, True) for subnet in closed)
        self._open = _outer_addresses(network, name, host) if self.served else set()

    def exit_to(self, address: bytes) -> str | None:
        """The node by which this one talks with an address that no node has."""
        is_carried = _VERSIONS[len(address)] in self._versions
        return self._via if is_carried and not any(self._lans.at(address)) else None

    def lets_out(self, node: str, address: bytes) -> bool:
        """Whether this exit passes on what a node sends to an address that no node has."""
        is_open = address in self._open or not any(self._closed.at(address))
        return is_open and _VERSIONS[len(address)] in self.served.get(node, ())


def _outward(routes: list[HostRoute]) -> set[tuple[int, str]]:
    """The devices that have a default route, or its halves, with the version of each."""
    defaults = (r for r in routes if r.reach is Reach.ROUTED and r.subnet.prefixlen < 2)
    return {(route.subnet.version, route.device) for route in defaults}


def _inward(routes: list[HostRoute]) -> list[Subnet]:
    """What lies behind the host's other devices. On a host with no IPv6 router, all of IPv6."""
    outward, routed = _outward(routes), [r for r in routes if r.reach is Reach.ROUTED]
    versions = {version for version, _ in outward}
    behind = (r.subnet for r in routed if (r.subnet.version, r.device) not in outward)
    has_six = any(route.subnet.version == 6 for route in routed)
    return [*(s for s in behind if s.version in versions), *[ip_network("::/0")] * (not has_six)]


def _outer_addresses(network: Network, name: str, host: Surroundings) -> set[bytes]:
    """The host's own addresses that programs elsewhere reach without a tunnel too."""
    lines = (line for link in network.links.values() for line in link.lines)
    known = {line.far[0] for line in lines if line.receiver == name and line.far}
    outward, inner = _outward(host.routes), Prefixes((subnet, True) for subnet in _NOT_INTERNET)
    outer = Prefixes(
        (route.subnet, True)
        for route in host.routes
        if route.reach is Reach.DIRECT and (route.subnet.version, route.device) in outward
    )
    return {
        each.packed
        for each in host.addresses
        if not (each.is_link_local or each.is_loopback)
        and (str(each) in known or any(outer.at(each.packed)) or not any(inner.at(each.packed)))
    }
