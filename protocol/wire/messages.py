"""What a client and its own daemon say to each other.

A client attaches to a port and repeats that request to keep it. It can then fetch two JSON
documents, a page for each request: the directory of nodes, and the daemon's status.
`ofc up` also sends one the other way: its gateway's busiest hosts.
"""

from enum import IntEnum
from typing import Annotated, NamedTuple

import construct as c
import msgspec

from protocol.units import MAX_RATE_PPS
from protocol.wire import packet
from protocol.wire.packet import BODY_AT, Envelope, Kind

KEEPALIVE = 0.5  # seconds between a client's attach requests
PORT_HOLD = 2.5  # seconds that a silent client keeps its port
PAGE = 460
SERVICE_PORT = 65535  # that of `ofc up`, which the daemon keeps for it if the file gives it work

MESSAGE = c.Struct(
    "topic" / c.Int8ub,
    "token" / c.Int32ub,
    "port" / c.Int16ub,
    "version" / c.Int32ub,
    "offset" / c.Int32ub,
    "total" / c.Int32ub,
    "page" / c.Bytes(PAGE),
)
_MESSAGE = packet.layout(MESSAGE)


class Topic(IntEnum):
    ATTACH = 0
    DETACH = 1
    DIRECTORY = 2
    STATUS = 3
    RELOAD = 4
    FLOWS = 5
    NODES = 6
    HOSTS = 7


class Message(NamedTuple):
    """A request, or its reply. An attach reply with port 0 is a refusal, and its page says why."""

    topic: int
    token: int
    port: int = 0
    version: int = 0
    offset: int = 0
    total: int = 0
    page: bytes = b""

    @classmethod
    def read(cls, data: bytearray) -> "Message":
        return cls._make(_MESSAGE.unpack_from(data, BODY_AT))

    def build(self, kind: Kind) -> bytearray:
        return packet.build(kind, Envelope(), _MESSAGE.pack(*self))


class Directory(msgspec.Struct, frozen=True):
    node: str
    interval: Annotated[float, msgspec.Meta(ge=0.005, le=60)]
    rate_unit_pps: Annotated[float, msgspec.Meta(ge=1e-3, le=MAX_RATE_PPS)]
    ids: dict[str, Annotated[int, msgspec.Meta(ge=1, le=0xFFFF)]]
    unreachable: list[str]
    groups: list[str] = []
    identity: str = ""  # tells its node from one of that name in another network
    routes: str = "cost"
    takes_hosts: bool = False  # an earlier daemon would count that topic as malformed

    def name_of(self, node_id: int) -> str:
        return next((name for name, known in self.ids.items() if known == node_id), str(node_id))


class LineStatus(msgspec.Struct, frozen=True):
    """One line of a bond, named after its link and its place in the file, as in `a>b/2`."""

    link: str
    up: bool
    standby: bool  # and not needed now
    address: str | None
    rate_pps: float
    capacity_pps: float
    packets: int
    line_delay_seconds: float
    round_trip_seconds: float
    loss: float
    mode: str = ""  # of its estimator, or "stalled"; empty if it is not being measured
    lower_bound_pps: float | None = None  # as in `UseStatus`


class LinkStatus(msgspec.Struct, frozen=True):
    link: str
    up: bool
    law: str
    price: float
    rate_pps: float
    capacity_pps: float
    queue_delay_seconds: float
    flows: int
    packets: int
    dropped: int
    # A daemon of the first release leaves these out.
    stated_capacity_pps: float | None = None
    measuring: str = "off"
    line_delay_seconds: float = 0.0
    round_trip_seconds: float = 0.0
    loss: float = 0.0
    encrypted: bool = False
    address: str | None = None
    lines: list[LineStatus] = []  # of a bond
    mode: str = ""  # of its quickest line
    loss_after_repair: float | None = None  # `loss` is before
    repair_pps: float = 0.0  # repairs and copies, which `capacity_pps` leaves out
    repair_packets: int = 0
    unrepaired_packets: int = 0
    direct: bool = False  # the two nodes have made it themselves
    transport: str = "udp"


