"""Cutting a node off by deleting it, or its key, while links and tunnels still name it.

Refusing such a file would leave the key in force. So a network with keys leaves those entries out,
and warns. It does so at a start too, or a file that a reload took would stop the next start.
Only a check refuses it, so that whoever edits the file learns of the leftovers.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress

from protocol.errors import BadInput, doubt, unknown
from protocol.network.addressing import listed
from protocol.network.model import Node
from protocol.parsing.document import Section
from protocol.units import parse_name


def keyless(top: Section, links: Iterable[Section], nodes: Mapping[str, Node]) -> set[str]:
    """The names in a file that may be those of nodes which have lost their keys."""
    keyed = {name for name, node in nodes.items() if node.public_key}
    if not keyed:
        return set()
    linked = _names(name for link in links for name in listed(link.values.get("between")))
    tunnels = [Section(t).values for t in top.named("tunnels").values()]
    called = _names(tunnel.get(key) for tunnel in tunnels for key in ("from", "to"))
    exits = {node.via for node in nodes.values() if node.via}
    return (linked | called | exits | nodes.keys()) - keyed


def leave_out(name: str, nodes: Mapping[str, Node]) -> None:
    """Warn that the entry being read is left out for that node's sake, unless it is invited."""
    if name in nodes and nodes[name].is_invited:
        return
    cause = f"{name} has no public_key" if name in nodes else unknown("node", name, nodes)
    doubt(f"it is left out: {cause}")


def _names(values: Iterable[object]) -> set[str]:
    names = set()
    for value in values:
        with suppress(BadInput):  # whoever reads its entry says what is wrong
            names.add(parse_name(value))
    return names
