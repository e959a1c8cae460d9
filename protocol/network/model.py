"""What the network file describes: nodes, links and their lines."""

import ipaddress
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

from protocol import units
from protocol.errors import BadInput
from protocol.network.addressing import Interface, Subnet
from protocol.network.capacity import Capacity
from protocol.network.keys import spell_key
from protocol.schemes.groups import Group
from protocol.schemes.laws import Law
from protocol.units import Address, End
from protocol.wire.probe import Hop

DEFAULT_CEILING = 1.05
EVERYONE = "*"  # the far end of an access line: `a>*` is a's uplink, and `*>a` its downlink

Ends = tuple[str, str]  # a link's sender and receiver


def name_hops(
    hops: Sequence[Hop], downlinks: int, destination: int, name_of: Callable[[int], str]
) -> list[str]:
    """The names of the links and access lines that a probe has crossed."""
    names, nodes = [], [*(hop.node for hop in hops), destination]
    for index, (node, following) in enumerate(pairwise(nodes)):
        if downlinks >> index & 1 or node == destination:
            names.append(f"{EVERYONE}>{name_of(node)}")
        else:
            names.append(f"{name_of(node)}>{EVERYONE if node == following else name_of(following)}")
    return names


def title_of(name: str) -> str:
    """A link's name, or an access line's, as it is said to people."""
    sender, _, receiver = name.partition(">")
    if EVERYONE not in (sender, receiver):
        return f"link {name}"
    return f"{receiver}'s downlink" if sender == EVERYONE else f"{sender}'s uplink"


@dataclass(frozen=True)
class Node:
    name: str
    id: int
    address: Address | None = None
    metrics: Address | None = None
    clients: tuple[Subnet, ...] = ()
    max_weight: float | None = None
    public_key: bytes | None = None
    ips: tuple[Interface, ...] = ()
    subnets: tuple[Subnet, ...] = ()
    port: int = units.DEFAULT_PORT  # that of its address, if it has one
    tcp_port: int | None = None
    invitation: bytes | None = None  # the public key of the token that it joins with
    expires: float = 0.0  # that token, in seconds since 1970; 0 once it has been used
    is_exit: bool = False
    via: str | None = None  # its exit

    @property
    def is_invited(self) -> bool:
        """It has yet to join, so its links and tunnels are left out."""
        return bool(self.invitation and self.expires and not self.public_key)

    @property
    def meets_internet(self) -> bool:
        """As an exit, or through one. Only then does it change its host's firewall."""
        return bool(self.is_exit or self.via)

    @property
    def identity(self) -> str:
        if self.public_key:
            return spell_key(self.public_key)
        return units.format_address(self.address) if self.address else ""

    @property
    def place(self) -> tuple[Address | None, int]:
        """Where its daemon listens, which only a restart changes."""
        return self.address, self.port

    @property
    def local_address(self) -> Address:
        """Where programs on its host find its daemon."""
        on_loopback = self.address and self.address[0].startswith("127.")
        return self.address if self.address and on_loopback else ("127.0.0.1", self.port)

    @property
    def prefixes(self) -> list[Subnet]:
        """The addresses that are this node's, or lie behind it."""
        return [*(ipaddress.ip_network(each.ip) for each in self.ips), *self.subnets]


@dataclass(frozen=True)
class Imposed:
    """What the lab makes a line do. A network file's lines have none of it."""

    carries: Capacity | None  # the file's `line`
    buffer_bytes: float
    delay: float
    loss: float


@dataclass(frozen=True)
class LineSettings:
    """One direction of one of a link's lines."""

    sender: str
    receiver: str
    imposed: Imposed
    near: End | None = None  # None is the node's own socket
    far: Address | None = None  # None if the other end calls
    capacity_pps: float = math.inf  # its own bounds, beside the link's
    min_capacity_pps: float = 0.0
    standby: bool = False
    number: int = 0  # on the wire
    place: int = 0  # in the link's list, from 1, if that has several
    tcp_port: int | None = None  # the far end's, if it is for this end to call there

    @property
    def name(self) -> str:
        return f"{self.sender}>{self.receiver}" + f"/{self.place}" * bool(self.place)


