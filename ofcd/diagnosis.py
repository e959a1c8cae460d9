"""Settings of this host that make a line silent, though the line itself is well."""

import socket

from ofcd.links.line import Line
from protocol.io.kernel import IPV6_IS_OFF, is_ipv6_off, setting
from protocol.units import Address

STRICT = 1  # of rp_filter


def diagnose(line: Line, own: Address | None) -> str:
    """`own` is the node's address. Empty if nothing is found."""
    near = line.settings.near or own
    addresses = line.remote.addresses or ([near] if isinstance(near, tuple) else [])
    fours = [address for address in addresses if ":" not in address[0]]
    if addresses and not fours and is_ipv6_off():
        return IPV6_IS_OFF
    if isinstance(near, str) and fours and _filters(near, fours[0]):
        return (
            f"strict rp_filter drops what comes in on {near}, as the route back takes another"
            f" device; run: sysctl -w net.ipv4.conf.{near.replace('.', '/')}.rp_filter=2"
        )
    return ""


def _filters(device: str, far: Address) -> bool:
    modes = (setting("net", "ipv4", "conf", name, "rp_filter") or 0 for name in ("all", device))
    return max(modes) == STRICT and _source(far, device) not in (None, _source(far, ""))


def _source(far: Address, device: str) -> str | None:
    """The address that the routes would send from. Connecting a UDP socket sends nothing."""
    try:
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device.encode())
            sock.connect(far)
            return str(sock.getsockname()[0])
    except OSError:
        return None
