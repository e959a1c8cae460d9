"""Two hosts, a and b: on loopback or, with root, in network namespaces or containers."""

import fcntl
import os
import secrets
import struct
import time
from collections import deque
from contextlib import ExitStack, contextmanager
from multiprocessing import Process
from random import Random
from select import select
from typing import NamedTuple

from tests.deploy.stack import base_images, inspect, run
from tests.rigs.hosts import free_port

TUNSETIFF, TUN_WITHOUT_HEADER = 0x400454CA, 0x1001


class Site(NamedTuple):
    address: str = "127.0.0.1"
    within: tuple = ()


LOOPBACK = {"a": Site(), "b": Site()}


def start_daemons(hosts, sites, capacity, **options):
    text = f'capacity = "{capacity}"\n[[links]]\nbetween = ["a", "b"]\n'
    for node, site in sites.items():
        text += f'[nodes.{node}]\naddress = "{site.address}:{hosts.ports[node]}"\n'
    hosts.file.write_text(text)
    for node, site in sites.items():
        hosts.daemon(node, "--metrics", free_port(), within=site.within, **options).says(
            "listening"
        )


def _namespace(stack):
    name = f"ofc-{secrets.token_hex(4)}"
    run("ip", "netns", "add", name)
    stack.callback(run, "ip", "netns", "delete", name)
    run("ip", "-n", name, "link", "set", "lo", "up")
    return name


def _raise(namespace, device, address):
    run("ip", "-n", namespace, "address", "add", f"{address}/24", "dev", device)
    run("ip", "-n", namespace, "link", "set", device, "up", "txqueuelen", 10_000)
    return Site(address, ("ip", "netns", "exec", namespace))


@contextmanager
def bottleneck(rate, buffer):
    """Between the hosts is a router, whose way out to b is a token bucket."""
    with ExitStack() as stack:
        router, sites = _namespace(stack), {}
        for subnet, node in enumerate("ab"):
            own = _namespace(stack)
            peer = "peer", "name", "wire", "netns", own
            run("ip", "-n", router, "link", "add", f"to-{node}", "type", "veth", *peer)
            within = _raise(router, f"to-{node}", f"10.9.{subnet}.1").within
            sites[node] = _raise(own, "wire", f"10.9.{subnet}.2")
            run("ip", "-n", own, "route", "add", "default", "via", f"10.9.{subnet}.1")
        run(*within, "sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward")
        bucket = "tbf", "rate", rate, "burst", "16kb", "latency", buffer
        run("tc", "-n", router, "qdisc", "add", "dev", "to-b", "root", *bucket)
        yield sites


@contextmanager
def long_line(delay, loss):
    """A process delays and drops packets in each direction, as not every kernel has netem."""
    with ExitStack() as stack:
        ends, sites = [], {}
        for number, node in enumerate("ab", 1):
            own = _namespace(stack)
            ends.append(os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK))
            stack.callback(os.close, ends[-1])
            fcntl.ioctl(
                ends[-1], TUNSETIFF, struct.pack("16sH22x", own.encode(), TUN_WITHOUT_HEADER)
            )
            run("ip", "link", "set", own, "netns", own)
            sites[node] = _raise(own, own, f"10.9.0.{number}")
        (line := Process(target=_carry, args=(*ends, delay, loss), daemon=True)).start()
        stack.callback(line.kill)
        yield sites


def _carry(one, other, delay, loss):
    flying, draw = deque(), Random(0).random
    while True:
        time.sleep(0.001)
        now = time.monotonic()
        for end in select([one, other], [], [], 0)[0]:
            try:
                while packet := os.read(end, 2048):
                    if draw() >= loss:
                        flying.append((now + delay, one + other - end, packet))
            except BlockingIOError:
                pass
        while flying and flying[0][0] <= now:
            os.write(*flying.popleft()[1:])


@contextmanager
def docker_bridge():
    """This machine's programs run in the network namespaces of two idle containers."""
    with base_images() as images, ExitStack() as stack:
        network = run("docker", "network", "create", "--internal", f"ofc-{secrets.token_hex(4)}")
        stack.callback(run, "docker", "network", "rm", network)
        sites = {}
        for node in "ab":
            image = images["OFC_BASE_IMAGE"]
            container = run("docker", "run", "-d", "--network", network, image, "sleep", 3600)
            stack.callback(run, "docker", "rm", "--force", container)
            facts = inspect(container)
            [attached] = facts["NetworkSettings"]["Networks"].values()
            sites[node] = Site(
                attached["IPAddress"], ("nsenter", "-n", "-t", facts["State"]["Pid"])
            )
        yield sites
