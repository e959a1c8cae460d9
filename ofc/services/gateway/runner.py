"""The gateway in `ofc up`: it comes, changes and goes with the node's `ip`."""

import logging
from contextlib import closing, suppress
from typing import NoReturn

import trio

from ofc.services.gateway.changes import FIREWALL, ROUTING, Changes
from ofc.services.gateway.core import Gateway
from ofc.services.gateway.device import Device
from ofc.services.gateway.exit.setup import Setup
from ofc.services.gateway.routes import Surroundings
from ofc.session import Session
from protocol.bucket import Bucket
from protocol.errors import OfcError, warn
from protocol.io.config import Config
from protocol.io.files import cause
from protocol.network.model import Network

log = logging.getLogger("ofc")

# Waking is dear, so while packets keep coming a few at a time, they are left to gather.
WAKES_PER_SECOND, SAVED_WAKES, REST, MANY = 150, 12, 0.0015, 32
SETTLE, RETRY = 0.2, 1.0  # seconds: for the rest of a host's changes to come, and after a fault
REVIEW = 30.0  # seconds between looks at a firewall, as the older iptables tells of no changes


class Runner:
    def __init__(self, session: Session, name: str, nursery: trio.Nursery) -> None:
        self.gateway: Gateway | None = None
        self._session, self._name, self._nursery = session, name, nursery
        self._device: Device | None = None
        self._life, self._pause = trio.CancelScope(), trio.CancelScope()
        self._settled = trio.Event()  # at the end of the next setting of routes
        self._exit, self._turn = Setup(), trio.Lock()

    def prepare(self, config: Config) -> None:
        """Take what this file needs of the host. It is the one step that can refuse a file."""
        node = config.network.nodes[self._name]
        if node.ips and self._device is None:
            self._device = Device()
        if node.meets_internet:
            self._exit.prepare(node)

    async def apply(self, config: Config) -> None:
        """Returns once the routes have been set."""
        node = config.network.nodes[self._name]
        self._config, ips = config, node.ips
        self.prepare(config)
        if not node.meets_internet:
            async with self._turn:
                await trio.to_thread.run_sync(self._exit.tidy)
        if not (ips and (device := self._device)):
            self._stop()
            return
        if self.gateway is None:
            self.gateway = Gateway(self._session.endpoint, self._name, device.write)
            self._life = trio.CancelScope()
            self._nursery.start_soon(self._live, device, self.gateway, self._life)
        self.gateway.configure(config.network, config.traffic, trio.current_time())
        self._session.step()
        self._pause.cancel()
        await self._settled.wait()

    def close(self) -> None:
        """Call once its tasks have ended."""
        self._exit.close()

    def _stop(self) -> None:
        self._life.cancel()
        self._settled.set()
        self._settled = trio.Event()
        if self._device:
            self._device.close()
        if self.gateway:
            self.gateway.close(trio.current_time())
            self._session.step()
        self._device = self.gateway = None

    async def _live(self, device: Device, gateway: Gateway, life: trio.CancelScope) -> None:
        with life:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._follow_host, device, gateway)
                await self._carry(device, gateway)
        while self._device is None and self._config.network.nodes[self._name].ips:
            await trio.sleep(RETRY)
            try:
                await self.apply(self._config)
            except OfcError as error:
                log.warning("%s", error)

    async def _follow_host(self, device: Device, gateway: Gateway) -> NoReturn:
        """Set the routes after each reload, and after each change that something else makes."""
        from ofc.services.gateway.host import HostRoutes  # pyroute2 takes 15 MB

        routes = HostRoutes(device.name, device.index)

        def configure(network: Network) -> tuple[Surroundings, list[str]]:
            host, warnings = routes.configure(network, self._name)
            if network.nodes[self._name].meets_internet:
                warnings += self._exit.configure(network, self._name, device.name, device.index)
                changes.watch(FIREWALL)
            return host, warnings

        took, said, warned = 0.0, "?", set[str]()
        with closing(changes := Changes()):
            changes.watch(ROUTING)
            while True:
                self._pause, began = trio.CancelScope(), trio.current_time()
                settled, self._settled = self._settled, trio.Event()
                try:
                    changes.forget()
                    async with self._turn:
                        network = self._config.network
                        host, warnings = await trio.to_thread.run_sync(configure, network)
                    gateway.know_host(host)
                    if network.nodes[self._name].meets_internet:
                        self._pause.deadline = trio.current_time() + REVIEW
                    warn([*dict.fromkeys(text for text in warnings if text not in warned)])
                    warned = {*warnings}
                    if said != (said := ", ".join(sorted(map(str, routes.ips)))):
                        log.info("the gateway is up on %s%s", device.name, said and f", as {said}")
                except OSError as error:
                    log.warning("cannot set the routes of %s: %s", device.name, cause(error))
                    self._pause.deadline = trio.current_time() + RETRY
                finally:
                    settled.set()
                # A host with many routes that keep changing must not take all of the CPU.
                rest = min(took, took := trio.current_time() - began)
                with self._pause:
                    await trio.sleep(rest)
                    await changes.wait()
                    await trio.sleep(SETTLE)

    async def _carry(self, device: Device, gateway: Gateway) -> None:
        wakes = Bucket(WAKES_PER_SECOND, SAVED_WAKES, trio.current_time())
        try:
            with suppress(trio.ClosedResourceError):
                while self._device is device:
                    if gateway.send(runs := device.read(), now := trio.current_time()):
                        self._session.step()
                    if not runs or sum(map(len, runs)) >= MANY or wakes.take(1, now):
                        await device.wait()
                    else:
                        await trio.sleep(REST)
        except OfcError as error:  # somebody has deleted the device
            log.warning("%s; making it again", error)
            self._stop()
