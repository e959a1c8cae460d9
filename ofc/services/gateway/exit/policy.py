"""The routing rules of a host with `via`, and the table that they lead to. As `ip rule` lists them:

    31750  fwmark OUTSIDE goto 31755                  the daemon, and a DHCP client's renewals
    31751  lookup main suppress_prefixlength 0        the host keeps all but its default routes
    31752  from UNSPECIFIED, or the node's ip, or fwmark INSIDE lookup 31750
    31753  from ANY ADDRESS iif lo goto 31755         answers from the host's other addresses
    31754  lookup 31750                               all that is left, such as what it forwards
    31755  nop                                        the host's own rules follow

A program that has chosen its source address gets the ordinary route at first. `ruleset` then marks
it INSIDE, unless it is answering a caller. So ssh works even while the tunnel's device is missing.
The table's route into that device has an unreachable one behind it, so nothing leaks meanwhile.
"""

import socket
from collections.abc import Iterator
from contextlib import suppress
from ipaddress import ip_network
from itertools import chain
from typing import Any, NamedTuple

from pyroute2 import IPRoute, NetlinkError, NFCTSocket

from ofc.services.gateway.table import EXIT_TABLE, MAIN_TABLE, read_routes
from protocol.io.kernel import is_ipv6_off
from protocol.network.addressing import Interface, Subnet
from protocol.network.exits import INSIDE, OUTSIDE

FIRST, LAST = 31750, 31755  # before the rules that `ip rule add` has numbered by itself
_LOOK_UP, _GO_TO, _NOTHING = 1, 2, 3
_FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
_EVERYTHING = {4: ip_network("0.0.0.0/0"), 6: ip_network("::/0")}
# Multicast, broadcast and link-local addresses are the LAN's, though only a default route has them.
_ON_LINK = ip_network("224.0.0.0/3"), ip_network("169.254.0.0/16")
_KERNEL = 2  # as their origin, since systemd-networkd deletes all others that it has not made
_DHCP = "67:67"

_Place = tuple[Subnet, int]  # of a route: its subnet and its metric


class Rule(NamedTuple):
    """The fields have pyroute2's names."""

    family: int
    priority: int
    action: int
    table: int | None = None
    goto: int | None = None
    suppress_prefixlen: int | None = None
    src: str | None = None
    src_len: int | None = None
    iifname: str | None = None
    fwmark: int | None = None
    fwmask: int | None = None
    ip_proto: int | None = None
    dport_range: str | None = None


def _rules(version: int, ips: tuple[Interface, ...]) -> Iterator[Rule]:
    family = _FAMILIES[version]
    leave = Rule(family, FIRST, _GO_TO, goto=LAST)
    enter = Rule(family, FIRST + 2, _LOOK_UP, EXIT_TABLE)
    yield Rule(family, LAST, _NOTHING)
    yield leave._replace(fwmark=OUTSIDE, fwmask=OUTSIDE)
    if version == 4:
        yield leave._replace(iifname="lo", ip_proto=socket.IPPROTO_UDP, dport_range=_DHCP)
    yield Rule(family, FIRST + 1, _LOOK_UP, MAIN_TABLE, suppress_prefixlen=0)
    yield enter._replace(fwmark=INSIDE, fwmask=INSIDE)
    # In IPv6, a look-up that has no source yet matches no `from`, and so reaches the last rule.
    for source in *(ip.ip for ip in ips if ip.version == version), _EVERYTHING[version][0]:
        yield enter._replace(src=str(source), src_len=source.max_prefixlen)
    for half in _EVERYTHING[version].subnets():
        yield leave._replace(priority=FIRST + 3, iifname="lo", src=str(half[0]), src_len=1)
    yield enter._replace(priority=FIRST + 4)


def _routes(version: int, device: int) -> dict[_Place, dict[str, object]]:
    thrown: list[Subnet] = [subnet for subnet in _ON_LINK if subnet.version == version]
    return {
        **{(subnet, 1): {"type": "throw"} for subnet in thrown},
        (_EVERYTHING[version], 2): {"type": "unreachable"},
        (_EVERYTHING[version], 1): {"oif": device},
    }


def _read_rules(netlink: Any, version: int) -> set[Rule]:
    rules = set()
    for message in netlink.get_rules(family=_FAMILIES[version]):
        if FIRST <= (message.get("FRA_PRIORITY") or 0) <= LAST:
            values = {key: message.get(f"FRA_{key.upper()}") for key in Rule._fields}
            values |= {key: message[key] or None for key in ("family", "action", "src_len")}
            values["table"] = values["table"] or None
            values["suppress_prefixlen"] = 0 if values["suppress_prefixlen"] == 0 else None
            rules.add(Rule(**values))
    return rules


def _given(rule: Rule) -> dict[str, object]:
    return {key: value for key, value in rule._asdict().items() if value is not None}


def set_policy(device: int, ips: tuple[Interface, ...]) -> list[str]:
    """Lead into that device, or with no `ips` remove everything. Returns what went wrong.

    What is missing is added before what is stale is removed, so no packet slips through.
    """
    try:
        with IPRoute() as netlink:
            present = {(route.subnet, route.metric) for route in read_routes(EXIT_TABLE)}
            faults = [_set(netlink, version, device, ips, present) for version in _FAMILIES]
        if present and not ips:
            _forget_connections()
    except NetlinkError as error:
        return [f"cannot set the routing rules: {error.args[-1]}"]
    return [*chain(*faults)]


def _forget_connections() -> None:
    """The LAN's would now leave by the ordinary route, and the host's NAT would pass them over."""
    for family in _FAMILIES.values():
        with NFCTSocket(nfgen_family=family) as conntrack:
            conntrack.flush(mark=INSIDE, mark_mask=INSIDE)


def _set(
    netlink: Any, version: int, device: int, ips: tuple[Interface, ...], present: set[_Place]
) -> list[str]:
    routes, table = _routes(version, device) if ips else {}, {"table": EXIT_TABLE}
    rules, old = [*_rules(version, ips)] if ips else [], _read_rules(netlink, version)
    faults = []
    for subnet, metric in (place for place in routes if place not in present):
        values = {"dst": str(subnet), "priority": metric, "proto": _KERNEL, **table}
        faults += _add(version, netlink.route, values | routes[subnet, metric])
    for rule in (rule for rule in rules if rule not in old):
        faults += _add(version, netlink.rule, _given(rule) | {"protocol": _KERNEL})
    # From the last, or the rules that exempt would go before those that they exempt from.
    for rule in sorted(old - {*rules}, key=lambda rule: (rule.priority == LAST, -rule.priority)):
        with suppress(NetlinkError):
            netlink.rule("del", **_given(rule))
    for subnet, metric in present - routes.keys():
        if subnet.version == version:
            with suppress(NetlinkError):
                netlink.route("del", dst=str(subnet), priority=metric, proto=_KERNEL, **table)
    return faults


def _add(version: int, call: Any, values: dict[str, object]) -> list[str]:
    try:
        call("add", **values)
    except NetlinkError as error:
        if version == 4 or not (is_ipv6_off() or is_ipv6_off("default")):
            return [f"cannot route IPv{version} through the exit: {error.args[-1]}"]
    return []
