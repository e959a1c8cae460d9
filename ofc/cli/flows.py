"""What `ofc source` and `ofc sink` do once their flags are read."""

import gc
import json
import logging
import os
import sys
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import trio

from ofc.cli.report import COLUMNS, Reporter
from ofc.services import transfer
from ofc.services.inputs import CommandInput, FileInput
from ofc.services.outputs import Output
from ofc.services.stdio import Stdio
from ofc.services.tcp_tunnel import Tunnel
from ofc.services.tunnels import Exit, open_entrance
from ofc.session import Session, attach
from ofc.stream import Stream
from ofc.transport.flow import Flow, PeerTimeout
from protocol.errors import BadInput, OfcError, error_context, first_leaf
from protocol.io.files import StatsFile, read_table
from protocol.io.writer import Writer
from protocol.network.file import parse_node
from protocol.schemes.preferences import Preferences
from protocol.units import Address, format_address
from protocol.wire.label import NO_LABEL, Label
from protocol.wire.probe import Probe, Service

log = logging.getLogger("ofc")

Target = tuple[str, int]
Url = tuple[str, Address]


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
    label: Label = NO_LABEL  # a source's
    allow: tuple[str, ...] = ()  # a sink's


def _report_writer(output: Output | None) -> Writer | None:
    """Reports and the log keep out of a stream that holds the data."""
    if output and output.goes_to(2) and not os.isatty(2):
        logging.disable()
        return None if output.goes_to(1) else Writer(1)
    if output and output.goes_to(1) and isinstance(sys.stderr, Writer):
        return sys.stderr
    return Writer(1, sys.stdout.encoding or "utf-8")


def _allow_only(words: tuple[str, ...], session: Session) -> None:
    with error_context("--allow"):
        allowed = {parse_node(word, session.endpoint.directory.ids) for word in words}

    def screen(node: str, probe: Probe) -> str:
        return "" if node in allowed else f"this sink takes no flows from {node}"

    session.endpoint.screen = screen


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
            if options.allow:
                _allow_only(options.allow, session)
            if options.cued:
                reporter.write('{"event": "ready"}')
            async with trio.open_nursery() as nursery:
                nursery.start_soon(reporter.run, session)
                yield session, reporter
                nursery.cancel_scope.cancel()


# Sources


async def send_test(
    options: Options, target: Target, preferences: Preferences, time: float
) -> None:
    async with _client(options) as (session, reporter):
        if options.cued:
            preferences = preferences.changed(await _next_cue() or {}, read_table)
        flow = await session.open(*target, Service.TEST, preferences, options.label)
        reporter.say(f"sending test traffic to {flow.peer}")
        try:
            with trio.move_on_after(time):
                await session.carry(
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
            flow = await session.open(*target, Service.FILE, preferences, options.label)
            stream = Stream(session, flow)
            await session.carry(flow, partial(transfer.send, stream, source))
            with suppress(trio.BrokenResourceError):
                await stream.aclose()


async def send_tunnel(
    options: Options, target: Target, preferences: Preferences, url: Url, time: float
) -> None:
    scheme, address = url
    with trio.move_on_after(time):
        async with (
            open_entrance(scheme, address, options.timeout) as entrance,
            _client(options) as (session, reporter),
        ):
            while True:
                service = Service[scheme.upper()]
                flow = await session.open(*target, service, preferences, options.label)
                reporter.say(f"carrying {scheme}://{format_address(address)} to {flow.peer}")
                try:
                    await entrance.serve(session, flow)
                except* (PeerTimeout, BadInput):
                    raise
                except* OfcError as group:
                    log.warning("opening the tunnel again: %s", first_leaf(group))
                await trio.sleep(0.5)


async def send_stdio(options: Options, target: Target, preferences: Preferences) -> None:
    async with _client(replace(options, quiet=True), output=Output("-")) as (session, _):
        flow = await session.open(*target, Service.TCP, preferences, options.label)
        tunnel = Tunnel(session, flow)

        async def work() -> None:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(tunnel.run_source)
                if not await tunnel.carry(Stdio()):
                    raise OfcError(f"the connection beyond {flow.peer} was refused or reset")
                nursery.cancel_scope.cancel()

        await session.carry(flow, work)
        try:
            await tunnel.stream.aclose()
        except trio.BrokenResourceError as error:
            raise OfcError(str(error)) from None


# Sinks


async def receive_file(options: Options, port: int, name: str) -> None:
    with closing(Output(name)) as output:
        async with _client(options, port, output) as (session, reporter):
            reporter.file = output
            flows = session.listen(Service.FILE, once=True)
            reporter.say(f"waiting for a file on {session.endpoint.directory.node}:{port}")
            flow = await flows.receive()
            stream = Stream(session, flow)
            await session.carry(flow, partial(transfer.receive, stream, output))
            await transfer.confirm(stream)


async def receive_flows(options: Options, port: int, url: Url | None, once: bool) -> None:
    way_out = Exit(*url) if url else None

    async def serve(flow: Flow) -> None:
        try:
            await (way_out.serve(session, flow) if way_out else session.carry_while_open(flow))
        except* OfcError:
            # A tunnel that its source has closed is no failure, and any other is in the summary.
            if once and flow.error:
                raise
            if options.quiet and flow.error:
                log.warning("%s", flow.error)

    async with _client(options, port) as (session, reporter), trio.open_nursery() as nursery:
        flows = session.listen(Service[url[0].upper()] if url else Service.TEST, once)
        reporter.say(f"listening on {session.endpoint.directory.node}:{port}")
        if way_out:
            nursery.start_soon(way_out.maintain)
        async with trio.open_nursery() as serving:
            async for flow in flows:
                serving.start_soon(serve, flow)
        nursery.cancel_scope.cancel()
