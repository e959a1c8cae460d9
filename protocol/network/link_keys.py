"""The keys of one `[[links]]` entry, and of its lines."""

import math
import re
import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

from protocol import units
from protocol.errors import BadInput, doubt, error_context, quote
from protocol.network.capacity import Capacity, parse_line
from protocol.network.model import Imposed, LineSettings, Link, Node
from protocol.parsing import choices
from protocol.parsing.document import Section
from protocol.schemes.laws import LAWS, Law
from protocol.units import Address, End, parse_number, parse_rate, parse_time
from protocol.wire.sealed import MAX_LINES

MIN_INTERVAL = 0.005
DEFAULT_TARGET_DELAY, DEFAULT_LINE_BUFFER = 0.015, 1_000_000  # seconds, and bytes
MOST_LINES = 8
MAX_WAIT, _TOO_LONG = 60.0, "a buffer or a delay may be at most 60s"

T = TypeVar("T")
Read = Callable[[str], str]

LAW_KEYS = {key for law in LAWS.values() for key in choices.parameters(law)}
# Set at the top of the file, these are the default for every link.
SHARED_KEYS = {
    *("law", "capacity", "ceiling", "buffer", "estimate", "average", "delay", "loss"),
    *("feedback_interval", "measurement_interval"),
    *("min_capacity", "target_delay", "line", "line_buffer", "encrypt", "repair"),
    *LAW_KEYS,
}
LINE_KEYS = {"ends", "standby", "capacity", "min_capacity", "line", "line_buffer", "delay", "loss"}
# Names such as eth0, enp3s0, wan and pppoe-wan.
_DEVICE = re.compile(r"[a-z]{1,6}\d[a-z\d]*|(en|wl|ww)x[\da-f]{12}|(\w+-)?(w?wan|lan)|lo|dsl|lte")


def parse_interval(value: object) -> float:
    seconds = parse_time(value)
    if not MIN_INTERVAL <= seconds <= 60:
        raise BadInput(f"{quote(value)} is outside the limits of 5ms and 60s")
    return seconds


def parse_flag(value: object) -> bool:
    if (word := str(value).strip().lower()) not in ("true", "false"):
        raise BadInput(f"{quote(value)} is not true or false")
    return word == "true"


def parse_node_address(value: object, port: int = units.DEFAULT_PORT) -> Address:
    address = units.parse_address(value, port)
    if address[0] in ("0.0.0.0", "::"):
        raise BadInput(
            f"{quote(value)} stands for every address, which neighbours cannot send to;"
            " give the host's name or address"
        )
    return address


def parse_law(own: Section, top: Section) -> Law:
    """A link takes from the top of the file those parameters that its law has."""
    parse = partial(choices.look_up, "law", LAWS)
    default = top.get("law", parse, LAWS["clearing"])
    law = own.get("law", parse, default)
    keys = choices.parameters(law)
    for key in sorted(LAW_KEYS & own.values.keys() - keys.keys()):
        users = [name for name, entry in LAWS.items() if key in choices.parameters(entry)]
        raise BadInput(
            f"{key}: law {choices.name_in(LAWS, law())} has no such parameter;"
            f" remove it, or set law to {' or '.join(users)}"
        )
    return choices.create(law, {k: v for k, v in (top.values | own.values).items() if k in keys})


def _one_way(parse: Callable[[object], T], way: int) -> Callable[[object], T]:
    """A value for both directions, or a pair in the order of `between`."""

    def parse_either(value: object) -> T:
        if isinstance(value, list) and len(value) != 2:
            raise BadInput(
                f'{quote(value)} is not one rate, or a pair such as ["50Mbit", "10Mbit"]'
            )
        return parse(value[way] if isinstance(value, list) else value)

    return parse_either


def _capacity(value: object) -> float:
    return math.inf if str(value).strip().lower() == "auto" else parse_rate(value)


def _line(value: object, way: int, read: Read) -> Capacity:
    """Steps are a list too, but of lists that start with a time."""
    if isinstance(value, list) and len(value) == 2:
        first = value[0]
        is_pair = isinstance(first[0], list) if isinstance(first, list) and first else True
        value = value[way] if is_pair else value
    return parse_line(value, read)


