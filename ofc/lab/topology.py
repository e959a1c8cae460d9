"""Links from a graph file: NetworkX's node-link JSON, or GraphML."""

import json
import re
import unicodedata
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

from protocol.errors import BadInput, error_context
from protocol.io.files import read_bytes
from protocol.network.file import MAX_LINKS, parse_ends
from protocol.parsing.document import Section, decode

_EDGE_KEYS = ("capacity", "delay", "loss", "cost")


def add_topology(top: Section, path: Path) -> None:
    """Add a `[[links]]` table for each edge that the scenario has none for."""
    with error_context("topology"):
        graph = _read(path)
    names = _names(graph)
    links = [section.values for _, section in top.entries("links", MAX_LINKS)]
    with error_context("[[links]]"):
        linked = {frozenset(parse_ends(link.get("between"), None)) for link in links}
    for one, other, attributes in graph.edges(data=True):
        ends = [names[one], names[other]]
        if one != other and frozenset(ends) not in linked:
            linked.add(frozenset(ends))
            links.append(
                {"between": ends} | {k: attributes[k] for k in _EDGE_KEYS if k in attributes}
            )
    top.values["links"] = links


def _text(path: Path) -> str:
    """XML may declare an encoding of its own."""
    data = read_bytes(path)
    if declared := re.match(rb"<\?xml[^>]*encoding=.(?!(?i:utf))([\w-]+)", data):
        with suppress(LookupError, UnicodeError):
            return data.decode(declared[1].decode())
    with error_context(path):
        return decode(data)


def _read(path: Path) -> Any:
    import networkx

    text = _text(path).strip()
    try:
        if text.startswith("<"):
            return networkx.parse_graphml(re.sub(r"^<\?xml.*?\?>", "", text))
        data = json.loads(text)
        return networkx.node_link_graph(data, edges="edges" if "edges" in data else "links")
    except Exception as error:  # networkx lets almost any kind out
        raise BadInput(
            f"{path} is not NetworkX node-link JSON or GraphML: {str(error)[:100]}"
        ) from None


def _names(graph: Any) -> dict[Any, str]:
    """Each node's `name`, `label` or id, made into a name; numbered if it is taken."""
    names: dict[Any, str] = {}
    taken = Counter[str]()
    for node, attributes in graph.nodes(data=True):
        label = str(attributes.get("name", attributes.get("label", node)))
        label = unicodedata.normalize("NFC", label.lower())
        name = re.sub(r"[^\w.]+", "-", label).strip("-._")[:55] or "node"
        taken[name] += 1
        names[node] = name if taken[name] == 1 else f"{name}--{taken[name]}"
    return names
