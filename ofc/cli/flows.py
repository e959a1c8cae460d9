"""What `ofc source` and `ofc sink` do once their flags are read."""

import gc
import json
import logging
import os
import socket
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import trio

from ofc.cli.report import COLUMNS, Reporter
from ofc.services import transfer, udp_tunnel
from ofc.services.inputs import CommandInput, FileInput
from ofc.services.outputs import Output
from ofc.services.tcp_tunnel import Tunnel
from ofc.session import Session, attach
from ofc.stream import Stream
from ofc.transport.flow import Flow, PeerTimeout
from protocol.errors import BadInput, OfcError, first_leaf
from protocol.io import resolver
from protocol.io.files import StatsFile, read_table
from protocol.io.writer import Writer
from protocol.schemes.preferences import Preferences
from protocol.units import Address, format_address
from protocol.wire.probe import Service

log = logging.getLogger("ofc")

Target = tuple[str, int]
Url = tuple[str, Address]
Work = Callable[[], Awaitable[object]]


@dataclass(frozen=True)
class Options:
    """The flags that both commands have."""

    daemon: str | None
    timeout: float
    as_json: bool
    stats: Path | None
    metrics: Address | None
    quiet: bool
    cued: bool  # by the lab, which waits to hear that the client is ready


def _report_writer(output: Output | None) -> Writer | None:
    """Reports and the log keep out of a stream that holds the data."""
    if output and output.goes_to(2) and not os.isatty(2):
        logging.disable()
        return None if output.goes_to(1) else Writer(1)
    if output and output.goes_to(1) and isinstance(sys.stderr, Writer):
        return sys.stderr
    return Writer(1, sys.stdout.encoding or "utf-8")


@asynccontextmanager
async def _client(
    options: Options, port: int = 0, output: Output | None = None
) -> AsyncIterator[tuple[Session, Reporter]]:
    async with AsyncExitStack() as stack:
        if options.stats and output and output.goes_to(options.stats):
            raise BadInput("--stats and --output name the same file")
        stats = StatsFile(options.stats, COLUMNS) if options.stats else None
        if stats:
            stack.callback(stats.close)
        reporter = Reporter(options.as_json, options.quiet, _report_writer(output), stats)
        if options.metrics:
            from protocol.io.metrics import serve_metrics

            await stack.enter_async_context(
                serve_metrics(options.metrics, reporter.metrics.collect)
            )
        stack.callback(reporter.finish)
        gc.freeze()
        async with attach(options.daemon, port, options.timeout) as session:
            session.on_flow = reporter.add
            if options.cued:
                reporter.write('{"event": "ready"}')
            async with trio.open_nursery() as nursery:
                nursery.start_soon(reporter.run, session)
                yield session, reporter
                nursery.cancel_scope.cancel()


async def _carry(session: Session, flow: Flow, work: Work) -> None:
    """Do the work until it ends or the flow fails. If the work fails, tell the peer why."""
    try:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(session.guard, flow)
            await work()
            nursery.cancel_scope.cancel()
    except* (OfcError, trio.BrokenResourceError) as group:
        error = flow.error or OfcError(str(first_leaf(group)))
        session.close(flow, str(error))
        raise error from None


async def _while_open(session: Session, flow: Flow, work: Work) -> None:
    async with trio.open_nursery() as nursery:
        nursery.start_soon(work)
        await session.until(flow)
        nursery.cancel_scope.cancel()


# Sources


async def send_test(
    options: Options, target: Target, preferences: Preferences, time: float
) -> None:
    async with _client(options) as (session, reporter):
        if options.cued:
            preferences = preferences.changed(await _next_cue() or {}, read_table)
        flow = await session.open(*target, Service.TEST, preferences)
        reporter.say(f"sending test traffic to {flow.peer}")
        try:
            with trio.move_on_after(time):
                await _carry(
                    session,
                    flow,
                    partial(_follow_cues, session, flow) if options.cued else trio.sleep_forever,
                )
        finally:
            session.close(flow)
    if flow.error:  # the closing probe found that the sink had gone
        raise flow.error


async def _next_cue() -> dict[str, object] | None:
    """The lab starts a source, changes it and stops it by lines on its standard input."""
    with open(0, "rb", buffering=0, closefd=False) as cues:
        await trio.lowlevel.wait_readable(0)
        line = cues.readline()
    return dict(json.loads(line)) if line else None