class UseStatus(msgspec.Struct, frozen=True):
    """What takes up a link to or from this node, part by part."""

    link: str
    capacity_pps: float | None  # before repair takes its part; None if no flow has told it
    lower_bound_pps: float | None  # the most that it has carried, until it has been full
    price: float
    flows: int
    data_pps: float  # of all those flows
    protocol_pps: float  # probes, echoes, acks, hellos and the like
    repair_pps: float

    @property
    def total_pps(self) -> float:
        return self.data_pps + self.protocol_pps + self.repair_pps


class AccessStatus(msgspec.Struct, frozen=True):
    """One direction of an access line: `a>*` is a's uplink, and `*>a` its downlink."""

    link: str
    end: str  # the address or `%DEVICE` at which it is; empty if the routes choose
    lines: list[str]  # that cross it, named from this node
    price: float
    rate_pps: float
    capacity_pps: float | None  # None until it has been found full
    stated_capacity_pps: float | None
    queue_delay_seconds: float  # in this daemon
    line_delay_seconds: float
    flows: int
    packets: int
    mode: str
    lower_bound_pps: float | None = None  # as in `UseStatus`


class ClientStatus(msgspec.Struct, frozen=True):
    port: int
    address: str
    flows: int
    allowed_pps: float
    policed: int


class PathStatus(msgspec.Struct, frozen=True):
    nodes: list[str]
    rate_pps: float
    price: float


_Fraction = Annotated[float, msgspec.Meta(ge=0, le=1)]  # of the bytes of a class's IP packets


class ConnectionStatus(msgspec.Struct, frozen=True):
    protocol: str
    port: int | None
    far_address: str
    far_port: int | None
    fraction: _Fraction
    rate_pps: float = 0.0  # that fraction of the flow's, which the daemon fills in


class HostStatus(msgspec.Struct, frozen=True):
    address: str
    fraction: _Fraction
    connections: list[ConnectionStatus]  # its busiest
    rate_pps: float = 0.0


class ClassHosts(msgspec.Struct, frozen=True):
    """The busiest hosts of one class between two nodes. `ofc up` sends a list of them."""

    source: str
    destination: str
    entry: int  # the class's tag
    hosts: list[HostStatus]


class FlowStatus(msgspec.Struct, frozen=True):
    """A flow on one of the node's links. A tunnel that is idle has no link."""

    link: str
    name: str
    source: str
    destination: str
    group: str = ""
    weight: float | None = None
    rate_pps: float = 0.0
    share_pps: float = 0.0
    limit: str = "demand"  # or "maximum", "group", or the name of a link or access line
    paths: list[PathStatus] = []  # at its source, if it has a choice; the row is that of the first
    hosts: list[HostStatus] = []  # the busiest of a class, at either of its ends


class GroupStatus(msgspec.Struct, frozen=True):
    """Its rate and flows are those from this node, with its children's."""

    name: str
    parent: str | None
    weight: float
    max_rate_pps: float | None
    rate_pps: float
    flows: int


class GatewayStatus(msgspec.Struct, frozen=True):
    """Totals of IP packets. `ofc up` sends them as the page of its attach requests."""

    dropped: dict[Annotated[str, msgspec.Meta(pattern="^[a-z_]+\\Z")], int]  # by reason
    marked: int


class ReachStatus(msgspec.Struct, frozen=True):
    node: str
    reached: str  # here, link, "link over TCP", direct, "via NODE" or no
    why: str  # not directly, or not over UDP


class NodeStatus(msgspec.Struct, frozen=True):
    name: str
    address: str | None
    ip: list[str]
    release: str | None  # None if it has not answered
    version: int | None  # of its signed file; 0 if it has none
    state: str  # current, lags, forked, edited, unsigned, invited, unreachable or silent
    reached: str  # this and the next are as in `ReachStatus`
    why: str
    note: str


class Nodes(msgspec.Struct, frozen=True):
    node: str
    version: int  # the newest that this node knows of
    nodes: list[NodeStatus]


class Status(msgspec.Struct, frozen=True):
    node: str
    links: list[LinkStatus]
    clients: list[ClientStatus]
    dropped: dict[str, int]
    flows: list[FlowStatus] = []  # those with names
    groups: list[GroupStatus] = []
    gateway: GatewayStatus | None = None
    access: list[AccessStatus] = []
    reach: list[ReachStatus] = []  # of the nodes that NATs or firewalls may be in the way of
    use: list[UseStatus] = []
    inbound: list[FlowStatus] = []  # on the links to this node; only where all flows are listed
