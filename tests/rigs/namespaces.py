"""Network namespaces with no route out, and emulated lines between them. They need root."""

import fcntl
import heapq
import itertools
import os
import secrets
import struct
import subprocess
import time
from contextlib import ExitStack, suppress
from multiprocessing import Pipe, Process
from select import select
from typing import NamedTuple

from tests.rigs.lines import FakeLine

TUNSETIFF, TUN_WITHOUT_HEADER = 0x400454CA, 0x1001
PROTOCOLS = {6: "tcp", 17: "udp"}


class Site(NamedTuple):
    """A host. `within` is the command that runs another there."""

    address: str = "127.0.0.1"
    within: tuple = ()

    def run(self, command):
        words = *self.within, "sh", "-ec", command
        done = subprocess.run(words, capture_output=True, text=True, timeout=60)
        assert done.returncode == 0, done.stderr
        return done.stdout


class Namespaces(ExitStack):
    def add(self, address="127.0.0.1"):
        name = f"ofc-{secrets.token_hex(4)}"
        Site().run(f"ip netns add {name}; ip -n {name} link set lo up")
        self.callback(Site().run, f"ip netns delete {name}")
        return Site(address, ("ip", "netns", "exec", name))

    def wire(self, one, one_address, other, other_address, device="wire"):
        """A veth pair, with the same name at both ends."""
        one.run(f"ip link add {device} type veth peer name {device} netns {other.within[-1]}")
        _raise(one, device, one_address)
        _raise(other, device, other_address)

    def line(self, one, other, forward, back, number=0):
        """Join two sites by a pair of `FakeLine`s. They become 10.9.NUMBER.1 and .2."""
        ends = [self._tun(site, f"line{number}") for site in (one, other)]
        _raise(one, f"line{number}", f"10.9.{number}.1")
        _raise(other, f"line{number}", f"10.9.{number}.2")
        line = RunningLine(dict(zip(ends, (forward, back), strict=True)))
        self.callback(line.kill)
        return line

    def pair(self, forward, back):
        sites = {"a": self.add("10.9.0.1"), "b": self.add("10.9.0.2")}
        return sites, self.line(*sites.values(), forward, back)

    def _tun(self, site, device):
        end, name = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK), secrets.token_hex(6)
        self.callback(os.close, end)
        fcntl.ioctl(end, TUNSETIFF, struct.pack("16sH22x", name.encode(), TUN_WITHOUT_HEADER))
        Site().run(f"ip link set {name} netns {site.within[-1]} name {device}")
        return end


def _raise(site, device, address):
    site.run(f"ip address add {address}/24 dev {device}; ip link set {device} up txqueuelen 10000")


class RunningLine(Process):
    """Carries packets between two TUN devices, as not every kernel has netem."""

    def __init__(self, lines):
        super().__init__(daemon=True)
        self._lines, (self._orders, self._orders_end) = lines, Pipe()
        self.began = time.monotonic()
        self.start()

    @property
    def now(self):
        """On the lines' clock."""
        return time.monotonic() - self.began

    def records(self) -> list[FakeLine]:
        """Copies of the two directions, with what they have done."""
        self._orders.send(None)
        return self._orders.recv()

    def change(self, **attributes):
        self._orders.send(attributes)

    def run(self):
        with suppress(PermissionError):  # a line does not wait for the CPU
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
        lines, orders, flying, order = self._lines, self._orders_end, [], itertools.count()
        ends = sum(lines)
        while True:
            time.sleep(0.0004)
            ready = select(
                [*lines, orders], [], [], max(flying[0][0] - self.now, 0) if flying else 1
            )
            now = self.now
            for end in ready[0]:
                if end is orders:
                    self._obey(orders)
                    continue
                with suppress(BlockingIOError):
                    for _ in range(1000):
                        packet = os.read(end, 2048)
                        if time_due := lines[end](now, PROTOCOLS.get(packet[9]), len(packet)):
                            heapq.heappush(flying, (time_due, next(order), ends - end, packet))
            while flying and flying[0][0] <= now:
                with suppress(OSError):  # the device is down
                    os.write(*heapq.heappop(flying)[2:])

    def _obey(self, orders):
        if (attributes := orders.recv()) is None:
            orders.send(list(self._lines.values()))
        for line in self._lines.values():
            vars(line).update(attributes or {})
