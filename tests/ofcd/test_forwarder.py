"""The times that a daemon gives its router when it has been held up."""

import time
from collections import Counter
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest
from pytest import approx

from ofcd.forwarder import Forwarder
from protocol.io.udp import BatchSocket

NO_STREAMS = SimpleNamespace(readers={}, writers={})
HELD_UP = 0.2  # seconds


@pytest.fixture
def sockets():
    with ExitStack() as stack:
        yield [
            stack.enter_context(closing(BatchSocket(("127.0.0.1", 0), Counter()))) for _ in "abc"
        ]


async def test_a_late_read_has_the_true_time_or_none(sockets):
    own, *senders = sockets
    arrivals = []

    def receive(batch, sender, now, waited):
        time.sleep(HELD_UP)
        arrivals.append(None if (wait := waited()) is None else now - wait)

    machine = SimpleNamespace(receive=receive, poll=lambda now: [])
    forwarder = Forwarder(machine, SimpleNamespace(send=None, by_descriptor={}, streams=NO_STREAMS))
    own.waited()  # the kernel stamps datagrams once it has been asked
    time.sleep(HELD_UP)
    for sender in senders:
        sent = forwarder._clock()
        sender.send(bytearray(500), own.socket.getsockname())
        time.sleep(HELD_UP)
    forwarder._drain(own)
    assert arrivals == [None, approx(sent, abs=HELD_UP / 2)]


async def test_a_late_send_is_told_to_the_router():
    machine, told = SimpleNamespace(poll=lambda now: [(None, None)]), []
    sockets = SimpleNamespace(
        send=lambda batch, peer: time.sleep(HELD_UP), by_descriptor={}, streams=NO_STREAMS
    )
    forwarder = Forwarder(machine, sockets)
    forwarder.step()
    forwarder.on_late, began = told.append, forwarder._clock()
    forwarder.step()
    assert told == [approx(began, abs=HELD_UP / 2)]
