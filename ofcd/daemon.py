"""The trio shell around the router: sockets, name look-ups, reloads, metrics and statistics."""

import logging
import os
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from random import Random, SystemRandom

import msgspec
import trio
from prometheus_client import Metric

from ofcd import metrics
from ofcd.accounts import account_of
from ofcd.addresses import own_hosts
from ofcd.diagnosis import diagnose
from ofcd.emulation import Emulation
from ofcd.forwarder import Forwarder
from ofcd.links.faults import Clue
from ofcd.page.server import Page
from ofcd.routing.router import Router
from ofcd.routing.tables import Settings
from ofcd.sockets import Sockets
from ofcd.steward.steward import Steward
from ofcd.streams import Streams
from ofcd.supervisor_pipe import SupervisorPipe
from protocol.errors import OfcError, first_leaf
from protocol.io import resolver
from protocol.io.files import StatsFile
from protocol.io.metrics import serve_metrics
from protocol.io.reloads import Reloads
from protocol.units import EVERY_HOST, Address, format_address
from protocol.wire.messages import LineStatus, LinkStatus, Status

log = logging.getLogger("ofc")


class Daemon:
    def __init__(
        self,
        load: Callable[..., Settings],
        path: Path,
        name: str,
        settings: Settings,
        supervisor: SupervisorPipe | None,
    ) -> None:
        """A `supervisor` answers `ofc reload` for its daemon."""
        self._supervisor = supervisor
        self._reloads = Reloads(path, settings.network.nodes[name], listen=not supervisor)
        self._load = load
        self._reloaded = trio.Event()
        self._path, self._name, self._settings = path, name, settings
        self._stats: StatsFile | None = None

    async def run(self, metrics_at: Address | None, stats: Path | None, emulate: bool) -> None:
        self._clock = trio.lowlevel.current_clock().current_time  # for the forwarder's thread too
        network, now = self._settings.network, self._clock()
        router = self._router = Router(
            self._settings, self._name, now, SystemRandom(), time.time_ns() // 1000
        )
        router.on_interval = self._report
        router.clients.account_of = account_of
        router.clients.reload = partial(os.kill, os.getpid(), signal.SIGHUP)
        with ExitStack() as stack:
            streams = Streams(router.drops, self._clock)
            self._sockets = Sockets(network.nodes[self._name], router.drops, streams)
            stack.callback(self._sockets.close)
            if stats:
                columns = [name for name in LinkStatus.__struct_fields__ if name != "lines"]
                self._stats = stack.enter_context(closing(StatsFile(stats, columns)))
            self._emulation = Emulation(router, Random()) if emulate else None
            self._forwarder = Forwarder(self._emulation or router, self._sockets)
            self._forwarder.on_late = router.on_late
            self._sockets.on_error = lambda peer, why: router.on_send_error(
                peer, why, self._clock()
            )
            self._steward = Steward(self._path, self._settings, router.membership, self._forwarder)
            self._follow_host()
            router.on_tick = partial(self._forwarder.call, self._follow_host)
            router.rendezvous.on_socket, router.rendezvous.own_hosts = router.on_tick, own_hosts
            async with trio.open_nursery() as nursery:
                await nursery.start(self._serve_metrics, metrics_at)
                log.info(
                    "node %s is listening on %s, with a receive buffer of %d KiB",
                    self._name,
                    format_address(self._sockets.address),
                    self._sockets.main.buffer_bytes // 1024,
                )
                nursery.start_soon(self._forwarder.run)
                nursery.start_soon(
                    self._reloads.serve, self._reload, partial(self._check, warn=False)
                )
                nursery.start_soon(self._steward.run)
                if self._supervisor:
                    nursery.start_soon(self._follow_supervisor, self._supervisor)
                while True:
                    async with trio.open_nursery() as followers:
                        self._follow_names(followers)
                        await self._reloaded.wait()
                        followers.cancel_scope.cancel()

    async def _serve_metrics(
        self, flag: Address | None, task_status: trio.TaskStatus[None]
    ) -> None:
        """An address in the file follows reloads, and the node runs on if it is taken."""
        page, said = Page(self._name, self._router, self._forwarder), ""

        def wanted() -> Address | None:
            return flag or self._settings.network.nodes[self._name].metrics

        own = self._settings.network.nodes[self._name].address
        while True:
            try:
                async with (
                    serve_metrics(
                        address := wanted(), self._collect, page.answer, own[:1] if own else ()
                    ),
                    trio.open_nursery() as nursery,
                ):
                    task_status.started()
                    task_status, said = trio.TASK_STATUS_IGNORED, ""
                    if address:
                        log.info("the live page is at http://%s/", format_address(address))
                        nursery.start_soon(page.sample)
                    while wanted() == address:
                        await self._reloaded.wait()
                    nursery.cancel_scope.cancel()
            except* OfcError as group:
                if flag:
                    raise
                task_status.started()
                task_status = trio.TASK_STATUS_IGNORED
                if said != (said := str(first_leaf(group))):
                    log.warning("no metrics for now: %s", said)
                await trio.sleep(resolver.RETRY)

    def _follow_host(self) -> None:
        """Its devices, addresses and routes come and go."""
        now, lines = self._clock(), self._router.lines()
        node, ends = self._settings.network.nodes[self._name], self._router.rendezvous.sockets
        if node.via:
            self._sockets.mark()
        nears = (line.remote.socket or line.settings.near for line in lines)
        self._sockets.refresh({*filter(None, nears), *ends})
        host = node.address[0] if node.address else EVERY_HOST
        self._sockets.streams.refresh((host, node.tcp_port) if node.tcp_port else None)
        self._sockets.choose_sources(lines, unanswered := {*self._router.unanswered(now)})
        for line in unanswered:
            if fault := diagnose(line, node.address):
                line.clues.note(Clue.HOST, fault, now)

    def _follow_names(self, nursery: trio.Nursery) -> None:
        for far in {line.settings.far for line in self._router.lines() if line.settings.far}:
            answers, moved = partial(self._router.is_up, far), partial(self._locate, far)
            nursery.start_soon(resolver.follow, far, answers, moved)
        if own := self._settings.network.nodes[self._name].address:
            nursery.start_soon(
                resolver.follow, own, self._router.all_up, self._sockets.main.known_as
            )

    def _locate(self, far: Address, addresses: list[Address]) -> None:
        self._forwarder.call(partial(self._router.locate, far, addresses))

    async def _follow_supervisor(self, pipe: SupervisorPipe) -> None:
        while text := await trio.to_thread.run_sync(pipe.read, abandon_on_cancel=True):
            pipe.answer(await self._reloads.attempt(partial(self._reload, text)))
        os.kill(os.getpid(), signal.SIGTERM)

    async def _check(self, text: str | None, **more: bool) -> Settings:
        vouched = text or self._reloads.checked  # a supervisor has checked what it sends
        load = partial(
            self._load, before=self._settings.network, text=text, vouched=vouched, **more
        )
        return await trio.to_thread.run_sync(load, abandon_on_cancel=True)

    async def _reload(self, text: str | None = None) -> list[str]:
        known, settings = self._settings.network, await self._check(text)
        warnings = await self._steward.on_reload(settings)
        self._settings = settings = settings.staying(known.nodes[self._name])
        await self._forwarder.ask(lambda: self._router.configure(settings, self._clock()))
        await self._forwarder.ask(self._follow_host)
        self._reloaded.set()
        self._reloaded = trio.Event()
        linked = {sender for sender, _ in settings.network.links}
        for name in sorted({*known.keyed} - {*settings.network.keyed} - linked):
            log.warning("%s has lost its key and is cut off", name)
        log.info("reloaded %s", self._path)
        return warnings

    def _status(self, now: float) -> Status:
        for sock, _ in self._sockets.by_descriptor.values():
            sock.count_kernel_drops()
        return self._router.status(now)

    async def _collect(self) -> Iterator[Metric]:
        return metrics.collect(await self._forwarder.ask(lambda: self._status(self._clock())))

    def _report(self, now: float) -> None:
        if self._stats:
            for link in self._router.links():
                rows: list[LinkStatus | LineStatus] = [link, *link.lines]
                for row in rows:
                    self._stats.write(msgspec.structs.asdict(row) | {"up": int(row.up)})
            for access in self._emulation.access_rows() if self._emulation else ():
                self._stats.write(access)
