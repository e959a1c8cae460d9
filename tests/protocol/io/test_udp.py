import errno
import math
import select
import socket
import struct
import time
from collections import Counter
from contextlib import ExitStack, closing

import pytest

from protocol.io.udp import LINUX, BatchSocket
from protocol.wire import batch
from protocol.wire.sealed import Sealed

linux = pytest.mark.skipif(not LINUX, reason="needs Linux")


@pytest.fixture
def bind():
    with ExitStack() as stack:

        def make(host="127.0.0.1"):
            sock = stack.enter_context(closing(BatchSocket((host, 0), Counter())))
            sock.address = sock.socket.getsockname()[:2]
            return sock

        yield make


def numbered(packets):
    whole = bytearray(500 * packets)
    batch.number(whole, 0, 1)
    return whole


def drain(sock):
    received = []
    while select.select([sock.socket], [], [], 0.1)[0]:
        received += sock.receive()
    return received


def data_of(sock):
    return batch.join(part for part, _ in drain(sock))


class Faulty:
    """A socket whose sends fail when `fault` gives an error number."""

    def __init__(self, sock, fault):
        self._sock, self._fault, self.close, self.fileno = sock, fault, sock.close, sock.fileno

    def sendmsg(self, parts, ancillary, flags, peer):
        if number := self._fault(len(parts[0]) // 500, peer):
            raise OSError(number, "refused")
        return self._sock.sendmsg(parts, ancillary, flags, peer)


@pytest.mark.parametrize("offload", ["1", "0"])
@pytest.mark.parametrize("packets", [1, 64, 128, 129, 1000])
def test_a_batch_arrives_whole(bind, monkeypatch, packets, offload):
    monkeypatch.setenv("OFC_OFFLOAD", offload)
    sender, receiver, whole, got = bind(), bind(), numbered(packets), bytearray()
    # In parts only where the kernel's buffer could not hold it.
    part = 500 * (packets if receiver.buffer_bytes > 2000 * packets else 129)
    for at in range(0, len(whole), part):
        sender.send(whole[at : at + part], receiver.address)
        got += data_of(receiver)
    assert got == whole


@linux
@pytest.mark.parametrize("number", [errno.EIO, errno.EINVAL, errno.EMSGSIZE])
def test_when_offload_is_refused_the_batch_goes_singly(bind, caplog, number):
    sender, receiver = bind(), bind()
    sender.socket = Faulty(sender.socket, lambda packets, peer: packets > 1 and number)
    for _ in range(2):
        sender.send(numbered(100), receiver.address)
    assert data_of(receiver) == numbered(100) * 2
    assert len(caplog.records) == 1


@pytest.mark.parametrize("name", ["ECONNREFUSED", "ENOBUFS", "ENETUNREACH", "EPERM", "EAGAIN"])
def test_an_error_for_one_peer_is_counted_and_spares_the_others(bind, name):
    sender, good, bad = bind(), bind(), bind()
    sender.socket = Faulty(
        sender.socket, lambda _, peer: peer == bad.address and getattr(errno, name)
    )
    sender.send(numbered(3), bad.address)
    sender.send(numbered(3), good.address)
    assert (sender.drops["send_error"], data_of(good)) == (3, numbered(3))


@linux
def test_datagrams_of_the_wrong_size_are_counted(bind):
    sender, receiver = bind().socket, bind()
    for size in 0, 1, 499, 501, 1000:
        sender.sendto(bytes(size), receiver.address)
    sender.sendmsg(
        [bytes(500)], [(socket.IPPROTO_UDP, 103, struct.pack("H", 250))], 0, receiver.address
    )
    sender.sendto(numbered(1), receiver.address)
    assert (data_of(receiver), receiver.drops["malformed"]) == (numbered(1), 7)


@linux
def test_a_small_buffer_reports_its_size_and_the_kernels_drops(bind, monkeypatch):
    monkeypatch.setenv("OFC_SOCKET_BUFFER", "409600")
    monkeypatch.setenv("OFC_OFFLOAD", "0")
    sender, receiver = bind(), bind()
    sender.send(numbered(2000), receiver.address)
    arrived = batch.count(data_of(receiver))
    receiver.count_kernel_drops()
    assert receiver.buffer_bytes == 409600
    assert 0 < receiver.drops["kernel"] == 2000 - arrived


@linux
@pytest.mark.parametrize("ipv6", [True, False])
def test_a_wildcard_socket_answers_from_the_address_that_was_asked(bind, monkeypatch, ipv6):
    class WithoutIpv6(socket.socket):
        def __init__(self, family, kind):
            if family == socket.AF_INET6:
                raise OSError(errno.EAFNOSUPPORT, "no IPv6")
            super().__init__(family, kind)

    if not ipv6:
        monkeypatch.setattr(socket, "socket", WithoutIpv6)
    client, server = bind(), bind("::")
    asked = "127.0.0.9", server.address[1]
    client.send(numbered(2), asked)
    [(_, peer)] = drain(server)
    assert peer == client.address
    server.send(numbered(2), peer)
    assert drain(client) == [(numbered(2), asked)]


@linux
def test_one_peer_that_refuses_offload_leaves_it_on_for_the_others(bind, monkeypatch):
    sender, good, narrow, calls = bind(), bind(), bind(), []

    def fault(packets, peer):
        calls.append(packets)
        return peer == narrow.address and packets > 1 and errno.EMSGSIZE

    sender.socket = Faulty(sender.socket, fault)
    sender.send(numbered(3), narrow.address)
    calls.clear()
    sender.send(numbered(3), good.address), sender.send(numbered(3), narrow.address)
    assert calls == [3, 1, 1, 1]
    monkeypatch.setattr(time, "monotonic", lambda: math.inf)
    sender.send(numbered(3), narrow.address)
    assert calls[4] == 3


@linux
def test_a_wildcard_socket_tries_the_addresses_that_it_is_known_by(bind):
    sender, receiver = bind("::"), bind()
    sender.known_as([("127.0.0.5", 0), ("192.0.2.1", 0)])  # the second is not this host's
    for _ in range(60):
        sender.send(numbered(1), receiver.address)
    received = drain(receiver)
    assert {host for _, (host, _) in received} == {"127.0.0.1", "127.0.0.5"}
    assert sum(batch.count(part) for part, _ in received) == 60


@linux
@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
def test_lone_datagrams_in_bulk_keep_their_senders_and_their_order(bind, monkeypatch, host):
    monkeypatch.setenv("OFC_OFFLOAD", "0")
    try:
        one, other, receiver = bind(host), bind(host), bind("::")
    except OSError:
        pytest.skip("needs IPv6")
    target, sealed = (host, receiver.address[1]), bytearray(b"0" * 1024 * 9 + b"0" * 77)
    one.send(numbered(70), target)
    other.send(numbered(3), target)
    for size in 0, 0, 499, 499, 2000:
        other.socket.sendto(bytes(size), target)
    one.send(Sealed(sealed, 1024), target)
    one.send(numbered(9), target)
    assert drain(receiver) == [
        (numbered(70), one.address),
        (numbered(3), other.address),
        (Sealed(sealed[:-77], 1024), one.address),
        (Sealed(sealed[-77:], 77), one.address),
        (numbered(9), one.address),
    ]
    assert receiver.drops == {"malformed": 5}


@linux
def test_batches_of_senders_that_alternate_are_timed_however_late_they_are_read(bind, monkeypatch):
    monkeypatch.setattr("protocol.io.udp.LATE", 0.1)
    hub, *branches = bind(), bind(), bind()
    hub.waited()  # the kernel notes times only once it has been asked
    time.sleep(0.2)
    for branch in branches * 3:
        branch.send(numbered(1), hub.address)
    time.sleep(0.2)
    first, *rest = [hub.waited() for _ in hub.receive()]
    assert first is None and len(rest) == 5 and all(0.2 <= wait < 2 for wait in rest)
