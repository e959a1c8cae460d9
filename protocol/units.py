"""Rates, times, numbers, names and addresses as users write them.

Inside the program a rate is packets per second and a time is seconds.
"""

import ipaddress
import math
import re
import unicodedata
from dataclasses import dataclass
from datetime import UTC, datetime

from protocol.errors import BadInput, error_context, quote

PACKET_BYTES = 500
MAX_RATE_PPS = 2.5e8  # 1 Tbit/s, just inside what the header's rate field holds
MAX_SECONDS = 1e9
DEFAULT_PORT = 7500
EVERY_HOST, LOOPBACK = "::", "localhost"  # each stands for both families

Address = tuple[str, int]
End = Address | str  # of a line; a device's name if it has no address


@dataclass(frozen=True)
class Stream:
    """A TCP connection. A new number asks for a new one."""

    number: int


ACCEPTED = Stream(0)  # one that the far end has made
# The last is the local end, where it is not the node's own UDP socket.
Peer = Address | tuple[str, int, End | Stream]

_QUANTITY = re.compile(r"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)\s*([a-zA-Z/ ]*)")
_PREFIXES = {"k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "ki": 2.0**10, "mi": 2.0**20, "gi": 2.0**30}
_BIT, _BYTE = 1 / (8 * PACKET_BYTES), 1 / PACKET_BYTES
_RATE_UNITS = {
    **dict.fromkeys(["pps", "p/s", "packets/s"], 1.0),
    **dict.fromkeys(["", "bit", "bits", "bit/s", "bits/s", "bps", "b/s"], _BIT),
    **dict.fromkeys(["byte/s", "bytes/s"], _BYTE),
}
_TIME_UNITS = {
    **dict.fromkeys(["us", "usec"], 1e-6),
    **dict.fromkeys(["ms", "msec", "millisecond", "milliseconds"], 1e-3),
    **dict.fromkeys(["", "s", "sec", "secs", "second", "seconds"], 1.0),
    **dict.fromkeys(["min", "mins", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hour", "hours"], 3600.0),
    **dict.fromkeys(["d", "day", "days"], 86400.0),
}
_HOST_AND_PORT = re.compile(r"(?:\[([0-9a-f:.]+)\]|(\*|[a-z0-9_.-]{0,253}))(?::([^:/]*))?")
# What people write in place of HOST:PORT, and what to tell them.
_NOT_ADDRESSES = {
    r"\[?[0-9a-f]*:[0-9a-f:]*%.*": "is a link-local address with a zone, which OFC does not"
    " support; use a global or unique local address",
    r"%.*": "is a device, which only a line's `ends` can name; write HOST:PORT",
    r"\w+://.*": "is a URL; write only its HOST:PORT",
    r"[][0-9a-f:.]+/[0-9.]+(:[0-9]+)?": "has a prefix length; leave that out, and write HOST:PORT",
    r"[0-9a-f.]*(:[0-9a-f.]*){2,}": "is not HOST:PORT (an IPv6 address goes in [brackets])",
}


def _quantity(value: object, expected: str) -> tuple[float, str]:
    text = "" if isinstance(value, bool) else str(value).strip()
    if re.match(r"[1-9][0-9]{0,2}(,[0-9]{3}){2}|[1-9][0-9]{0,2},[0-9]{3}\.", text):
        text = text.replace(",", "")  # these can only part thousands
    if re.match(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}(?![0-9])", text):
        both = f"{quote(text.replace(',', ''))} or {quote(text.replace(',', '.', 1))}"
        raise BadInput(f"the comma in {quote(value)} is ambiguous; write {both}")
    text = re.sub(r"(?i)(/ *| per )(s|sec|second)$", lambda end: f"/{end[2][0]}", text)
    match = _QUANTITY.fullmatch(text.replace(",", ".", 1)) if len(text) < 100 else None
    if not match or not math.isfinite(number := float(match[1])):
        raise BadInput(f"{quote(value)} is not {expected}")
    return number, match[2].replace(" ", "")


def parse_rate(value: object, *, zero: bool = False) -> float:
    """Packets per second from `400pps`, `1.6Mbit`, `1,6 Mbits/sec`, `1.6M` or `200kB/s`."""
    expected = "a rate such as 400pps, 1.6Mbit or 200kB/s"
    number, unit = _quantity(value, expected)
    if not unit and number:
        raise BadInput(f"{quote(value)} needs a unit: write {number:g}pps or {number:g}Mbit")
    length = 2 if unit[1:2] == "i" else 1
    prefix = _PREFIXES.get(unit[:length].lower())
    base = unit[length:] if prefix else unit
    if base in ("B", "b", "BPS", "B/S"):
        start = f"{number:g}{unit.removesuffix(base)}"
        raise BadInput(f"{quote(value)} is ambiguous: write {start}bit or {start}B/s")
    size = _BYTE if base in ("B/s", "Bps") else _RATE_UNITS.get(base.lower())
    if size is None:
        raise BadInput(f"{quote(value)} is not {expected}")
    rate = float(f"{number * (prefix or 1) * size:.15g}")
    if rate <= 0 and not (zero and rate == 0):
        raise BadInput(f"{quote(value)} must be above zero")
    if rate and not 1e-3 <= rate <= MAX_RATE_PPS:
        raise BadInput(f"{quote(value)} is outside the limits of 0.001pps and 1Tbit")
    return rate


def parse_time(value: object, *, zero: bool = False) -> float:
    """Seconds from `500ms`, `40s`, `2min` or a bare number."""
    expected = "a time such as 500ms, 40s or 2min"
    number, unit = _quantity(value, expected)
    if unit.lower() not in _TIME_UNITS:
        raise BadInput(f"{quote(value)} is not {expected}")
    seconds = parse_number(number, zero=zero) * _TIME_UNITS[unit.lower()]
    if seconds > MAX_SECONDS:
        raise BadInput(f"{quote(value)} is above the limit of {MAX_SECONDS:g} seconds")
    return float(f"{seconds:.15g}")


def parse_date(value: object) -> float:
    """Seconds since 1970. One with no zone is in UTC, so that all hosts read it alike."""
    try:
        date = datetime.fromisoformat(str(value).strip().upper())
        return date.replace(tzinfo=date.tzinfo or UTC).astimezone(UTC).timestamp()
    except (ValueError, OverflowError):
        raise BadInput(f"{quote(value)} is not a date such as 2030-01-31T12:00:00Z") from None


def parse_timeout(value: object) -> float:
    """A time, or `none` for ever."""
    return math.inf if str(value).strip().lower() == "none" else parse_time(value)


def parse_number(value: object, *, zero: bool = False) -> float:
    """A positive number of a size that prices can carry."""
    number, unit = _quantity(value, "a number")
    if unit:
        raise BadInput(f"{quote(value)} is not a number")
    if number <= 0 and not (zero and number == 0):
        raise BadInput(f"{number:g} must be {'zero or more' if zero else 'above zero'}")
    if number and not 1e-18 <= number <= 1e18:
        raise BadInput(f"{number:g} is outside the limits of 1e-18 and 1e18")
    return number


def parse_integer(value: object, low: int, high: int) -> int:
    text = str(value).strip()
    if not (re.fullmatch("[0-9]{1,18}", text) and low <= int(text) <= high):
        raise BadInput(f"{quote(value)} is not a whole number from {low} to {high}")
    return int(text)


def parse_size(value: object) -> float:
    """Bytes from `30000`, `30kB` or `1.5 MB`."""
    expected = "a size in bytes, such as 30000 or 30kB"
    number, unit = _quantity(value, expected)
    if not re.fullmatch("([kKmMgG]?B|[bB]ytes)?", unit) or number < 1:
        raise BadInput(f"{quote(value)} is not {expected}")
    return number * _PREFIXES.get(unit[:1].lower(), 1)


def parse_port(value: object) -> int:
    return parse_integer(value, 1, 65535)


def parse_text(value: object) -> str:
    if not isinstance(value, str):
        raise BadInput(f"{quote(value)} must be text in quotes")
    return value.strip()


def parse_name(value: object) -> str:
    """A name in lower case. Its alphabet is plain text in CSV, plots, labels and terminals."""
    name = unicodedata.normalize("NFC", parse_text(value).lower())
    if not re.fullmatch(r"[^\W_][\w.-]{0,62}", name):
        raise BadInput(
            f"{quote(value)} is not a name: use up to 63 letters, digits, '.', '_' and '-',"
            " starting with a letter or digit"
        )
    return name


def parse_address(
    value: object, default_port: int | None = DEFAULT_PORT, loopback: str = "127.0.0.1"
) -> Address:
    """`host:port`, `[v6]:port`, `host`, `*:port`, or `:port` and `port` for `loopback`."""
    text = str(value).strip().lower()
    if text.isdigit():
        text = ":" + text
    match = _HOST_AND_PORT.fullmatch(text)
    if not text or not match or (match[1] and not ip_version(match[1])):
        faults = (fault for form, fault in _NOT_ADDRESSES.items() if re.fullmatch(form, text[:300]))
        raise BadInput(f"{quote(value)} {next(faults, 'is not HOST:PORT')}")
    if match[3] is None and default_port is None:
        raise BadInput(f"{quote(value)} needs a port: write HOST:PORT")
    host = match[1] or match[2] or LOOPBACK
    if host in (LOOPBACK, "*"):
        host = loopback if host == LOOPBACK else EVERY_HOST
    elif ip_version(host):
        ip = ipaddress.ip_address(host)
        host = str(getattr(ip, "ipv4_mapped", None) or ip)
    elif not re.fullmatch(r"([\w-]{1,63}\.)*(?!\d+\.?$)[\w-]{1,63}\.?", host):
        raise BadInput(f"{quote(host)} is neither a host name nor an IP address")
    with error_context("its port"):
        return host, parse_port(default_port if match[3] is None else match[3])


def parse_target(value: object) -> tuple[str, int]:
    node, colon, port = parse_text(value).rpartition(":")
    if not colon:
        raise BadInput(f"{quote(value)} is not NODE:PORT, such as b:5001")
    return parse_name(node), parse_port(port)


def parse_metrics_address(value: object) -> Address:
    """`HOST:PORT`, or the URL that a browser or Prometheus is given."""
    url = re.fullmatch(r"http://([^/]*)(/|/metrics/?)?", str(value).strip().lower())
    return parse_address(url[1] if url else value, default_port=None)


def scheme_of(value: object) -> str:
    return _split_url(value)[0]


def _split_url(value: object) -> tuple[str, str]:
    text = str(value).strip().lower()
    found = re.match(r"(\w*)://|(tcp|udp):/?", text)
    return (found[1] or found[2] or "", text[found.end() :]) if found else ("", text)


def parse_url(value: object, scheme: str = "", loopback: str = "127.0.0.1") -> tuple[str, Address]:
    """`tcp://HOST:PORT` or `udp://HOST:PORT`. Where the `scheme` is known, it may be left out."""
    scheme, rest = scheme_of(value) or scheme, _split_url(value)[1].rstrip("/")
    if scheme not in ("tcp", "udp"):
        where = f":{rest}" if rest.isdigit() and len(rest) < 6 else "HOST:PORT"
        raise BadInput(
            f'{quote(value)} does not say TCP or UDP; write "tcp://{where}" or "udp://{where}"'
        )
    return scheme, parse_address(rest, None, loopback)


def parse_target_url(value: object, scheme: str = "") -> tuple[str, Address]:
    """The same for a place to connect to, where a local server may have either family."""
    if _split_url(value)[1].startswith("*"):
        raise BadInput(f"{quote(value)} is only for listening; name the host to connect to")
    return parse_url(value, scheme, LOOPBACK)


def ip_version(host: str) -> int | None:
    """4 or 6 for an IP address, None for a name."""
    try:
        return ipaddress.ip_address(host).version
    except ValueError:
        return None


def format_address(address: Address) -> str:
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def format_rate(rate_pps: float) -> str:
    bits = rate_pps / _BIT
    for prefix, size in (("G", 1e9), ("M", 1e6), ("k", 1e3)):
        if bits >= size * 0.9995:
            return f"{bits / size:.3g} {prefix}bit/s"
    return f"{bits:.0f} bit/s"
