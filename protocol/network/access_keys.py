"""The keys of a node's access line. Its uplink and its downlink each become a `Link`."""

import math
from collections.abc import Container
from dataclasses import replace
from functools import partial

from protocol import units
from protocol.errors import BadInput, quote
from protocol.network.capacity import parse_line
from protocol.network.link_keys import (
    LAW_KEYS,
    LINE_KEYS,
    SHARED_KEYS,
    Read,
    parse_direction,
)
from protocol.network.model import EVERYONE, Ends, Imposed, LineSettings, Link, Node
from protocol.parsing.document import Section

ACCESS_KEYS = {"uplink", "downlink", "uplink_line", "downlink_line", "line_buffer"}
# The rest of the top of the file, such as the law, holds for access lines as it does for links.
_INHERITED = SHARED_KEYS - LINE_KEYS - {"ceiling"} | {"line_buffer"}


def parse_template(top: Section, interval: float, keys: Container[str] = _INHERITED) -> Link:
    """A link that has only these keys of the top of the file. By default, an access line."""

    def inheriting(keys: Container[str]) -> Link:
        shared = Section({key: value for key, value in top.values.items() if key in keys})
        return parse_direction((Node(EVERYONE, 0),) * 2, 0, Section({}), shared, interval, None)

    try:
        return inheriting(keys)
    except BadInput:  # the top may make sense only with each link's own keys, and they check it
        return inheriting({"law", *LAW_KEYS})


def parse_access(
    name: str, section: Section, template: Link, read: Read | None, lab: bool
) -> dict[Ends, Link]:
    """In the `lab` there is one only if it has a limit, and it follows only a line."""
    buffer_bytes = section.get(
        "line_buffer", units.parse_size, template.lines[0].imposed.buffer_bytes
    )
    access = {}
    for key, ends in ("uplink", (name, EVERYONE)), ("downlink", (EVERYONE, name)):
        most = section.get(key, _capacity, math.inf)
        carries = section.get(f"{key}_line", partial(parse_line, read=read), None) if read else None
        if lab and not (carries or 0 < most < math.inf):
            continue
        access[ends] = replace(
            template,
            sender=ends[0],
            receiver=ends[1],
            lines=(LineSettings(*ends, Imposed(carries, buffer_bytes, 0.0, 0.0)),),
            capacity_pps=most or math.inf,
            min_capacity_pps=most if (lab or read) and not carries and most < math.inf else 0.0,
            priced=bool(most),
        )
    return access


def _capacity(value: object) -> float:
    """Zero stands for "none"."""
    words = {"auto": math.inf, "none": 0.0}
    if (word := str(value).strip().lower()) in words:
        return words[word]
    if word.isalpha() or isinstance(value, list | dict):
        raise BadInput(f'{quote(value)} is not "auto", "none" or a rate such as "20Mbit"')
    return units.parse_rate(value)
