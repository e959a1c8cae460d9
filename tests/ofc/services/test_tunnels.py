"""A request reaches its target once, or never. The line has a round trip of 0.3 s."""

import math
import signal
import socket
import socketserver
import struct
import time
from types import SimpleNamespace

import pytest
import trio

from ofc.services import tunnels
from tests.ofcd.test_daemon import has_ipv6
from tests.rigs.fakenet import tunnel_text
from tests.rigs.hosts import free_port, server, wait_for

pytestmark = pytest.mark.slow

ROUND_TRIP = 0.3


@pytest.fixture
def bank(hosts):
    def take(self):
        bank.requests.append(self.request.recv(99))
        bank.on_request()
        self.request.sendall(b"paid")

    def pay(amount):
        sock = socket.create_connection(("127.0.0.1", entry), 15)
        sock.sendall(b"PAY %d" % amount)
        return sock

    def serves(amount):
        with pay(amount) as sock:
            try:
                return sock.recv(9) == b"paid"
            except ConnectionError:
                return False

    bank = SimpleNamespace(requests=[], on_request=lambda: None, pay=pay, serves=serves)
    with server(socketserver.ThreadingTCPServer, take) as target:
        tunnel = tunnel_text("t", entry := free_port(), target)
        hosts.network("ab", "4Mbit", f"delay = {ROUND_TRIP / 2}", flags=["--emulate"], end=tunnel)
        bank.nodes = {node: hosts.up(node) for node in "ab"}
        for node in bank.nodes.values():
            node.says("tunnel t is up")
        yield bank


def test_a_caller_that_resets_at_once(bank):
    for amount in range(3):
        with bank.pay(amount) as sock:
            time.sleep(0.02)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        time.sleep(2 * ROUND_TRIP)
    assert bank.serves(9)
    assert bank.requests == [b"PAY 0", b"PAY 1", b"PAY 2", b"PAY 9"]


def test_a_far_end_that_dies_before_it_has_answered(hosts, bank):
    def die():
        bank.on_request = lambda: None
        hosts.daemons["b"].kill(), bank.nodes["b"].kill()
        hosts.daemons["b"].wait(), hosts.up("b")

    time.sleep(3)  # so that it dozes, and no echo is on its way
    bank.on_request = die
    assert not bank.serves(100)
    wait_for(lambda: bank.serves(1))
    assert bank.requests.count(b"PAY 100") == 1


def test_a_caller_that_resets_at_once_after_a_restart_that_went_unnoticed(hosts, bank):
    time.sleep(3)
    bank.nodes["b"].kill()
    hosts.up("b").says("node b is running")
    time.sleep(2 * ROUND_TRIP)  # a call just after a restart cannot be told from one just before
    with bank.pay(100) as sock:
        time.sleep(0.02)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    assert bank.serves(1) and bank.requests == [b"PAY 1"]


def test_a_call_that_was_reset_in_an_outage_does_not_arrive_after_it(hosts, bank):
    time.sleep(3)
    bank.nodes["b"].send_signal(signal.SIGSTOP)  # or it would start another daemon
    hosts.daemons["b"].kill()
    assert not bank.serves(100)
    bank.nodes["b"].send_signal(signal.SIGCONT)
    wait_for(lambda: bank.serves(1))
    assert b"PAY 100" not in bank.requests


@pytest.mark.skipif(not has_ipv6(), reason="no IPv6")
def test_localhost_reaches_a_server_that_has_only_ipv6(hosts):
    port, entry = free_port(), free_port()
    text = "".join(tunnel_text(s, entry, port, scheme=s) for s in ("tcp", "udp"))
    hosts.write(end=text.replace(f"//:{port}", f"//localhost:{port}"))
    hosts.up("b"), hosts.up("a").says("tunnel tcp is up").says("tunnel udp is up")
    with (
        socket.create_server(("::1", port), family=socket.AF_INET6) as tcp,
        socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as udp,
        socket.socket(type=socket.SOCK_DGRAM) as sender,
        socket.create_connection(("127.0.0.1", entry)),
    ):
        udp.bind(("::1", port)), udp.settimeout(10), tcp.settimeout(10)
        for data in b"first", b"second":
            sender.sendto(data, ("127.0.0.1", entry))
        assert [udp.recv(9), udp.recv(9)] == [b"first", b"second"]
        tcp.accept()[0].close()


@pytest.mark.parametrize(
    ("answered", "slept", "is_sent_again"),
    [(-math.inf, 0, True), (math.inf, 0, False), (-math.inf, 20, False)],
)
async def test_the_far_ends_word_counts_only_on_a_clock_that_has_run(
    monkeypatch, answered, slept, is_sent_again
):
    call, asleep = tunnels._Call(None), tunnels._time_asleep()
    call.begin(SimpleNamespace(unseen_since=trio.current_time() - 1, answered=answered))
    monkeypatch.setattr(tunnels, "_time_asleep", lambda: asleep + slept)
    assert call.is_undelivered() == is_sent_again
