"""The clients of this node: who holds which port, and the answers to their requests."""

import ipaddress
import zlib
from collections.abc import Callable
from contextlib import suppress
from random import Random

import msgspec

from ofcd.clients.grouping import Groups, Standing
from ofcd.clients.policer import Policer
from protocol.network.model import Node
from protocol.schemes.groups import Account
from protocol.units import Address, format_address
from protocol.wire.messages import (
    PAGE,
    PORT_HOLD,
    SERVICE_PORT,
    ClassHosts,
    ClientStatus,
    Directory,
    GatewayStatus,
    HostStatus,
    Message,
    Nodes,
    Status,
    Topic,
)
from protocol.wire.packet import Malformed
from protocol.wire.probe import Probe, Refused

MAX_CLIENTS, MAX_LISTED = 8192, 5000  # the second is of flows in one answer
_EPHEMERAL = range(32768, SERVICE_PORT)
_KEPT_DOCUMENTS = 16
# Forwarding waits while flows are checked for silence. So many at once, and then seconds for each.
_EXPIRY_FLOWS, _EXPIRY_REST = 2000, 0.0004
_STATUS_AGE = 0.05  # seconds for which one snapshot answers everyone
_MAX_HOSTS_SIZE = 1 << 17  # bytes

Hosts = dict[tuple[str, str, int], list[HostStatus]]  # by source, destination and class's tag


class Client:
    def __init__(
        self, address: Address, port: int, token: int, is_operator: bool, now: float
    ) -> None:
        self.address, self.port, self.token, self.heard = address, port, token, now
        self.policer = Policer(now)
        self.policed, self.next_expiry, self.report = 0, now, b""
        self.is_operator, self.standing = is_operator, Standing(address, is_operator)
        if is_operator:
            self.policer.allow_waking(now)

    def status(self) -> ClientStatus:
        address, policer = format_address(self.address), self.policer
        return ClientStatus(
            self.port, address, len(policer.flows), policer.allowed_pps, self.policed
        )


