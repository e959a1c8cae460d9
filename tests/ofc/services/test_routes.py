"""The gateway's routes, beside the host's own."""

from ipaddress import ip_address, ip_interface, ip_network

import pytest

from ofc.services.gateway.routes import HostRoute, Reach, plan
from tests.rigs.fakenet import network_text, parse

NETWORK = parse(
    network_text(
        nodes={
            "a": 'ip = "10.201.0.1/24"\nsubnets = "192.168.7.0/24"',
            "b": 'ip = ["10.201.0.2/24", "fd00::2/64"]\nsubnets = "192.168.1.0/24"',
        }
    )
)
RANGE, FAR, FAR_6 = "10.201.0.0/24", "192.168.1.0/24", "fd00::2/128"


def beside(subnet, reach, metric=0, addresses=()):
    return plan(NETWORK, "a", [HostRoute(ip_network(subnet), "eth0", reach, metric)], {*addresses})


@pytest.mark.parametrize(
    ("subnet", "reach", "metric", "left_out", "words"),
    [
        ("192.168.7.0/24", Reach.DIRECT, 100, None, ""),
        ("0.0.0.0/0", Reach.ROUTED, 0, None, ""),
        ("128.0.0.0/1", Reach.ROUTED, 0, None, ""),
        ("192.168.0.0/16", Reach.ROUTED, 0, None, "not this host's route to 192.168.0.0/16"),
        ("192.168.1.1/32", Reach.ROUTER, 0, FAR, "this host has its router 192.168.1.1"),
        (FAR, Reach.DIRECT, 0, FAR, "b's 192.168.1.0/24 is not routed"),
        (FAR, Reach.DIRECT, 4_000_000_000, FAR, "this host has 192.168.1.0/24 on eth0"),
        (FAR, Reach.ROUTED, 600, FAR, "is not routed"),
        ("192.168.0.0/16", Reach.DIRECT, 100, FAR, "this host has 192.168.0.0/16"),
        ("192.168.1.128/25", Reach.DIRECT, 100, None, "only in part"),
        ("fd00::/64", Reach.DIRECT, 256, FAR_6, "b's fd00::2/128 is not routed"),
        ("10.201.0.0/16", Reach.DIRECT, 0, RANGE, "the network's range 10.201.0.0/24 is not"),
    ],
)
def test_the_hosts_own_networks_come_first(subnet, reach, metric, left_out, words):
    found = beside(subnet, reach, metric)
    assert {*map(str, found.routes)} == {RANGE, FAR, FAR_6} - {left_out}
    assert words in "".join(found.warnings) and bool(found.warnings) == bool(words)
    assert found.ips == (set() if left_out == RANGE else {ip_interface("10.201.0.1/24")})


def test_an_address_that_the_host_has_already_takes_nothing_from_it():
    found = beside("10.201.0.1/32", Reach.DIRECT, addresses=[ip_address("10.201.0.1")])
    assert found.ips and ip_network(RANGE) in found.routes and not found.warnings


def test_a_blackhole_that_stands_behind_the_tunnel_stays_behind_it():
    found = beside(FAR, Reach.NONE, 1000)
    assert found.routes[ip_network(FAR)] < 1000 and not found.warnings