def in_lab(link: Link) -> Link:
    """A link follows only a `line`, so that the published experiments stay exact.

    It repairs only if it is asked to, since the simulator cannot.
    """
    link = replace(link, repair=bool(link.repair))
    if all(line.imposed.carries for line in link.lines):
        return link
    if link.bonded:
        raise BadInput("lines: in the lab each needs a `line`, to say what it carries")
    if link.capacity_pps == math.inf:
        raise BadInput("give the link a `capacity`, or a `line` to measure")
    return replace(link, min_capacity_pps=link.capacity_pps)


def _parse_imposed(section: Section, way: int, read: Read | None) -> Imposed:
    imposed = Imposed(
        section.get("line", partial(_line, way=way, read=read), None) if read else None,
        section.get("line_buffer", units.parse_size, DEFAULT_LINE_BUFFER),
        section.get("delay", partial(parse_time, zero=True), 0.0),
        section.get("loss", _share, 0.0),
    )
    if imposed.delay > MAX_WAIT:
        raise BadInput(_TOO_LONG)
    return imposed


def _parse_bounds(section: Section, way: int) -> tuple[float, float]:
    """The capacity, and the least."""
    most = section.get("capacity", _one_way(_capacity, way), math.inf)
    if (least := section.get("min_capacity", _one_way(parse_rate, way), 0.0)) > most:
        raise BadInput("min_capacity is above the capacity; lower it")
    return most, least


def _parse_link(line: LineSettings, way: int, section: Section, law: Law, interval: float) -> Link:
    capacity_pps, min_capacity_pps = _parse_bounds(section, way)
    feedback_interval = section.get("feedback_interval", parse_interval, interval)
    estimates = {"count": False, "declared": True}
    link = Link(
        line.sender,
        line.receiver,
        lines=(line,),
        capacity_pps=capacity_pps,
        fixed_ceiling_pps=section.get("ceiling", _ceiling, None),
        buffer=section.get("buffer", parse_time, 0.05),
        cost=section.get("cost", parse_number, 1.0),
        law=law,
        declared=section.get("estimate", partial(choices.look_up, "estimate", estimates), False),
        average=section.get("average", partial(units.parse_integer, low=1, high=100), 1),
        feedback_interval=feedback_interval,
        measurement_interval=section.get("measurement_interval", parse_interval, feedback_interval),
        min_capacity_pps=min_capacity_pps,
        target_delay=section.get("target_delay", parse_time, DEFAULT_TARGET_DELAY),
        repair=section.get("repair", parse_flag, None),
    )
    check_link(link)
    return link


def check_link(link: Link) -> None:
    if not 0.001 <= link.target_delay <= 1:
        raise BadInput('target_delay must be from 1ms to 1s; write one such as "15ms"')
    if link.ceiling_pps < (
        link.capacity_pps if link.capacity_pps < math.inf else link.min_capacity_pps
    ):
        raise BadInput('the ceiling is below the capacity; raise it, or set it to "none"')
    if link.measurement_interval > link.feedback_interval:
        raise BadInput("measurement_interval is longer than the feedback interval; shorten it")
    if link.average > 1 and not link.declared:
        raise BadInput('average applies to declared rates; set estimate = "declared"')
    if link.law.needs_queue and link.fixed_ceiling_pps == math.inf:
        raise BadInput("this law prices the queue, which needs a ceiling; set it to the capacity")
    if link.buffer > MAX_WAIT:
        raise BadInput(_TOO_LONG)


def _ceiling(value: object) -> float:
    return math.inf if str(value).strip().lower() == "none" else parse_rate(value)


def _share(value: object) -> float:
    text = str(value).strip()
    share = parse_number(text.removesuffix("%"), zero=True) / (100 if text.endswith("%") else 1)
    if share >= 1:
        raise BadInput(f'{quote(value)} is not a share below 1, such as 0.02 or "2%"')
    return share


