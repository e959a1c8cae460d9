"""The trio shell around the router: sockets, name look-ups, reloads, metrics and statistics."""

import errno
import gc
import logging
import os
import signal
import time
from collections import Counter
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
from ofcd.routing.emulation import Emulation
from ofcd.routing.router import Router
from ofcd.routing.tables import Settings
from protocol.errors import BadInput, OfcError
from protocol.io import resolver
from protocol.io.files import StatsFile, cause
from protocol.io.metrics import serve_metrics
from protocol.io.udp import BatchSocket
from protocol.units import Address, format_address, ip_version
from protocol.wire.messages import LinkStatus, Status

log = logging.getLogger("ofc")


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
            self._sockets = _listen(address, router.drops, stack)
            if stats:
                self._stats = StatsFile(stats, LinkStatus.__struct_fields__)
                stack.enter_context(closing(self._stats))
            machine = Emulation(router, Random()) if emulate else router
            self._forwarder = Forwarder(machine, self._sockets)
            for sock in self._sockets:
                sock.on_error = lambda peer, reason: router.on_send_error(
                    peer, reason, self._clock()
                )
            async with (
                serve_metrics(metrics_at or node.metrics, self._collect),
                trio.open_nursery() as nursery,
            ):
                gc.freeze()  # so that no collection, which pauses forwarding, walks the imports
                log.info(
                    "node %s is listening on %s, with a receive buffer of %d KiB",
                    self._name,
                    format_address(address),
                    self._sockets[0].buffer_bytes // 1024,
                )
                nursery.start_soon(self._forwarder.run)
                while True:
                    async with trio.open_nursery() as followers:
                        self._follow_names(followers)
                        await anext(hangups)
                        followers.cancel_scope.cancel()
                    await self._reload()

    def _follow_names(self, nursery: trio.Nursery) -> None:
        network = self._settings.network
        for sender, name in network.links:
            if sender == self._name and (address := network.nodes[name].address):
                answers, moved = partial(self._router.is_up, name), partial(self._locate, name)
                nursery.start_soon(resolver.follow, address, answers, moved)
        if own := network.nodes[self._name].address:
            nursery.start_soon(resolver.follow, own, self._router.all_up, self._sockets[0].known_as)

    def _locate(self, name: str, addresses: list[Address]) -> None:
        self._forwarder.call(partial(self._router.locate, name, addresses))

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
        for name in settings.network.revoked:
            log.warning("%s has lost its key and is cut off; remove its links from the file", name)
        if settings.network.nodes[self._name].metrics != known.nodes[self._name].metrics:
            log.warning("the new metrics address takes effect at the next start")
        log.info("reloaded %s", self._path)

    def _status(self, now: float) -> Status:
        for sock in self._sockets:
            sock.count_kernel_drops()
        return self._router.status(now)

    async def _collect(self) -> Iterator[Metric]:
        return metrics.collect(await self._forwarder.ask(lambda: self._status(self._clock())))

    def _report(self, now: float) -> None:
        if self._stats:
            for link in self._router.links(now):
                self._stats.write(msgspec.structs.asdict(link) | {"up": int(link.up)})


def _listen(address: Address, drops: Counter[str], stack: ExitStack) -> list[BatchSocket]:
    """A socket for the neighbours and, if that cannot serve, one on loopback for the clients."""
    host, port = address

    def bind(host: str) -> BatchSocket:
        return stack.enter_context(closing(BatchSocket((host, port), drops)))

    try:
        try:
            first = bind(host) if ip_version(host) and host != "::" else None
        except OSError as error:
            if error.errno != errno.EADDRNOTAVAIL:  # behind NAT, the address is not our own
                raise
            first = None
        if first is None:
            return [bind("::")]
        return [first] if host.startswith("127.") else [first, bind("127.0.0.1")]
    except OSError as error:
        advice = "; is another ofcd running?" if error.errno == errno.EADDRINUSE else ""
        raise OfcError(
            f"cannot listen on {format_address(address)}: {cause(error)}{advice}"
        ) from None
