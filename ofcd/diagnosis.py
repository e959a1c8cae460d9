"""Settings of this host that make a line silent, though the line itself is well."""

from ofcd.addresses import source_for
from ofcd.links.line import Line
from protocol.io.kernel import IPV6_IS_OFF, STRICT, is_ipv6_off, setting
from protocol.units import Address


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
    return max(modes) == STRICT and source_for(far[0], device) not in ("", source_for(far[0]))
