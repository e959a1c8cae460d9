"""The gateway's TUN device. It and its routes go when this process does, however that ends."""

import fcntl
import os
import socket
import struct
from contextlib import suppress

import trio

from ofc.services.gateway import offload
from protocol.errors import OfcError
from protocol.io.environment import offload_allowed
from protocol.io.files import cause

READS = 128  # packets at a time
_TUNSETIFF, _TUN_WITH_VIRTIO_HEADER, _REQUEST = 0x400454CA, 0x5001, struct.Struct("16sH22x")
_TUNSETOFFLOAD, _CHECKSUMS_AND_TCP = 0x400454D0, 7
_LARGEST_READ = offload.HEADER.size + 40 + 0xFFFF  # of IPv6


class Device:
    def __init__(self) -> None:
        self._descriptor = -1
        try:
            self._descriptor = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
            request = _REQUEST.pack(b"ofc%d", _TUN_WITH_VIRTIO_HEADER)
            name, _ = _REQUEST.unpack(fcntl.ioctl(self._descriptor, _TUNSETIFF, request))
            self.name: str = name.rstrip(b"\0").decode()
            self.index = socket.if_nametoindex(self.name)
        except OSError as error:
            self.close()
            raise OfcError(
                f"this node has `ip`, and its gateway needs CAP_NET_ADMIN and /dev/net/tun"
                f" ({cause(error)}); run it as root, or give it the right to both"
            ) from None
        if offload_allowed():
            with suppress(OSError):  # then the kernel gives one finished packet at a time
                fcntl.ioctl(self._descriptor, _TUNSETOFFLOAD, _CHECKSUMS_AND_TCP)

    def close(self) -> None:
        if self._descriptor >= 0:
            trio.lowlevel.notify_closing(self._descriptor)
            os.close(self._descriptor)
        self._descriptor = -1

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
