"""The gateway's TUN device. It and its routes go when this process does, however that ends."""

import errno
import fcntl
import logging
import os
import struct
from collections.abc import Callable
from contextlib import suppress
from ipaddress import ip_interface, ip_network
from pathlib import Path

import trio
from pyroute2 import IPRoute, NetlinkError

from ofc.services.gateway import offload
from protocol.errors import OfcError
from protocol.io.environment import offload_allowed
from protocol.io.files import cause
from protocol.network.addressing import Interface, Subnet
from protocol.network.model import Network

log = logging.getLogger("ofc")

MTU, KERNEL_QUEUE, READS = 1500, 2000, 128  # bytes, packets, and packets at a time
_TUNSETIFF, _TUN_WITH_VIRTIO_HEADER, _REQUEST = 0x400454CA, 0x5001, struct.Struct("16sH22x")
_TUNSETOFFLOAD, _CHECKSUMS_AND_TCP = 0x400454D0, 7
_LARGEST_READ = offload.HEADER.size + 40 + 0xFFFF  # of IPv6
_FORWARDING = {4: "net.ipv4.ip_forward", 6: "net.ipv6.conf.all.forwarding"}


def _place(interface: Interface) -> dict[str, object]:
    return {"address": str(interface.ip), "prefixlen": interface.network.prefixlen}


class Device:
    def __init__(self) -> None:
        self._descriptor = -1
        self._ips, self._routes = set[Interface](), set[Subnet]()
        try:
            self._descriptor = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
            request = _REQUEST.pack(b"ofc%d", _TUN_WITH_VIRTIO_HEADER)
            name, _ = _REQUEST.unpack(fcntl.ioctl(self._descriptor, _TUNSETIFF, request))
        except OSError as error:
            self.close()
            raise OfcError(
                f"this node has `ip`, and its gateway needs CAP_NET_ADMIN and /dev/net/tun"
                f" ({cause(error)}); run it as root, or give it that capability"
            ) from None
        if offload_allowed():
            with suppress(OSError):  # then the kernel gives one finished packet at a time
                fcntl.ioctl(self._descriptor, _TUNSETOFFLOAD, _CHECKSUMS_AND_TCP)
        self.name: str = name.rstrip(b"\0").decode()

    def close(self) -> None:
        if self._descriptor >= 0:
            trio.lowlevel.notify_closing(self._descriptor)
            os.close(self._descriptor)
        self._descriptor = -1

    def configure(self, network: Network, name: str) -> None:
        """Bring its addresses and routes to what the file says. It blocks."""
        node, nodes = network.nodes[name], network.nodes.values()
        ips = set(node.ips)
        routes = {prefix for other in nodes if other is not node for prefix in other.prefixes}
        routes = {
            r for r in routes if not any(r[0] in i.network and r[-1] in i.network for i in ips)
        }
        with IPRoute() as netlink:
            [index] = netlink.link_lookup(ifname=self.name)
            netlink.link("set", index=index, mtu=MTU, txqlen=KERNEL_QUEUE, state="up")
            # Deleting comes first, since an address takes others and routes with it.
            for each in self._ips - ips:
                self._change(netlink.addr, "del", each, index=index, **_place(each))
            for route in self._routes - routes:
                self._change(netlink.route, "del", route, dst=str(route), oif=index)
            found = netlink.get_addr(index=index)
            for each in ips - {ip_interface((m.get("address"), m["prefixlen"])) for m in found}:
                self._change(netlink.addr, "add", each, index=index, **_place(each))
            found = [m for m in netlink.get_routes(oif=index) if m.get("dst")]
            for route in routes - {ip_network((m.get("dst"), m["dst_len"])) for m in found}:
                self._change(netlink.route, "add", route, dst=str(route), oif=index)
        self._ips, self._routes = ips, routes
        for version in {subnet.version for subnet in node.subnets}:
            with suppress(OSError):
                if Path("/proc/sys", *_FORWARDING[version].split(".")).read_text().strip() == "0":
                    log.warning("`subnets` needs forwarding: sysctl -w %s=1", _FORWARDING[version])

    def _change(
        self, call: Callable[..., object], verb: str, what: object, **values: object
    ) -> None:
        try:
            call(verb, **values)
        except NetlinkError as error:
            taken = error.code == errno.EEXIST
            reason = "this host has that already" if taken else os.strerror(error.code)
            if verb == "add":  # what cannot be deleted has gone by itself
                log.warning("cannot add %s to %s: %s", what, self.name, reason)

    async def wait(self) -> None:
        await trio.lowlevel.wait_readable(self._descriptor)

    def read(self) -> list[list[bytes]]:
        runs, packets = [], 0
        try:
            while packets < READS:
                runs.append(offload.split(os.read(self._descriptor, _LARGEST_READ)))
                packets += len(runs[-1])
        except BlockingIOError:
            pass
        except OSError as error:
            raise OfcError(f"cannot read {self.name}: {cause(error)}") from None
        return runs

    def write(self, packets: list[bytes]) -> None:
        for frame in offload.merge(packets):
            try:  # noqa: SIM105 (`suppress` costs more than the write)
                os.write(self._descriptor, frame)
            except OSError:  # the device is down, or the kernel refuses the packet
                pass