async def _follow_cues(session: Session, flow: Flow) -> None:
    assert flow.source
    controller = flow.source.controller
    while (words := await _next_cue()) is not None:
        controller.prefer(controller.preferences.changed(words, read_table), trio.current_time())
        session.wake(flow)


async def send_file(
    options: Options, target: Target, preferences: Preferences, name: str, command: list[str]
) -> None:
    try:
        source = CommandInput(command) if command else FileInput(name)
    except OfcError as error:
        with trio.move_on_after(1), suppress(OfcError):  # tell the sink, if one is waiting
            async with attach(options.daemon) as session:
                session.close(await session.open(*target, Service.FILE, preferences), str(error))
        raise
    with closing(source):
        async with _client(options) as (session, reporter):
            reporter.file = source
            if sys.stderr.isatty() and not (options.as_json or options.quiet):
                from ofc.cli.progress import Bar

                reporter.bar = Bar(source.size)
            flow = await session.open(*target, Service.FILE, preferences)
            stream = Stream(session, flow)
            await _carry(session, flow, partial(transfer.send, stream, source))
            with suppress(trio.BrokenResourceError):
                await stream.aclose()


async def send_tunnel(
    options: Options, target: Target, preferences: Preferences, url: Url, time: float
) -> None:
    scheme, address = url
    with ExitStack() as stack, trio.move_on_after(time):
        kind = socket.SOCK_STREAM if scheme == "tcp" else socket.SOCK_DGRAM
        sockets = list(
            map(stack.enter_context, await resolver.listen(address, kind, options.timeout))
        )
        for sock in sockets if scheme == "udp" else ():
            udp_tunnel.prepare(sock)
        async with _client(options) as (session, reporter):
            while True:
                flow = await session.open(*target, Service[scheme.upper()], preferences)
                reporter.say(f"carrying {scheme}://{format_address(address)} to {flow.peer}")
                work: Work = (
                    partial(Tunnel(Stream(session, flow)).run_source, sockets)
                    if scheme == "tcp"
                    else partial(udp_tunnel.run_source, session, flow, sockets)
                )
                try:
                    await _carry(session, flow, partial(_while_open, session, flow, work))
                except* (PeerTimeout, BadInput):
                    raise
                except* OfcError as group:
                    log.warning("opening the tunnel again: %s", first_leaf(group))
                finally:
                    session.close(flow)
                await trio.sleep(0.5)


# Sinks


async def receive_file(options: Options, port: int, name: str) -> None:
    with closing(Output(name)) as output:
        async with _client(options, port, output) as (session, reporter):
            reporter.file = output
            flows = session.listen(Service.FILE, once=True)
            reporter.say(f"waiting for a file on {session.endpoint.directory.node}:{port}")
            flow = await flows.receive()
            stream = Stream(session, flow)
            await _carry(session, flow, partial(transfer.receive, stream, output))
            await transfer.confirm(stream)


async def receive_flows(options: Options, port: int, url: Url | None, once: bool) -> None:
    relay = udp_tunnel.Relay(url[1]) if url and url[0] == "udp" else None

    async def serve(flow: Flow) -> None:
        work: Work = trio.sleep_forever
        if url and url[0] == "tcp":
            work = partial(Tunnel(Stream(session, flow)).run_sink, url[1])
        elif relay:
            work = partial(relay.run, session, flow)
        try:
            await _carry(session, flow, partial(_while_open, session, flow, work))
        except* OfcError:
            # A tunnel that its source has closed is no failure, and any other is in the summary.
            if once and flow.error:
                raise
            if options.quiet and flow.error:
                log.warning("%s", flow.error)

    async with _client(options, port) as (session, reporter), trio.open_nursery() as nursery:
        flows = session.listen(Service[url[0].upper()] if url else Service.TEST, once)
        reporter.say(f"listening on {session.endpoint.directory.node}:{port}")
        if relay:
            nursery.start_soon(relay.maintain)
        async with trio.open_nursery() as serving:
            async for flow in flows:
                serving.start_soon(serve, flow)
        nursery.cancel_scope.cancel()
