"""The library, against real daemons."""

import os
import signal
import sys
from functools import partial
from pathlib import Path

import pytest
import trio
import trio.testing
from pytest import approx

import ofc
from ofc.cli.report import Reporter
from ofc.services import transfer
from ofc.services.frames import Frame, frame
from ofc.services.outputs import Output
from ofc.session import attach
from ofc.transport import reliable
from ofc.transport.reliable import PAYLOAD
from protocol.io.metrics import serve_metrics
from protocol.schemes.preferences import Preferences
from protocol.wire.probe import Service
from tests.rigs.hosts import free_port, scrape, wait_for

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"


@pytest.mark.slow
async def test_it_is_a_half_closeable_stream(hosts, monkeypatch):
    monkeypatch.setattr(reliable, "WINDOW", 256)
    hosts.network("ab", "100Mbit")
    async with attach(hosts.address("a")) as near, attach(hosts.address("b"), 7) as far:
        accepted = far.listen(Service.STREAM)

        async def pair():
            opened = await near.open("b", 7, Service.STREAM, Preferences())
            return ofc.Stream(near, opened), ofc.Stream(far, await accepted.receive())

        async def clogged():
            ends = await pair()
            for end in ends:
                with trio.move_on_after(0.5) as blocked:
                    for _ in range(100):
                        await end.send_all(bytes(20_000))
                assert blocked.cancelled_caught
            return ends

        await trio.testing.check_half_closeable_stream(pair, clogged)


async def test_a_stream_takes_a_new_utility_while_running(hosts, nursery):
    async def discard(stream):
        async for data in stream:
            received.append(len(data))

    async def send_until(stream, rate_pps):
        """The stream shows that share, and a second's data arrives at it."""
        with trio.fail_after(30):
            while [stream.rate_pps, sum(received) / PAYLOAD] != approx([rate_pps] * 2, rel=0.1):
                received.clear()
                with trio.move_on_after(1):
                    while True:
                        await stream.send_all(bytes(5000))

    received = []
    hosts.network("ab", "1000pps")
    hosts.ofc("b", "sink", 8), hosts.ofc("a", "source", "b:8")
    await nursery.start(partial(ofc.serve, discard, 7, daemon=hosts.address("b")))
    async with ofc.connect("b:7", daemon=hosts.address("a")) as stream:
        await send_until(stream, 500)
        stream.set_utility(weight=3)
        await send_until(stream, 750)
        assert stream.price == approx(3 / 375, rel=0.15)
        with pytest.raises(ofc.BadInput, match="use rule fair"):
            stream.set_utility("linear")


async def test_errors_come_out_plain_and_the_peer_does_not_see_a_clean_end(hosts, nursery):
    outcomes, outcome = trio.open_memory_channel(1)

    async def read(stream):
        with pytest.raises(trio.BrokenResourceError) as caught:
            async for _ in stream:
                pass
        await outcomes.send(str(caught.value))

    hosts.network()
    await nursery.start(partial(ofc.serve, read, 7, daemon=hosts.address("b")))
    with pytest.raises(KeyError):
        async with ofc.connect("b:7", daemon=hosts.address("a")) as stream:
            await stream.send_all(b"half")
            raise KeyError
    assert "cut off" in await outcome.receive()
    with pytest.raises(ofc.OfcError, match=r"no sink on port 8 .* `ofc\.serve`"):
        async with ofc.connect("b:8", daemon=hosts.address("a"), timeout="1s"):
            pass
    with pytest.raises(ofc.BadInput, match="timeout: 'soon'"):
        await ofc.serve(read, 8, timeout="soon")


async def test_leaving_a_stream_whose_peer_has_died_says_that_data_was_lost(hosts):
    hosts.network()
    env = os.environ | {"OFC_DAEMON": hosts.address("b")}
    peer = hosts.start(sys.executable, EXAMPLES / "viewer.py", 7, env=env)
    wait_for(lambda: hosts.status("b")["clients"])
    with pytest.raises(trio.BrokenResourceError, match="no answer"):
        async with ofc.connect("b:7", daemon=hosts.address("a"), timeout=3) as stream:
            peer.kill(), peer.wait()
            await stream.send_all(b"important")
            await trio.sleep(4)


