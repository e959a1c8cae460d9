"""UDP tunnels: names, addresses and descriptors."""

import os
import resource
import select
import signal
import socket
import socketserver
import time
from types import SimpleNamespace

import pytest
import trio

from ofc.services import udp_tunnel
from ofc.transport.datagrams import Datagrams
from tests.protocol.io.test_resolver import Resolver
from tests.rigs.fakenet import tunnel_text
from tests.rigs.hosts import free_port, freeze, server, wait_for


def echo(self):
    self.request[1].sendto(self.request[0], self.client_address)


def comes_back(address):
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.connect(address)  # so that an answer from any other address is not taken
        sock.send(b"?")
        return bool(select.select([sock], [], [], 1)[0]) and sock.recv(9) == b"?"


def test_a_wildcard_listener_answers_from_the_address_that_was_asked(hosts):
    hosts.network()
    with server(socketserver.UDPServer, echo) as target:
        hosts.ofc("b", "sink", 7, "--connect", f"udp://:{target}")
        listen = f"udp://0.0.0.0:{(entry := free_port())}"
        hosts.ofc("a", "source", "b:7", "--listen", listen).says("carrying")
        wait_for(lambda: comes_back(("127.0.0.2", entry)), 10)


def test_new_senders_get_through_when_descriptors_are_few(hosts):
    def few():
        resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))

    hosts.network("ab", "10Mbit")
    entries = free_port(), free_port()
    with server(socketserver.UDPServer, echo) as target:
        hosts.ofc("b", "sink", 7, "--connect", f"udp://:{target}", preexec_fn=few)
        for entry in entries:
            hosts.ofc("a", "source", "b:7", "--listen", f"udp://:{entry}").says("carrying")
        for entry in entries:
            wait_for(lambda entry=entry: comes_back(("127.0.0.1", entry)))
            assert sum(comes_back(("127.0.0.1", entry)) for _ in range(80)) > 75


class Flow:
    def __init__(self):
        self.payload = Datagrams(0, 0)


async def test_a_sink_waits_for_its_targets_name_follows_it_and_frees_sockets(
    autojump_clock, nursery
):
    trio.socket.set_custom_hostname_resolver(resolver := Resolver())
    port, flow = free_port(), Flow()
    relay = udp_tunnel.Relay(("target.test", port))
    nursery.start_soon(relay.maintain)
    nursery.start_soon(relay.run, SimpleNamespace(wake=id), flow)
    await trio.sleep(1)
    with socket.socket(type=socket.SOCK_DGRAM) as old, socket.socket(type=socket.SOCK_DGRAM) as new:
        for sock, host in (old, "127.0.0.2"), (new, "127.0.0.3"):
            sock.bind((host, port)), sock.settimeout(1)
        descriptors = len(os.listdir("/dev/fd"))
        flow.payload.deliver(1, b"stale")
        await trio.sleep(4)
        for number in range(udp_tunnel.MAX_HELD + 3):
            flow.payload.deliver(1, b"%d" % number)
        resolver.host = "127.0.0.2"
        await trio.sleep(2)
        assert (old.recv(9), flow.payload.dropped) == (b"0", 1 + 3)
        resolver.host = "127.0.0.3"
        await trio.sleep(30)
        flow.payload.deliver(1, b"moved")
        assert new.recv(9) == b"moved" and len(os.listdir("/dev/fd")) == descriptors + 1
        await trio.sleep(150)
        assert len(os.listdir("/dev/fd")) == descriptors


async def test_all_tunnels_of_a_program_share_its_descriptors(autojump_clock, nursery, monkeypatch):
    monkeypatch.setattr(udp_tunnel.resource, "getrlimit", lambda _: (30, 30))
    flows, descriptors = [Flow(), Flow()], len(os.listdir("/dev/fd"))
    with socket.socket(type=socket.SOCK_DGRAM) as target:
        target.bind(("127.0.0.1", 0))
        for flow in flows:
            nursery.start_soon((relay := udp_tunnel.Relay(target.getsockname())).maintain)
            nursery.start_soon(relay.run, SimpleNamespace(wake=id), flow)
        await trio.sleep(1)
        for channel in range(50):
            flows[channel % 2].payload.deliver(channel, b"")
        assert len(os.listdir("/dev/fd")) - descriptors == 1 + 20


@pytest.mark.slow
def test_what_waited_while_the_tunnel_was_down_is_not_delivered(hosts):
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", 0)), sock.settimeout(10)
        hosts.write(end=tunnel_text("u", entry := free_port(), sock.getsockname()[1], scheme="udp"))
        a = hosts.up("a").says("tunnel u is down")
        sock.sendto(b"stale", ("127.0.0.1", entry))
        time.sleep(3)
        hosts.up("b"), a.says("tunnel u is up")
        sock.sendto(b"fresh", ("127.0.0.1", entry))
        assert sock.recv(9) == b"fresh"

        freeze(a.child)
        sock.sendto(b"stale", ("127.0.0.1", entry))
        time.sleep(4)
        os.kill(a.child, signal.SIGCONT)
        deadline = time.monotonic() + 10
        while not select.select([sock], [], [], 0.5)[0] and time.monotonic() < deadline:
            sock.sendto(b"fresh", ("127.0.0.1", entry))
        assert sock.recv(9) == b"fresh"
