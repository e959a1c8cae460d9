"""Reading Linux's network settings, and what it lets this process do."""

import os
import re
from pathlib import Path

from protocol.io.files import cause

IPV6_IS_OFF = "IPv6 is turned off on this host; see `sysctl -a -r disable_ipv6`"
SETTINGS = Path("/proc/sys")
FORWARDING = {4: "net.ipv4.ip_forward", 6: "net.ipv6.conf.all.forwarding"}
STRICT = 1  # of rp_filter
NET_ADMIN, NET_RAW = 12, 13  # capabilities


def has_capability(number: int) -> bool:
    try:
        found = re.search(r"CapEff:\s*(\w+)", Path("/proc/self/status").read_text())
    except OSError:
        return False
    return bool(found and int(found[1], 16) >> number & 1)


def release() -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))


def setting(*name: str) -> int | None:
    try:
        return int(SETTINGS.joinpath(*name).read_text())
    except (OSError, ValueError):
        return None


def is_ipv6_off(device: str = "all") -> bool:
    is_missing = (
        SETTINGS.joinpath("net/ipv4").exists() and not SETTINGS.joinpath("net/ipv6").exists()
    )
    return is_missing or setting("net", "ipv6", "conf", device, "disable_ipv6") == 1


def cause_at(host: str, error: BaseException) -> str:
    """Why a host cannot be reached. With IPv6 off, the kernel's own words do not say so."""
    return IPV6_IS_OFF if ":" in host and is_ipv6_off() else cause(error)
