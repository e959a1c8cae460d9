"""How much of one connection a TCP tunnel may have on its way."""

import socket
import socketserver
import threading
from random import Random

import pytest
import trio

from ofc.services.tcp_tunnel import _Channel
from tests.rigs.hosts import server

MIB = 1 << 20


async def read(channel, bytes_per_second, seconds):
    """Returns the credit that the sender has gained, beyond what was read."""
    gained = 0
    for _ in range(int(bytes_per_second * seconds / 65536)):
        await trio.sleep(65536 / bytes_per_second)
        gained += channel.grant(65536) - 65536
    return gained


@pytest.mark.parametrize(("rate", "window"), [(MIB, MIB), (10 * MIB, 2.5 * MIB), (1e8, 4 * MIB)])
async def test_the_credit_follows_the_reader_up_and_down(autojump_clock, rate, window):
    credit = MIB + await read(channel := _Channel(True), rate, 2)
    assert 0.75 * window <= credit <= 1.001 * window
    assert 0.75 * MIB <= credit + await read(channel, MIB, 10) <= MIB


@pytest.mark.slow
def test_a_fast_connection_whose_reader_stops_holds_up_no_other(hosts):
    data, ended = Random(0).randbytes(30 * MIB), threading.Event()

    def take(self):
        received = self.request.makefile("rb").read(len(data))
        self.request.sendall(b"whole" if received == data else b"wrong")
        ended.wait(60)

    hosts.network("ab bc", "1Gbit")
    with server(socketserver.ThreadingTCPServer, take) as target:
        entry, _ = hosts.tunnel("tcp", target)
        socks = [socket.create_connection(("127.0.0.1", entry), 30) for _ in range(2)]
        for sock in socks:
            sock.sendall(data)
            assert sock.recv(5) == b"whole"
            sock.settimeout(1)
            with pytest.raises(TimeoutError):
                sock.sendall(data * 3)
        ended.set(), [sock.close() for sock in socks]