@dataclass(frozen=True)
class Link:
    """One direction of a link, or of a node's access line."""

    sender: str
    receiver: str
    lines: tuple[LineSettings, ...]  # one or more
    capacity_pps: float  # as stated; infinite for "auto"
    fixed_ceiling_pps: float | None  # None follows the capacity
    buffer: float
    cost: float
    law: Law
    declared: bool
    average: int
    feedback_interval: float
    measurement_interval: float
    min_capacity_pps: float
    target_delay: float
    encrypted: bool = False
    repair: bool | None = None  # as the file has it
    priced: bool = True  # only an access line can do without a price

    @property
    def name(self) -> str:
        return f"{self.sender}>{self.receiver}"

    @property
    def title(self) -> str:
        return title_of(self.name)

    @property
    def node(self) -> str:
        """The one that prices it."""
        return self.receiver if self.sender == EVERYONE else self.sender

    @property
    def bonded(self) -> bool:
        return len(self.lines) > 1

    def measures(self, line: LineSettings) -> bool:
        """Whether it follows what that line carries. Under a published law that is asked for."""
        most = min(line.capacity_pps, self.capacity_pps)
        least = line.min_capacity_pps if self.bonded else self.min_capacity_pps
        return least < most and bool(self.law.follows_line or least or most == math.inf)

    @property
    def measured(self) -> bool:
        """Whether its capacity may move."""
        return self.bonded or self.measures(self.lines[0])

    @property
    def repairs(self) -> bool:
        return self.measured if self.repair is None else self.repair

    @property
    def ceiling_pps(self) -> float:
        return self.fixed_ceiling_pps or DEFAULT_CEILING * self.capacity_pps

    def buffer_at(self, rate_pps: float) -> float:
        """In packets. There are at least a few, or flows on a slow link would collide."""
        return max(self.buffer * min(rate_pps, self.ceiling_pps, units.MAX_RATE_PPS), 8.0)

    @property
    def buffer_packets(self) -> float:
        return self.buffer_at(math.inf)


@dataclass(frozen=True)
class Network:
    interval: float
    rate_unit_pps: float
    nodes: dict[str, Node]
    links: dict[Ends, Link]
    key_file: str | None = None
    revoked: tuple[str, ...] = ()  # nodes that the file still names, but which have no key
    groups: dict[str, Group] = field(default_factory=dict)
    access: dict[Ends, Link] = field(default_factory=dict)  # of the nodes that may have some
    by_price: bool = False  # its `routes`
    admin_key: bytes | None = None
    direct: Link | None = None  # what a direct link is like, if nodes may make them

    def check_successor(self, new: "Network", name: str) -> None:
        """Refuse a file that a running node cannot take."""
        node, old = new.nodes.get(name), self.nodes[name]
        # A signed file must reach the other nodes before this one moves, so it is taken at once.
        if node is None or node.id != old.id or (node.place != old.place and not new.admin_key):
            raise BadInput(
                f"it removes {name} or changes its address, port or id; restart for that"
            )

    @cached_property
    def every_link(self) -> dict[Ends, Link]:
        """With the access lines."""
        return self.links | self.access

    def crossed(self, nodes: Iterable[str]) -> tuple[Ends, ...]:
        """The links and access lines of a path."""
        ends = (e for a, b in pairwise(nodes) for e in ((a, EVERYONE), (a, b), (EVERYONE, b)))
        return tuple(each for each in ends if each in self.every_link)

    def is_punched(self, link: Link) -> bool:
        """Whether it is a link of the file whose ends must find each other, having no address."""
        back = self.links.get((link.receiver, link.sender))
        return bool(back and link.encrypted and not (link.lines[0].far or back.lines[0].far))

    @cached_property
    def with_lines(self) -> set[str]:
        """The nodes that have a link whose lines the file lists."""
        return {link.sender for link in self.links.values() if link.lines[0].near}

    @cached_property
    def names(self) -> dict[int, str]:
        """Of the nodes, by id."""
        return {node.id: name for name, node in self.nodes.items()}

    def name_of(self, node_id: int) -> str:
        """For people. A node that this file lacks has only its id."""
        return self.names.get(node_id) or str(node_id)

    @cached_property
    def by_invitation(self) -> dict[bytes, Node]:
        return {node.invitation: node for node in self.nodes.values() if node.invitation}

    @property
    def keyed(self) -> list[str]:
        return [name for name, node in self.nodes.items() if node.public_key]
