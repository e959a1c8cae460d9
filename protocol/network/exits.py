"""The keys `exit` and `via`, by which one node reaches the Internet through another."""

from collections.abc import Collection, Mapping

from protocol.errors import BadInput, doubt, error_context, unknown
from protocol.network.model import Network, Node

# Packet marks, on a host with `via`. Each is one bit, so that other programs may use the rest.
OUTSIDE, INSIDE = 1 << 28, 1 << 29  # it takes the host's ordinary route; it takes the tunnel


def served_by(network: Network, name: str) -> list[Node]:
    """The nodes that have this one as their exit."""
    nodes = (node for node in network.nodes.values() if node.via == name)
    return [node for node in nodes if node.name not in network.revoked]


def versions_via(network: Network, node: Node) -> set[int]:
    """The versions of IP that reach a node's exit: those in which both have an `ip`."""
    if node.via not in network.nodes or node.via in network.revoked:
        return set()
    return _versions(node) & _versions(network.nodes[node.via])


def _versions(node: Node) -> set[int]:
    return {ip.version for ip in node.ips}


def check_exits(nodes: Mapping[str, Node], lost: Collection[str]) -> None:
    """A `via` may name a node that has `lost` its key, or that key could not be taken away."""
    for name, node in nodes.items():
        with error_context(f"[nodes.{name}]"):
            if (node.is_exit or node.via) and not node.ips:
                key = "via" if node.via else "exit"
                raise BadInput(f"{key}: it needs a gateway; give the node an `ip`")
            if node.via:
                with error_context("via"):
                    _check_via(node, node.via, nodes, lost)


def _check_via(node: Node, via: str, nodes: Mapping[str, Node], lost: Collection[str]) -> None:
    if node.is_exit:
        raise BadInput("an exit uses its own host's routes; remove either `via` or `exit`")
    if via not in nodes and via in lost:
        doubt(f"{node.name} has no way to the Internet: {unknown('node', via, nodes)}")
    elif via not in nodes:
        raise unknown("node", via, nodes)
    elif via == node.name:
        raise BadInput("name the other node, through which this one is to reach the Internet")
    elif not nodes[via].is_exit:
        raise BadInput(f"{via} is no exit; write `exit = true` under [nodes.{via}]")
    elif nodes[via].ips and not _versions(node) & _versions(nodes[via]):
        raise BadInput(f"{node.name} and {via} need an `ip` each of the same version of IP")
