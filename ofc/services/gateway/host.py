"""The host's addresses and routes, by netlink: reading them, and keeping the gateway's true."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from ipaddress import ip_address, ip_interface, ip_network
from typing import Any

from pyroute2 import IPRoute, NetlinkError

from ofc.services.gateway.routes import HostRoute, Plan, Reach, Surroundings, plan
from ofc.services.gateway.table import Route, read_routes
from protocol.io.kernel import FORWARDING, IPV6_IS_OFF, is_ipv6_off, setting
from protocol.network.addressing import Interface, Subnet
from protocol.network.model import Network, Node

MTU, LEAST_MTU, KERNEL_QUEUE = 1500, 1280, 2000  # bytes, IPv6's least, and packets
_UP, _POINT_TO_POINT, _NO_PREFIX_ROUTE = 0x1, 0x10, 0x200


def _interface(message: Any) -> Interface:
    return ip_interface((message.get("address"), message["prefixlen"]))


def _host_route(route: Route, links: dict[int, Any]) -> HostRoute:
    link, reach = links.get(route.device), Reach.ROUTED
    if not route.is_unicast:
        link, reach = None, Reach.NONE
    elif (
        link
        and route.subnet.prefixlen
        and not (route.has_gateway or link["flags"] & _POINT_TO_POINT)
    ):
        reach = Reach.DIRECT
    device = link.get("ifname") if link else "a route of its own"
    return HostRoute(route.subnet, device, reach, route.metric)


class HostRoutes:
    def __init__(self, device: str, index: int) -> None:
        self._device, self._index = device, index
        self._plan, self._is_new = Plan(), True

    @property
    def ips(self) -> set[Interface]:
        return self._plan.ips

    def configure(self, network: Network, name: str) -> tuple[Surroundings, list[str]]:
        """Bring the device to what the file says. It blocks, and also returns its warnings."""
        try:
            with IPRoute() as netlink:
                return self._configure(netlink, network, name)
        except NetlinkError as error:
            raise OSError(error.code, os.strerror(error.code)) from None

    def _configure(
        self, netlink: Any, network: Network, name: str
    ) -> tuple[Surroundings, list[str]]:
        links, index = {link["index"]: link for link in netlink.get_links()}, self._index
        if self._is_new or (index in links and links[index].get("mtu") < LEAST_MTU):
            netlink.link("set", index=index, mtu=MTU, txqlen=KERNEL_QUEUE)
        if index not in links or not links[index]["flags"] & _UP:
            netlink.link("set", index=index, state="up")
        addresses, routes = list(netlink.get_addr()), list(read_routes())
        host = self._surroundings(links, addresses, routes)
        new = plan(network, name, host.routes, host.addresses)
        ips = {_interface(each) for each in addresses if each["index"] == index}
        faults = self._change(
            netlink, new, ips, {(r.subnet, r.metric) for r in routes if r.device == index}
        )
        self._plan, self._is_new = new, False
        return host, [*new.warnings, *faults, *_forwarding_faults(network.nodes[name])]

    def _surroundings(
        self, links: dict[int, Any], addresses: list[Any], routes: list[Route]
    ) -> Surroundings:
        names = {index: link.get("ifname") for index, link in links.items()}
        # Of two gateways on this host that want one subnet, the earlier has it.
        gateways = {index for index in names if re.fullmatch(r"ofc\d+", names[index])}
        others = names.keys() - {self._index} - {n for n in gateways if n > self._index}
        addresses = [each for each in addresses if each["index"] in others]
        # A device that is down has no routes, but its addresses still show whose network it is.
        held = [
            HostRoute(_interface(a).network, names[a["index"]], Reach.DIRECT) for a in addresses
        ]
        held += [_host_route(r, links) for r in routes if not r.device or r.device in others]
        routers = [r for r in routes if r.lone_gateway and r.device in others]
        held += [
            HostRoute(ip_network(r.lone_gateway), names[r.device], Reach.ROUTER) for r in routers
        ]
        own = {ip_address(each.get("local") or each.get("address")) for each in addresses}
        return Surroundings(own, held)

    def _change(
        self, netlink: Any, new: Plan, ips: set[Interface], routes: set[tuple[Subnet, int]]
    ) -> list[str]:
        """From the `ips` and `routes` that the device has. Any that an operator gave it stay.

        An address that is deleted takes others and routes with it. That is a change too, so they
        are put back at once.
        """
        old, index, faults = self._plan, self._index, []
        for subnet, metric in routes & old.routes.items() - new.routes.items():
            with suppress(NetlinkError):
                netlink.route("del", dst=str(subnet), oif=index, priority=metric)
        for ip in ips & old.ips - new.ips:
            with suppress(NetlinkError):
                netlink.addr("del", index=index, **_place(ip))
        for ip in new.ips - ips:
            faults += self._add(
                netlink.addr, ip, index=index, IFA_FLAGS=_NO_PREFIX_ROUTE, **_place(ip)
            )
        sources: dict[Subnet, str] = {ip.network: str(ip.ip) for ip in new.ips if ip.version == 4}
        for subnet, metric in new.routes.items() - routes:
            source = {"prefsrc": sources[subnet]} if subnet in sources else {}
            faults += self._add(
                netlink.route, subnet, dst=str(subnet), oif=index, priority=metric, **source
            )
        return faults

    def _add(
        self, call: Callable[..., object], what: Interface | Subnet, **values: object
    ) -> list[str]:
        try:
            call("add", **values)
        except NetlinkError as error:
            if what.version == 6 and is_ipv6_off(self._device):
                return [f"the gateway carries only IPv4, as {IPV6_IS_OFF}"]
            return [f"cannot add {what} to {self._device}: {os.strerror(error.code)}"]
        return []


def _place(interface: Interface) -> dict[str, object]:
    return {"address": str(interface.ip), "prefixlen": interface.network.prefixlen}


def _forwarding_faults(node: Node) -> list[str]:
    """A node with `exit` or `via` turns it on by itself."""
    subnets = () if node.meets_internet else node.subnets
    names = sorted({FORWARDING[subnet.version] for subnet in subnets})
    off = [name for name in names if setting(*name.split(".")) == 0]
    return [f"`subnets` needs forwarding: sysctl -w {name}=1" for name in off]
