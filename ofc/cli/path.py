"""`ofc path`. It probes port 0, where the far daemon itself echoes."""

import json
from functools import partial
from typing import Any

import trio
from msgspec import to_builtins
from msgspec.structs import replace

from ofc.cli.query import ALL, fetch
from ofc.cli.tables import print_table
from ofc.session import Session, attach
from ofc.transport.flow import Flow
from protocol.network.model import EVERYONE, name_hops
from protocol.schemes.preferences import Preferences
from protocol.units import format_rate
from protocol.wire.messages import PathStatus, Status, Topic
from protocol.wire.probe import Service

PROBES_PPS = 10.0
SURVEY_TIME, SURVEY_TRIPS = 1.5, 3  # seconds and round trips, in which the daemon finds the paths


async def _candidates(session: Session, flow: Flow, timeout: float) -> list[PathStatus]:
    """The paths of this flow, each with the rate of all the node's flows on it."""
    assert flow.source
    await trio.sleep(SURVEY_TIME + SURVEY_TRIPS * flow.source.controller.round_trip)
    ask = partial(fetch, session.endpoint.daemon, timeout, Topic.FLOWS, Status, ALL)
    flows = (await trio.to_thread.run_sync(ask)).flows
    every = [path for each in flows for path in each.paths]
    own = (each for each in flows if f"{each.source}>{each.destination}" == flow.name)
    return [
        replace(path, rate_pps=sum(each.rate_pps for each in every if each.nodes == path.nodes))
        for each in own
        for path in each.paths
    ]


async def show_path(daemon: str | None, timeout: float, node: str, as_json: bool) -> None:
    async with attach(daemon, timeout=timeout) as session:
        directory = session.endpoint.directory
        # A flow that stays open for a while is an empty stream, which sends only its probes.
        service = Service.STREAM if directory.routes == "price" else Service.TEST
        flow = await session.open(node, 0, service, Preferences(max_rate_pps=PROBES_PPS))
        paths = await _candidates(session, flow, timeout) if service is Service.STREAM else []
        session.close(flow)
        assert flow.source
        controller = flow.source.controller
        far, destination = flow.peer_node, directory.ids[flow.peer_node]
        names = name_hops(controller.hops, controller.downlinks, destination, directory.name_of)
        hops: list[dict[str, Any]] = [
            {"link": name, "price": hop.price, "capacity_pps": hop.capacity_pps}
            for hop, name in zip(controller.hops, names, strict=True)
        ]
    price, round_trip = sum((hop["price"] for hop in hops), 0.0), controller.round_trip
    if as_json:
        access = [hop for hop in hops if EVERYONE in hop["link"]]
        path: dict[str, Any] = {
            "node": far,
            "hops": [hop for hop in hops if hop not in access],
            "access": access,
        }
        path |= {"price": price, "round_trip_seconds": round_trip, "paths": to_builtins(paths)}
        print(json.dumps(path))
        return
    rows = [(hop["link"], f"{hop['price']:.4g}", format_rate(hop["capacity_pps"])) for hop in hops]
    title = f"path to {far}: price {price:.4g}, round trip {round_trip * 1000:.1f} ms"
    print_table(("link", "price", "capacity"), rows, title=title)
    if paths:
        rows = [(">".join(e.nodes), f"{e.price:.4g}", format_rate(e.rate_pps)) for e in paths]
        print_table(("path", "price", "rate"), rows, title="its paths, the best first")
