"""Linux's network settings, which are read only to say why something does not work."""

from pathlib import Path

from protocol.io.files import cause

IPV6_IS_OFF = "IPv6 is turned off on this host; see `sysctl -a -r disable_ipv6`"
_SETTINGS = Path("/proc/sys")


def setting(*name: str) -> int | None:
    try:
        return int(_SETTINGS.joinpath(*name).read_text())
    except (OSError, ValueError):
        return None


def is_ipv6_off(device: str = "all") -> bool:
    is_missing = (
        _SETTINGS.joinpath("net/ipv4").exists() and not _SETTINGS.joinpath("net/ipv6").exists()
    )
    return is_missing or setting("net", "ipv6", "conf", device, "disable_ipv6") == 1


def cause_at(host: str, error: BaseException) -> str:
    """Why a host cannot be reached. With IPv6 off, the kernel's own words do not say so."""
    return IPV6_IS_OFF if ":" in host and is_ipv6_off() else cause(error)