class Registry:
    def __init__(self, status: Callable[[float, int], Status], random: Random) -> None:
        self.by_address: dict[Address, Client] = {}
        self.by_port: dict[int, Client] = {}
        # The shell's: which account has a socket on loopback, and how to reload the file.
        self.account_of: Callable[[Address], int | None] = lambda address: None
        self.reload: Callable[[], object] = lambda: None
        self.nodes: Callable[[float, bool], Nodes]  # the router's; it may first ask them all
        self.groups = Groups({}, 1.0, {})
        self._status, self._random = status, random
        self._documents: dict[int, bytes] = {}  # by version, for readers who are part way through
        self._snapshot = float("-inf"), (0, 0), b""
        self._hosts, self._next_hosts = (float("-inf"), b"[]"), bytearray()

    def configure(
        self, node: Node, directory: Directory, operators: frozenset[int], reserve: bool
    ) -> None:
        """With `reserve`, only the `operators`' accounts may have `SERVICE_PORT`."""
        self._subnets, self._operators, self._reserve = node.clients, operators, reserve
        self.budget = node.max_weight * directory.rate_unit_pps if node.max_weight else None
        self._directory = msgspec.json.encode(directory)
        self._version = zlib.crc32(self._directory)
        for client in list(self.by_port.values()):
            squats = reserve and client.port == SERVICE_PORT and not client.is_operator
            if squats or not self.permits(client.address):
                self._detach(client)

    def account_for(self, client: Client, probe: Probe) -> Account | None:
        return client.standing.account_for(probe, self.groups, self.account_of)

    def gateway(self) -> GatewayStatus | None:
        if (client := self.by_port.get(SERVICE_PORT)) and client.is_operator:
            with suppress(msgspec.DecodeError, UnicodeError):  # it has none
                return msgspec.json.decode(client.report.rstrip(b"\0"), type=GatewayStatus)
        return None

    def hosts(self, now: float) -> Hosts:
        came, document = self._hosts
        with suppress(msgspec.DecodeError, UnicodeError):
            if now < came + PORT_HOLD:
                classes = msgspec.json.decode(document, type=list[ClassHosts])
                return {(each.source, each.destination, each.entry): each.hosts for each in classes}
        return {}

    def _on_hosts(self, page: Message, now: float) -> None:
        """A document that has lost a page is skipped, as the next comes within a second."""
        if not page.offset:
            self._next_hosts.clear()
        if page.offset == len(self._next_hosts) < page.total <= _MAX_HOSTS_SIZE:
            self._next_hosts += page.page
            if len(self._next_hosts) >= page.total:
                self._hosts = now, bytes(self._next_hosts[: page.total])

    def permits(self, address: Address) -> bool:
        if address[0].startswith("127.") or address[0] == "::1":
            return True
        return any(ipaddress.ip_address(address[0]) in subnet for subnet in self._subnets)

    def answer(self, request: Message, sender: Address, now: float) -> Message | None:
        client = self.by_address.get(sender)
        match request.topic:
            case Topic.ATTACH:
                try:
                    client = self._attach(request, sender, now)
                except Refused as refusal:
                    return Message(Topic.ATTACH, request.token, page=str(refusal).encode())
                client.heard, client.report = now, request.page
                return Message(Topic.ATTACH, request.token, client.port, self._version)
            case Topic.DETACH:
                if client and client.token == request.token:
                    self._detach(client)
                return None
            case Topic.RELOAD | Topic.HOSTS:
                if not (client and client.token == request.token and client.is_operator):
                    return None
                if request.topic == Topic.RELOAD:
                    self.reload()
                else:
                    self._on_hosts(request, now)
                return None
            case Topic.DIRECTORY:
                return self._page(request, self._directory)
            case Topic.STATUS | Topic.FLOWS | Topic.NODES:
                (taken, known, _), wanted = self._snapshot, (request.topic, request.port)
                if not request.offset and (now - taken > _STATUS_AGE or wanted != known):
                    self._snapshot = now, wanted, msgspec.json.encode(self._report(request, now))
                return self._page(request, self._snapshot[2])
        raise Malformed

    def _report(self, request: Message, now: float) -> Status | Nodes:
        if request.topic == Topic.NODES:
            return self.nodes(now, bool(request.port))
        return self._status(now, min(request.port, MAX_LISTED) * (request.topic == Topic.FLOWS))

    def _attach(self, request: Message, sender: Address, now: float) -> Client:
        if client := self.by_address.get(sender):
            if client.token == request.token:
                return client
            self._detach(client)  # a new program has its socket
        if holder := self.by_port.get(port := request.port):
            advice = "another `ofc up` runs this node" if holder.is_operator else "choose another"
            raise Refused(f"port {port} is in use by another client of this daemon; {advice}")
        if len(self.by_port) >= MAX_CLIENTS:
            raise Refused("the daemon is at its limit of clients")
        is_operator = port == SERVICE_PORT and self.account_of(sender) in self._operators
        if port == SERVICE_PORT and self._reserve and not is_operator:
            raise Refused(
                f"port {port} is kept for `ofc up`, run by root, by the daemon's account or by"
                " the network file's owner"
            )
        while not port or port in self.by_port:
            port = self._random.choice(_EPHEMERAL)
        client = Client(sender, port, request.token, is_operator, now)
        self.by_address[sender] = self.by_port[port] = client
        return client

    def _detach(self, client: Client) -> None:
        client.policer.close()
        del self.by_address[client.address], self.by_port[client.port]

    def _page(self, request: Message, newest: bytes) -> Message:
        version, offset = request.version, request.offset
        if not offset or version not in self._documents:
            version, offset = zlib.crc32(newest), 0
            self._documents[version] = newest
            if len(self._documents) > _KEPT_DOCUMENTS:
                del self._documents[next(iter(self._documents))]
        document = self._documents[version]
        page = document[offset : offset + PAGE]
        return Message(request.topic, request.token, 0, version, offset, len(document), page)

    def expire(self, now: float) -> None:
        flows = 0
        for client in list(self.by_port.values()):
            if now - client.heard > PORT_HOLD:
                self._detach(client)
            elif now >= client.next_expiry and flows < _EXPIRY_FLOWS:
                flows += len(client.policer.flows)
                client.policer.expire(now)
                client.next_expiry = now + _EXPIRY_REST * flows
