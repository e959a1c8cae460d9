"""What the router's parts share. The tables are changed in place, so a plane may hold them."""

from collections import Counter
from dataclasses import dataclass, field, replace

from ofcd.clients.registry import Client, Registry
from ofcd.links.line import Line
from ofcd.links.neighbour import Neighbour, Outbox
from protocol.line.site import Site
from protocol.network.model import Network, Node
from protocol.network.traffic import Traffic
from protocol.units import Peer

DROP_REASONS = (
    *("malformed", "stranger", "forged", "policed", "hop_limit"),
    *("no_route", "no_sink", "queue_full", "stale", "send_error", "kernel"),
)


@dataclass(frozen=True)
class Settings:
    network: Network
    traffic: Traffic = field(default_factory=Traffic)
    key: bytes | None = field(default=None, repr=False)
    private_key: bytes | None = field(default=None, repr=False)
    operators: frozenset[int] = frozenset()  # the accounts that may run `ofc up`
    uids: dict[str, int] = field(default_factory=dict)  # of those `users` that this host has
    text: str = field(default="", repr=False)  # of the file
    files: frozenset[str] = frozenset()  # the others that it names

    def staying(self, node: Node) -> "Settings":
        """With that node where it was, as a daemon moves only when it is restarted."""
        nodes = self.network.nodes
        stays = replace(nodes[node.name], address=node.address, port=node.port)
        return replace(self, network=replace(self.network, nodes=nodes | {node.name: stays}))


class Tables:
    def __init__(self, network: Network, node: Node, clients: Registry) -> None:
        self.network, self.node, self.clients = network, node, clients
        self.traffic = Traffic()
        self.site = Site(node.name)
        self.neighbours: dict[str, Neighbour] = {}
        self.by_address: dict[Peer, tuple[Neighbour, Line]] = {}  # of plain links
        self.next_hop: dict[int, Neighbour] = {}  # by the destination's id
        self.first_hop: dict[int, Neighbour] = {}  # the same for this node's own packets
        self.talked = set[int]()  # the nodes that it has lately had data for, or directly from
        self.out = Outbox(list)  # what the next poll sends
        self.drops = Counter(dict.fromkeys(DROP_REASONS, 0))

    def count_policed(self, client: Client, packets: int) -> None:
        self.drops["policed"] += packets
        client.policed += packets
