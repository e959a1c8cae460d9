"""The gateway in `ofc up`: it comes, changes and goes with the node's `ip`."""

import logging
from contextlib import suppress
from typing import TYPE_CHECKING

import trio

from ofc.services.gateway.core import Gateway
from ofc.session import Session
from protocol.bucket import Bucket
from protocol.errors import OfcError
from protocol.io.config import Config

if TYPE_CHECKING:
    from ofc.services.gateway.device import Device

log = logging.getLogger("ofc")

# Waking is dear, so while packets keep coming a few at a time, they are left to gather.
WAKES_PER_SECOND, SAVED_WAKES, REST, MANY = 150, 12, 0.0015, 32


class Runner:
    def __init__(self, session: Session, name: str, nursery: trio.Nursery) -> None:
        self.gateway: Gateway | None = None
        self._session, self._name, self._nursery = session, name, nursery
        self._device: Device | None = None

    async def apply(self, config: Config) -> None:
        self._config, ips = config, config.network.nodes[self._name].ips
        if not ips:
            self._stop()
            return
        if is_new := self._device is None:
            from ofc.services.gateway.device import Device  # pyroute2 takes 15 MB

            self._device = Device()
            self.gateway = Gateway(self._session.endpoint, self._name, self._device.write)
            self._nursery.start_soon(self._run, self._device, self.gateway)
        device = self._device
        assert self.gateway and device
        self.gateway.configure(config.network, config.traffic, trio.current_time())
        self._session.step()
        await trio.to_thread.run_sync(device.configure, config.network, self._name)
        if is_new:
            log.info("the gateway is up on %s, as %s", device.name, ", ".join(map(str, ips)))

    def _stop(self) -> None:
        if self._device and self.gateway:
            self._device.close()
            self.gateway.close(trio.current_time())
            self._session.step()
        self._device = self.gateway = None

    async def _run(self, device: "Device", gateway: Gateway) -> None:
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
            await trio.sleep(1)
            await self.apply(self._config)
