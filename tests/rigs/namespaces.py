"""Network namespaces with no route out, and emulated lines between them. They need root."""

import fcntl
import gc
import heapq
import itertools
import os
import secrets
import socket
import struct
import subprocess
import time
from contextlib import ExitStack, suppress
from multiprocessing import Pipe, Process
from select import select
from typing import NamedTuple

from tests.rigs.lines import FakeLine

TUNSETIFF, TUN_WITHOUT_HEADER = 0x400454CA, 0x1001
PROTOCOLS, ANY = {6: "tcp", 17: "udp"}, "0.0.0.0"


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
        ends = one, f"10.9.{number}.1", other, f"10.9.{number}.2"
        return self.slow_wire(*ends, f"line{number}", forward, back)

    def slow_wire(self, one, one_address, other, other_address, device, forward, back):
        """As `wire`, for IPv4."""
        ends = [self._tun(site, device) for site in (one, other)]
        _raise(one, device, one_address)
        _raise(other, device, other_address)
        ways = {(ends[0], ANY): ([0], ends[1]), (ends[1], ANY): ([1], ends[0])}
        return self._run({0: forward, 1: back}, ways)

    def internet(self, nodes, lines):
        """A site for each node. `lines` are by direction, with "a*" and "*a" for access lines."""
        sites = {node: self.add(f"10.9.0.{number}") for number, node in enumerate(nodes, 1)}
        ends = {node: self._tun(site, "wan") for node, site in sites.items()}
        ways = {}
        for a, b in itertools.permutations(nodes, 2):
            stages = [name for name in (f"{a}*", a + b, f"*{b}") if name in lines]
            ways[ends[a], sites[b].address] = stages, ends[b]
        for site in sites.values():
            _raise(site, "wan", site.address)
        return sites, self._run(lines, ways)

    def _run(self, lines, ways):
        running = RunningLines(lines, ways)
        self.callback(running.kill)
        return running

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


class RunningLines(Process):
    """Carries packets between TUN devices, as not every kernel has netem.

    For a device and a destination, `ways` has the names of the lines to cross and the far device.
    """

    def __init__(self, lines, ways):
        super().__init__(daemon=True)
        self._ways = {(end, socket.inet_aton(host)): way for (end, host), way in ways.items()}
        self._ends = [*{end for end, _ in ways}]
        self._lines, (self._orders, self._orders_end) = lines, Pipe()
        self.began = time.monotonic()
        self.start()

    @property
    def now(self):
        """On the lines' clock."""
        return time.monotonic() - self.began

    def records(self) -> dict[object, FakeLine]:
        """Copies of the lines, with what they have done. Of a pair, 0 is forward and 1 back."""
        self._orders.send(None)
        return self._orders.recv()

    def change(self, *names, **attributes):
        """Of the lines with those names, or else of all."""
        self._orders.send((names, attributes))

    def run(self):
        gc.disable()  # a line does not pause while its record is walked, or wait for the CPU
        with suppress(PermissionError):
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
        lines, orders, flying, order = self._lines, self._orders_end, [], itertools.count()
        ways = self._ways

        def carry(now, stages, far, packet):
            if due := lines[stages[0]](now, PROTOCOLS.get(packet[9]), len(packet)):
                heapq.heappush(flying, (due, next(order), stages[1:], far, packet))

        while True:
            time.sleep(0.0004)
            ready = select(
                [*self._ends, orders], [], [], max(flying[0][0] - self.now, 0) if flying else 1
            )
            now = self.now
            while flying and flying[0][0] <= now:
                due, _, stages, far, packet = heapq.heappop(flying)
                if stages:
                    carry(due, stages, far, packet)
                else:
                    with suppress(OSError):  # the device is down
                        os.write(far, packet)
            for end in ready[0]:
                if end is orders:
                    self._obey(orders)
                    continue
                with suppress(BlockingIOError):
                    for _ in range(1000):
                        packet = os.read(end, 2048)
                        way = ways.get((end, packet[16:20])) or ways.get((end, bytes(4)))
                        if way and packet[0] >> 4 == 4:
                            carry(now, *way, packet)

    def _obey(self, orders):
        if (order := orders.recv()) is None:
            orders.send(self._lines)
            return
        names, attributes = order
        for name in names or self._lines:
            vars(self._lines[name]).update(attributes)
