"""`ofc path`. It probes port 0, where the far daemon itself echoes."""

import json
from typing import Any

from ofc.cli.tables import print_table
from ofc.session import attach
from protocol.network.model import EVERYONE, name_hops
from protocol.schemes.preferences import Preferences
from protocol.units import format_rate
from protocol.wire.probe import Service


async def show_path(daemon: str | None, timeout: float, node: str, as_json: bool) -> None:
    async with attach(daemon, timeout=timeout) as session:
        flow = await session.open(node, 0, Service.TEST, Preferences())
        session.close(flow)
        assert flow.source
        controller, directory = flow.source.controller, session.endpoint.directory
        far, destination = flow.peer_node, directory.ids[flow.peer_node]
        names = name_hops(controller.hops, controller.downlinks, destination, directory.name_of)
        hops: list[dict[str, Any]] = [
            {"link": name, "price": hop.price, "capacity_pps": hop.capacity_pps}
            for hop, name in zip(controller.hops, names, strict=True)
        ]
    price, round_trip = sum((hop["price"] for hop in hops), 0.0), controller.round_trip
    if as_json:
        access = [hop for hop in hops if EVERYONE in hop["link"]]
        path = {"node": far, "hops": [hop for hop in hops if hop not in access], "access": access}
        print(json.dumps(path | {"price": price, "round_trip_seconds": round_trip}))
        return
    rows = [(hop["link"], f"{hop['price']:.4g}", format_rate(hop["capacity_pps"])) for hop in hops]
    title = f"path to {far}: price {price:.4g}, round trip {round_trip * 1000:.1f} ms"
    print_table(("link", "price", "capacity"), rows, title=title)
