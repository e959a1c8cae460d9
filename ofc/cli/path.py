"""`ofc path`. It probes port 0, where the far daemon itself echoes."""

import json
from typing import Any

from ofc.cli.tables import print_table
from ofc.session import attach
from protocol.schemes.preferences import Preferences
from protocol.units import format_rate
from protocol.wire.probe import Service


async def show_path(daemon: str | None, timeout: float, node: str, as_json: bool) -> None:
    async with attach(daemon, timeout=timeout) as session:
        flow = await session.open(node, 0, Service.TEST, Preferences())
        session.close(flow)
        assert flow.source
        controller, directory = flow.source.controller, session.endpoint.directory
        nodes = [*(directory.name_of(hop.node) for hop in controller.hops), flow.peer_node]
        hops: list[dict[str, Any]] = [
            {"link": f"{sender}>{receiver}", "price": hop.price, "capacity_pps": hop.capacity_pps}
            for hop, sender, receiver in zip(controller.hops, nodes, nodes[1:], strict=False)
        ]
    price, round_trip = sum((hop["price"] for hop in hops), 0.0), controller.round_trip
    if as_json:
        path = {"node": nodes[-1], "hops": hops, "price": price, "round_trip_seconds": round_trip}
        print(json.dumps(path))
        return
    rows = [(hop["link"], f"{hop['price']:.4g}", format_rate(hop["capacity_pps"])) for hop in hops]
    title = f"path to {nodes[-1]}: price {price:.4g}, round trip {round_trip * 1000:.1f} ms"
    print_table(("link", "price", "capacity"), rows, title=title)