def parse_direction(
    nodes: tuple[Node, Node],
    way: int,
    own: Section,
    top: Section,
    interval: float,
    read: Read | None,
) -> Link:
    """The link from the first node to the second. `way` is its place in each pair of values."""
    section = Section({k: v for k, v in top.values.items() if k in SHARED_KEYS} | own.values)
    near_node, far_node = nodes
    # If each could call the other over TCP, only one does.
    waits = near_node.tcp_port and near_node.address and near_node.name > far_node.name
    default = LineSettings(
        *(near_node.name, far_node.name, _parse_imposed(section, way, read)),
        far=far_node.address,
        tcp_port=far_node.tcp_port if far_node.address and not waits else None,
    )
    link = _parse_link(default, way, section, parse_law(own, top), interval)
    lines = []
    for place, (where, keys) in enumerate(own.entries("lines", MOST_LINES), 1):
        with error_context(where):
            keys.allow(LINE_KEYS)
            imposed = _parse_imposed(Section(section.values | keys.values), way, read)
            near, far = keys.get("ends", partial(_ends, nodes=nodes, way=way), (None, None))
            line = LineSettings(
                *(link.sender, link.receiver, imposed),
                *(near, far if isinstance(far, tuple) else None),
                *_parse_bounds(keys, way),
                standby=keys.get("standby", parse_flag, False),
                place=place,
            )
            lines.append((line, f"{sorted(map(str, (near, far)))}"))
    if "lines" in own.values and not lines:
        raise BadInput('lines: write each as {ends = ["192.0.2.1", "198.51.100.1"]}')
    return _over(_numbered(lines, nodes), link) if lines else link


def _ends(value: object, nodes: tuple[Node, Node], way: int) -> tuple[End, End]:
    if not (isinstance(value, list) and len(value) == 2):
        raise BadInput(f'{quote(value)} is not two ends, such as ["%wwan0", "192.0.2.1"]')
    near, far = _end(value[way], nodes[0]), _end(value[1 - way], nodes[1])
    host = near[0] if isinstance(near, tuple) else ""
    if _DEVICE.fullmatch(host) and host not in (nodes[0].name, *(nodes[0].address or ())):
        doubt(f'{host} is read as a host name; if it is a device, write "%{host}"')
    if isinstance(near, str) and isinstance(far, str):
        raise BadInput("at least one end must be an address")
    if {units.ip_version(end[0]) for end in (near, far) if isinstance(end, tuple)} == {4, 6}:
        raise BadInput("one is IPv4 and the other IPv6; use one family")
    return near, far


def _end(value: object, node: Node) -> End:
    if not (text := str(value).strip()).startswith("%"):
        if re.fullmatch(r"[a-z][\w-]*\.[0-9]+", text):
            raise BadInput(
                f'{quote(value)} is not a host name; for a VLAN\'s device write "%{text}"'
            )
        return parse_node_address(value, node.port)
    if not re.fullmatch(r"%[!-.0-9;-~]{1,15}", text):
        raise BadInput(f'{quote(value)} is not a device, such as "%wwan0"')
    return text[1:]


def _numbered(
    lines: list[tuple[LineSettings, str]], nodes: tuple[Node, Node]
) -> list[LineSettings]:
    """Numbers come from a line's ends, so that both nodes agree on it while others come and go.

    The line that a link would have by default keeps that one's number, which is zero.
    """
    numbers: dict[int, LineSettings] = {}
    for line, ends in sorted(lines, key=lambda each: each[1]):
        if line.near and sum(other == ends for _, other in lines) > 1:
            raise BadInput("lines: two have the same ends")
        near = line.near if isinstance(line.near, tuple) else None
        is_default = (near, line.far) == (nodes[0].address, nodes[1].address)
        number = 0 if is_default else zlib.crc32(ends.encode()) % (MAX_LINES - 1) + 1
        while number in numbers:
            number = (number + 1) % MAX_LINES
        numbers[number] = replace(line, number=number)
    return sorted(numbers.values(), key=lambda line: line.place)


def _over(lines: list[LineSettings], link: Link) -> Link:
    """The link with these lines. It carries no more than they do."""
    if all(line.standby for line in lines):
        raise BadInput("lines: they are all on standby; at least one must not be")
    sums = (sum(line.capacity_pps for line in lines if line.standby is on) for on in (False, True))
    most, least = min(link.capacity_pps, max(sums)), link.min_capacity_pps
    if len(lines) == 1:  # its bounds and its name are the link's
        least = max(least, lines[0].min_capacity_pps)
        lines = [replace(lines[0], capacity_pps=math.inf, min_capacity_pps=0.0, place=0)]
    return replace(link, lines=tuple(lines), capacity_pps=most, min_capacity_pps=min(least, most))
