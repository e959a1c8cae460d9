"""`ofc nodes`: which file each node has, as the local daemon finds by asking them all."""

import time
from collections import defaultdict
from collections.abc import Callable, Collection
from pathlib import Path

import msgspec
import trio

from ofc.cli.query import fetch
from ofc.cli.tables import print_table
from protocol.errors import OfcError, sanitize, some_of
from protocol.io.reloads import find_running
from protocol.units import Address
from protocol.wire.messages import Nodes, NodeStatus, Topic

TIMEOUT, LOOK_GAP = 5.0, 0.05  # seconds
ANSWER_TIME, SPREAD_TIME = 1.5, 5.0  # seconds for a node to answer, and to take a new file


def _ask(daemon: Address, is_awaited: Callable[[NodeStatus], bool], patience: float) -> Nodes:
    """Until no node is awaited, or none has ceased to be for so long."""
    afresh, fewest, give_up = True, float("inf"), 0.0
    while True:
        roll = fetch(daemon, TIMEOUT, Topic.NODES, Nodes, afresh)
        if (awaited := sum(map(is_awaited, roll.nodes))) < fewest:
            fewest, give_up = awaited, time.monotonic() + patience
        if not awaited or time.monotonic() > give_up:
            return roll
        afresh = any(is_awaited(row) and row.state != "silent" for row in roll.nodes)
        time.sleep(LOOK_GAP)


def await_spread(daemon: Address, names: Collection[str]) -> list[str]:
    """Wait for these nodes to take the newest file. Returns a warning for each that has not."""

    def lacks(row: NodeStatus) -> bool:
        return row.name in names and row.state not in ("current", "invited")

    try:
        roll = _ask(daemon, lambda row: lacks(row) and row.state != "unreachable", SPREAD_TIME)
    except OfcError as error:
        return [f"it is not known which nodes have the new file: {error}"]
    return [f"{row.name} lacks the new file: {row.note}" for row in roll.nodes if lacks(row)]


def show_nodes(path: Path, as_json: bool) -> None:
    daemon, *_ = trio.run(find_running, path).values()
    roll = _ask(daemon, lambda row: row.state == "silent", ANSWER_TIME)
    if as_json:
        print(msgspec.json.encode(roll).decode())
        return
    rows = [
        (
            *(row.name, row.address or "-", ", ".join(row.ip) or "-", row.release or "-"),
            *(row.version or "-", row.state, row.reached),
        )
        for row in roll.nodes
    ]
    print_table(("node", "address", "ip", "release", "file", "state", "reached"), rows)
    notes = defaultdict[str, list[str]](list)
    for row in roll.nodes:
        for note in row.note, row.why and f"{row.reached}, as {row.why}":
            notes[note].append(row.name)
    for note in filter(None, notes):
        print(sanitize(f"{some_of(notes[note])}: {note}"))
