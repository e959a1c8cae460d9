"""The TCP listener, as strangers and as a neighbour meet it."""

import os
import select
import socket
import time
from collections import Counter
from contextlib import ExitStack, closing, suppress
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ofcd.streams import LIFE, MAX_BACKLOG, MAX_STRANGERS, Streams
from protocol.units import Stream
from protocol.wire.framing import Deframer, frame
from protocol.wire.sealed import PAIR, Sealed
from tests.rigs.hosts import free_port

DATAGRAM = Sealed.of(b"\x30" * 100)


@given(st.lists(st.sampled_from([25, 26, 524, PAIR]), max_size=8), st.integers(1, 1500))
def test_frames_are_whole_however_the_stream_is_cut(sizes, step):
    sent = [bytearray([0x30 + number]) * size for number, size in enumerate(sizes)]
    stream, deframer = b"".join(frame(Sealed.of(each)) for each in sent), Deframer()
    batches = [
        e for at in range(0, len(stream), step) for e in deframer.put(stream[at : at + step])
    ]
    assert [datagram for batch in batches for datagram in batch.datagrams()] == sent


@pytest.fixture
def hub():
    hub = SimpleNamespace(now=0.0, address=("127.0.0.1", free_port()))
    with closing(Streams(Counter(), lambda: hub.now)) as hub.streams, ExitStack() as stack:
        hub.streams.refresh(hub.address)

        def call(data=b"", host="127.0.0.1"):
            sock = stack.enter_context(socket.create_connection(hub.address, 5, (host, 0)))
            return sock.sendall(data) or sock

        hub.call = call
        yield hub


def read(streams):
    found = []
    while ready := select.select([*streams.readers], [], [], 0.02)[0]:
        found += [each for descriptor in ready for each in streams.receive(descriptor)]
    return found


def heard(sock):
    """None while the connection is open and silent."""
    with suppress(ConnectionResetError):
        return sock.recv(4096) if select.select([sock], [], [], 0)[0] else None
    return b""


def test_strangers_get_no_byte_and_few_places_and_a_neighbour_goes_on(hub):
    neighbour = hub.call(frame(DATAGRAM))
    [(_, peer)] = read(hub.streams)
    hub.streams.send(DATAGRAM, peer)
    newcomer = hub.call(host="127.0.0.2")
    talkers = hub.call(b"GET / HTTP/1.0\r\n\r\n"), hub.call(frame(DATAGRAM) * 100)
    read(hub.streams)
    assert [*map(heard, talkers)] == [b"", b""]
    silent = [hub.call() for _ in range(100)]
    read(hub.streams)
    assert Counter(map(heard, silent)) == {None: MAX_STRANGERS - 1, b"": 101 - MAX_STRANGERS}
    assert heard(newcomer) is None and heard(neighbour) == frame(DATAGRAM)
    hub.now += LIFE / 2
    hub.streams.send(DATAGRAM, peer)
    hub.now += LIFE / 2 + 0.1
    hub.streams.refresh(hub.address), time.sleep(0.02)
    assert {*map(heard, [newcomer, *silent])} == {b""} and len(hub.streams.readers) == 2


def test_a_peer_that_stops_reading_takes_bounded_memory_and_spoils_no_frame(hub):
    with socket.create_server(("127.0.0.1", 0)) as server:
        peer, batch = (
            (*server.getsockname(), Stream(1)),
            Sealed(bytearray(b"\x30" * 8 * PAIR), PAIR),
        )
        for _ in range(2000):
            hub.streams.send(batch, peer)
        [connection] = hub.streams.writers.values()
        assert len(connection.backlog) < MAX_BACKLOG + 9 * PAIR
        deframer, sizes = Deframer(), set()
        with server.accept()[0] as far:
            while select.select([far], [], [], 0.05)[0]:
                sizes |= {each.size for each in deframer.put(far.recv(1 << 16))}
                hub.streams.flush(connection)
        assert sizes == {PAIR} and not hub.streams.writers


def test_a_closed_port_leaves_no_descriptor_behind(hub):
    before, port = len(os.listdir("/dev/fd")), free_port()
    for _ in range(20):
        hub.streams.send(DATAGRAM, ("127.0.0.1", port, Stream(1))), read(hub.streams)
        hub.now += 0.3
        hub.streams.refresh(hub.address)
    assert len(os.listdir("/dev/fd")) == before
