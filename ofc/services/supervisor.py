"""`ofc up`: everything that the network file gives one node to do, in one client."""

import gc
import logging
import math
import resource
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path

import trio

from ofc.services.declared import TunnelEnd
from ofc.services.gateway.exit.setup import check_host
from ofc.services.gateway.runner import Runner
from ofc.services.keeper import Keeper, check_daemon
from ofc.session import Session, Watch, attach
from ofc.transport.flow import Flow
from ofc.transport.packing import IpPackets
from protocol.errors import BadInput, error_context
from protocol.io.config import Config, check_node, read_config, warn_of_doubts
from protocol.io.keys import key_path, read_own_key, read_shared_key
from protocol.io.reloads import Reloads
from protocol.network.file import parse_node
from protocol.network.keys import parse_key, public_key_of
from protocol.network.model import Network
from protocol.units import format_address
from protocol.wire.label import tag
from protocol.wire.messages import SERVICE_PORT
from protocol.wire.probe import Probe, Service

log = logging.getLogger("ofc")


def _whose_key(path: Path, private_key: Path | None, network: Network) -> str:
    names = [name for name in network.nodes if key_path(path, name).exists()]
    names = [name for name in names if network.nodes[name].public_key] or names
    if private_key:
        with suppress(OSError, ValueError):
            public = public_key_of(parse_key(private_key.read_text()))
            names = [name for name, node in network.nodes.items() if node.public_key == public]
    if len(names) != 1:
        found = f"the keys of {' and '.join(names[:2])} are both" if names else "no node's key is"
        example = names[0] if names else next(iter(network.nodes))
        raise BadInput(f"{found} beside {path}; say which node this is, as in --node {example}")
    return names[0]


class Supervisor:
    def __init__(self, path: Path, node: str | None, private_key: Path | None) -> None:
        self._path, self._node_flag, self._key_flag = path, node, private_key
        self._config, self._name = self._read(None)
        self._reloads = Reloads(path, self._config.network.nodes[self._name])
        self._ends: dict[int, TunnelEnd] = {}  # by tag
        warn_of_doubts(self._config, self._name)

    def _read(
        self, before: Network | None, text: str | None = None, vouched: str = ""
    ) -> tuple[Config, str]:
        """The file, and which node this is. A reload takes only what the next start would."""
        config = read_config(self._path, before, text=text, vouched=vouched)
        network = config.network
        if before:
            check_node(config, self._name, before)
        if self._node_flag is None:
            name = _whose_key(self._path, self._key_flag, network)
        else:
            with error_context("--node"):
                name = parse_node(self._node_flag, {*network.nodes, *network.revoked})
        if not before:
            check_node(config, name)
        elif name != self._name:
            raise BadInput(f"it would make this host {name}, not {self._name}; restart for that")
        read_own_key(self._key_flag or key_path(self._path, name), network, name)
        read_shared_key(self._path, network)
        check_host(network.nodes[name])
        return config, name

    async def run(self, daemon_flags: list[str]) -> None:
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        with suppress(ValueError, OSError):  # each connection of every tunnel takes a descriptor
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        flags = [f"--config={self._path}", f"--node={self._name}", *daemon_flags]
        flags += [f"--private-key={self._key_flag}"] if self._key_flag else []
        keeper = self._keeper = Keeper(self._name, flags, lambda: self._config)
        # The daemon outlives the session, whose last packets tell the peers that it has gone.
        async with trio.open_nursery() as nursery:
            nursery.start_soon(_run_within, life := trio.CancelScope(shield=True), keeper)
            try:
                async with attach(
                    format_address(keeper.address), SERVICE_PORT, math.inf, False
                ) as session:
                    keeper.has_worked = True
                    await self._serve(session)
            finally:
                life.cancel()

    async def _serve(self, session: Session) -> None:
        check_daemon(session.endpoint.directory, self._config.network.nodes[self._name])
        gc.freeze()
        with ExitStack() as at_end:
            async with trio.open_nursery() as nursery:
                self._runner = at_end.enter_context(closing(Runner(session, self._name, nursery)))
                await self._runner.apply(self._config)
                await self._apply(session, nursery)
                session.endpoint.screen = self._screen
                session.endpoint.listen(None, self._accept)
                log.info("node %s is running, with %d tunnels", self._name, len(self._ends))
                await self._reloads.serve(partial(self._reload, session, nursery), self._check)

    async def _check(self, text: str | None = None) -> Config:
        read = partial(self._read, self._config.network, text, text or self._reloads.checked)
        config, _ = await trio.to_thread.run_sync(read, abandon_on_cancel=True)
        self._runner.prepare(config)
        return config

    async def _reload(self, session: Session, nursery: trio.Nursery) -> list[str]:
        config = await self._check()
        if (warnings := await self._keeper.reload_child(config)) is None:
            session.endpoint.ask_to_reload()
            session.step()
        self._config = config
        warn_of_doubts(config, self._name)
        await self._apply(session, nursery)
        await self._runner.apply(config)
        return warnings or []

    async def _apply(self, session: Session, nursery: trio.Nursery) -> None:
        tunnels = self._config.traffic.tunnels.values()
        ours = {tag(each.name): each for each in tunnels if self._name in (each.source, each.sink)}
        for key in [key for key, end in self._ends.items() if not end.update(ours.get(key))]:
            await self._ends.pop(key).stop()  # first, as a new one may want its port
        for key in ours.keys() - self._ends.keys():
            end = self._ends[key] = TunnelEnd(session, ours[key], ours[key].source == self._name)
            nursery.start_soon(end.run)

    def _screen(self, node: str, probe: Probe) -> str:
        if probe.service is Service.IP and probe.envelope.source_port == SERVICE_PORT:
            return "" if self._runner.gateway else f"{self._name} has no gateway"
        end = self._ends.get(probe.label.entry)
        if end is None or (end.tunnel.sink, end.service) != (self._name, probe.service):
            return f"{self._name} has no such tunnel; compare the network files"
        if (node, probe.envelope.source_port) != (end.tunnel.source, SERVICE_PORT):
            return f"this tunnel takes calls only from `ofc up` on {end.tunnel.source}"
        return ""

    def _accept(self, flow: Flow) -> None:
        flow.on_change = Watch()
        if isinstance(flow.payload, IpPackets) and self._runner.gateway:
            self._runner.gateway.accept(flow)
        else:
            self._ends[flow.label.entry].accept(flow)


async def _run_within(scope: trio.CancelScope, keeper: Keeper) -> None:
    with scope:
        await keeper.run()
