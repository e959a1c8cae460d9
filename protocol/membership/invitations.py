"""An invited node's entry in the file: writing it, judging a claim to it, and filling it in."""

import math
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from ipaddress import ip_address

from protocol.errors import BadInput, some_of
from protocol.membership.edits import add_node, change_node
from protocol.network.addressing import Interface, Subnet
from protocol.network.file import MAX_NEIGHBOURS, default_id
from protocol.network.keys import spell_key
from protocol.network.model import Network, Node
from protocol.units import DEFAULT_PORT, parse_address
from protocol.wire.membership import Claim, Outcome


def choose_hub(network: Network) -> Node:
    """Of the nodes that a new one could call, the first with the most links and room for more."""
    links = Counter(sender for sender, _ in network.links)
    invited = sum(node.is_invited for node in network.nodes.values())
    hubs = [node for node in network.nodes.values() if node.address and node.public_key]
    if not hubs:
        raise BadInput("no node has both an address and a public_key, so none can be called")
    if roomy := [hub for hub in hubs if links[hub.name] + invited < MAX_NEIGHBOURS]:
        return max(roomy, key=lambda hub: links[hub.name])
    raise BadInput(f"{hubs[0].name} is at its limit of {MAX_NEIGHBOURS} links; add a second hub")


def invite(
    text: str,
    network: Network,
    name: str,
    hub: Node,
    given: dict[str, object],
    invitation: bytes,
    lifetime: float,
    now: float,
) -> str:
    """`given` are keys for the node. One whose invitation has expired keeps its others."""
    expires = datetime.fromtimestamp(math.ceil(now + lifetime), UTC)
    keys = given | {"invitation": spell_key(invitation), "expires": expires}
    if known := network.nodes.get(name):
        if known.is_invited and now >= known.expires:
            return change_node(text, name, keys)
        state = "is invited already" if known.is_invited else "is taken"
        raise BadInput(f"the name {name} {state}; choose another, or run `ofc remove {name}` first")
    nodes = [hub, *network.nodes.values()]
    ips = next((node.ips for node in nodes if node.ips), ())
    own: dict[str, object] = {}
    if free := [_free_ip(ip, nodes, now) for ip in ips]:
        own["ip"] = free if free[1:] else free[0]
    if hub.metrics:
        own["metrics"] = page_beside(str(given.get("address", "")))
    if default_id(name) in (ids := {node.id for node in nodes}):
        own["id"] = min({*range(1, len(ids) + 2)} - ids)
    return add_node(text, name, own | keys, hub.name)


def page_beside(address: str) -> str:
    """The `metrics` of a new node: on loopback, and apart from those of its host's other nodes."""
    port = parse_address(address, DEFAULT_PORT)[1] if address else DEFAULT_PORT
    return f"127.0.0.1:{(port if 1024 <= port < 0xFFFF else DEFAULT_PORT) + 1}"


def _free_ip(beside: Interface, nodes: Sequence[Node], now: float) -> str:
    subnet = beside.network
    taken: list[Subnet] = [p for n in nodes for p in n.prefixes if p.version == subnet.version]
    host = next(iter(subnet.hosts()))
    for prefix in sorted(taken, key=lambda prefix: int(prefix.network_address)):
        if host in prefix:
            host = ip_address(prefix.broadcast_address + 1)
    if host in subnet and (host != subnet.broadcast_address or subnet.num_addresses <= 2):
        return f"{host}/{subnet.prefixlen}"
    expired = [node.name for node in nodes if node.is_invited and now >= node.expires]
    advice = f"remove {some_of(expired, 3)}, whose token has expired" if expired else "remove one"
    raise BadInput(f"{subnet} has no address left for a node; {advice}, or widen every `ip`")


def judge(claim: Claim, node: Node, now: float) -> Outcome:
    """A host whose key is in the file already may have missed the answer, so it is let finish."""
    if node.public_key == claim.key:
        return Outcome.ACCEPTED
    if not node.is_invited:
        return Outcome.USED
    return Outcome.ACCEPTED if now < node.expires else Outcome.EXPIRED


def admit(text: str, name: str, key: bytes) -> str:
    return change_node(text, name, {"public_key": spell_key(key)}, without="expires")
