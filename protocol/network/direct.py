"""Links that two nodes make for themselves: which may have one, and where they may try."""

from collections.abc import Iterable
from dataclasses import replace
from ipaddress import ip_address, ip_network

from protocol.network.model import Link, Network
from protocol.units import Address


def direct_link(network: Network, sender: str, receiver: str) -> Link:
    template = network.direct
    assert template
    line = replace(template.lines[0], sender=sender, receiver=receiver)
    return replace(template, sender=sender, receiver=receiver, lines=(line,))


def obstacle(network: Network, one: str, other: str) -> str:
    """Why the file gives two nodes that it does not link no direct link. Empty if it does."""
    if not network.direct:
        return "the file does not have `direct = true`"
    for name in one, other:
        if name not in network.nodes or not network.nodes[name].public_key:
            return f"{name} has no public_key"
        if name in network.with_lines:
            return f"{name}'s links have `lines`, which a direct one would go round"
    return ""


def worth_trying(
    network: Network, candidates: Iterable[Address], own_hosts: Iterable[str], on_loopback: bool
) -> list[Address]:
    """Those that a node may send to. Its host routes the network's own into the gateway.

    It does not do so for its own LAN, which may be among some node's `subnets` too.
    """
    ranges = {each.network for node in network.nodes.values() for each in node.ips}
    subnets = {subnet for node in network.nodes.values() for subnet in node.subnets}
    lans = [ip_network((host, 64 if ":" in host else 24), strict=False) for host in own_hosts]

    def is_allowed(address: Address) -> bool:
        host = ip_address(address[0])
        if host.is_loopback:
            return on_loopback
        is_odd = host.is_multicast or host.is_unspecified or host.is_link_local or host.is_reserved
        inside = ranges if any(host in lan for lan in lans) else ranges | subnets
        return not (is_odd or any(host in subnet for subnet in inside))

    return [address for address in dict.fromkeys(candidates) if address[1] and is_allowed(address)]