async def test_leaving_a_stream_whose_peer_left_early_says_that_data_was_lost(hosts, nursery):
    hosts.network("ab", "100pps")
    await nursery.start(
        partial(ofc.serve, lambda stream: stream.receive_some(), 7, daemon=hosts.address("b"))
    )
    with pytest.raises(trio.BrokenResourceError, match="has closed"):
        async with ofc.connect("b:7", daemon=hosts.address("a")) as stream:
            with trio.move_on_after(0.01):
                await stream.send_all(bytes(1_000_000))
            assert await stream.receive_some() == b""


@pytest.mark.parametrize("wait", [None, 0, 0.001, 0.5])
async def test_bytes_sent_after_the_peer_has_closed_are_an_error(hosts, nursery, wait):
    hosts.network()
    await nursery.start(partial(ofc.serve, lambda _: trio.sleep(0), 7, daemon=hosts.address("b")))
    with pytest.raises(trio.BrokenResourceError, match="has closed"):
        async with ofc.connect("b:7", daemon=hosts.address("a"), timeout=None) as stream:
            if wait is not None:
                assert await stream.receive_some() == b""
                await trio.sleep(wait)
            await stream.send_all(b"important")


async def test_a_request_that_the_peer_read_before_it_closed_is_no_error(hosts, nursery):
    async def answer(stream):
        await stream.send_all(await stream.receive_some())

    hosts.network()
    await nursery.start(partial(ofc.serve, answer, 7, daemon=hosts.address("b")))
    for wait in 0, 0.02, 0.3:
        async with ofc.connect("b:7", daemon=hosts.address("a")) as stream:
            await stream.send_all(b"request")
            assert await stream.receive_some() == b"request"
            await trio.sleep(wait)


async def test_errors_that_are_grouped_with_ours_come_out_too(hosts, nursery):
    hosts.network()
    await nursery.start(
        partial(ofc.serve, lambda _: trio.sleep_forever(), 7, daemon=hosts.address("b"))
    )
    with pytest.RaisesGroup(ofc.OfcError, KeyError):
        async with ofc.connect("b:7", daemon=hosts.address("a")):
            raise ExceptionGroup("both", [ofc.OfcError(), KeyError()])


def test_the_documented_example(hosts):
    hosts.network("ab", "4Mbit")
    viewer, sender = (
        hosts.start(
            sys.executable,
            EXAMPLES / name,
            word,
            env=os.environ | {"OFC_DAEMON": hosts.address(node)},
        )
        for name, word, node in [("viewer.py", 7, "b"), ("video.py", "b:7", "a")]
    )
    assert "720p" in sender.finish().out
    viewer.says("bytes from a:").send_signal(signal.SIGINT)
    assert viewer.finish().err == ""


async def test_data_that_does_not_match_its_digest_is_not_kept(tmp_path):
    near, far = trio.testing.memory_stream_pair()
    await near.send_all(frame(Frame.DATA, data=b"damaged") + frame(Frame.DIGEST, data=bytes(32)))
    await near.send_eof()
    output = Output(str(tmp_path / "file"))
    with pytest.raises(ofc.OfcError, match="digest"):
        await transfer.receive(far, output)
    output.close()
    assert not list(tmp_path.iterdir())


async def test_scrapes_succeed_while_flows_come_and_go_and_series_do_not_pile_up(hosts, nursery):
    hosts.network("ab", "1Gbit", 'interval = "50ms"')
    port, reporter = free_port(), Reporter(True, False, None, None)
    async with attach(hosts.address("b"), 7) as sink, trio.open_nursery() as reporting:
        sink.on_flow = reporter.add
        sink.listen(Service.TEST)
        reporting.start_soon(reporter.run, sink)
        async with serve_metrics(("127.0.0.1", port), reporter.metrics.collect):
            for _ in range(40):
                async with attach(hosts.address("a")) as source:
                    for _ in range(25):
                        source.close(await source.open("b", 7, Service.TEST, Preferences()))
                samples = await trio.to_thread.run_sync(scrape, port)
        reporting.cancel_scope.cancel()
    assert {key[1] for key in samples if key[0].startswith("ofc_")} == {"a>b:7"}
