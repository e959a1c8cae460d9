"""The trio shell around the router: sockets, name look-ups, reloads, metrics and statistics."""

import logging
import math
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
from ofcd.forwarder import Forwarder
from ofcd.page.server import Page
from ofcd.routing.emulation import Emulation
from ofcd.routing.router import Router
from ofcd.routing.tables import Settings
from ofcd.sockets import Sockets
from protocol.errors import BadInput
from protocol.io import resolver
from protocol.io.files import StatsFile
from protocol.io.metrics import serve_metrics
from protocol.network.model import Link
from protocol.units import Address, End, format_address
from protocol.wire.messages import LineStatus, LinkStatus, Status

log = logging.getLogger("ofc")

END_CHECK_GAP = 0.25  # seconds between looks at the devices and addresses of lines


class Daemon:
    def __init__(
        self, load: Callable[..., Settings], path: Path, name: str, settings: Settings
    ) -> None:
        self._load = load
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
        node = network.nodes[self._name]
        address = node.address or ("::", node.port)
        with ExitStack() as stack:
            hangups = stack.enter_context(trio.open_signal_receiver(signal.SIGHUP))
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
            self._sockets = stack.enter_context(closing(Sockets(address, router.drops)))
            if stats:
                self._stats = StatsFile(
                    stats, [f for f in LinkStatus.__struct_fields__ if f != "lines"]
                )
                stack.enter_context(closing(self._stats))
            machine = Emulation(router, Random()) if emulate else router
            self._forwarder = Forwarder(machine, self._sockets)
            self._sockets.on_error = lambda peer, why: router.on_send_error(
                peer, why, self._clock()
            )
            self._sockets.refresh(self._near_ends())
            metrics_at = metrics_at or node.metrics
            hosts = [each[0] for each in (metrics_at, node.address) if each]
            page = Page(self._name, router, self._forwarder, hosts)
            async with (
                serve_metrics(metrics_at, self._collect, page.answer),
                trio.open_nursery() as nursery,
            ):
                log.info(
                    "node %s is listening on %s, with a receive buffer of %d KiB",
                    self._name,
                    format_address(address),
                    self._sockets.main.buffer_bytes // 1024,
                )
                nursery.start_soon(self._forwarder.run)
                if metrics_at:
                    nursery.start_soon(page.sample)
                while True:
                    async with trio.open_nursery() as followers:
                        self._follow_names(followers)
                        await anext(hangups)
                        followers.cancel_scope.cancel()
                    await self._reload()

    def _lines(self) -> list[Link]:
        links = self._settings.network.links.values()
        return [line for link in links if link.sender == self._name for line in link.each_line]

    def _near_ends(self) -> set[End]:
        return {line.near for line in self._lines() if line.near}

    def _follow_names(self, nursery: trio.Nursery) -> None:
        for far in {line.far for line in self._lines() if line.far}:
            answers, moved = partial(self._router.is_up, far), partial(self._locate, far)
            nursery.start_soon(resolver.follow, far, answers, moved)
        if own := self._settings.network.nodes[self._name].address:
            nursery.start_soon(
                resolver.follow, own, self._router.all_up, self._sockets.main.known_as
            )
        nursery.start_soon(self._follow_ends, self._near_ends())

    async def _follow_ends(self, ends: set[End]) -> None:
        while True:
            self._forwarder.call(partial(self._sockets.refresh, ends))
            await trio.sleep(END_CHECK_GAP if ends else math.inf)

    def _locate(self, far: Address, addresses: list[Address]) -> None:
        self._forwarder.call(partial(self._router.locate, far, addresses))

    async def _reload(self) -> None:
        known = self._settings.network
        try:
            load = partial(self._load, had_keys=known.keyed_but(self._name))
            settings = await trio.to_thread.run_sync(load, abandon_on_cancel=True)
            known.check_successor(settings.network, self._name)
        except BadInput as error:
            log.error("the old network file stays in force: %s", error)
            return
        self._settings = settings
        self._forwarder.call(lambda: self._router.configure(settings, self._clock()))
        for name in sorted({*settings.network.revoked} - {*known.revoked}):
            log.warning(
                "%s has lost its key and is cut off; remove any links and tunnels to it", name
            )
        if settings.network.nodes[self._name].metrics != known.nodes[self._name].metrics:
            log.warning("the new metrics address takes effect at the next start")
        log.info("reloaded %s", self._path)

    def _status(self, now: float) -> Status:
        for sock, _ in self._sockets.by_descriptor.values():
            sock.count_kernel_drops()
        return self._router.status(now)

    async def _collect(self) -> Iterator[Metric]:
        return metrics.collect(await self._forwarder.ask(lambda: self._status(self._clock())))

    def _report(self, now: float) -> None:
        if self._stats:
            for link in self._router.links(now):
                rows: list[LinkStatus | LineStatus] = [link, *link.lines]
                for row in rows:
                    self._stats.write(msgspec.structs.asdict(row) | {"up": int(row.up)})
