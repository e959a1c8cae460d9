"""What gateways with `exit` and `via` pass on, on the virtual clock. Node a goes via b."""

from collections import Counter
from ipaddress import ip_address, ip_network

import pytest
from pytest import approx

from ofc.services.gateway import ip
from ofc.services.gateway.routes import HostRoute, Reach, Surroundings
from tests.rigs.fakenet import Net
from tests.rigs.gateways import NODES, Site, datagram

WEB, WEB6 = "203.0.113.2", "2001:db8:3::2"
ROUTES = [
    ("0.0.0.0/0", "wan", Reach.ROUTED),
    ("198.51.100.0/24", "wan", Reach.DIRECT),
    ("169.254.0.0/16", "wan", Reach.DIRECT),
    ("192.168.5.0/24", "lan", Reach.DIRECT),
    ("2001:db8:5::/64", "lan", Reach.DIRECT),
    ("192.0.2.0/24", "lan", Reach.ROUTED),
    ("198.18.0.0/15", "wan", Reach.ROUTED),
    ("::/0", "wan", Reach.ROUTED),
]


def host(routes, *addresses):
    rows = [HostRoute(ip_network(subnet), *rest) for subnet, *rest in routes]
    return Surroundings({*map(ip_address, addresses)}, rows)


def sites(routes=ROUTES, exit_keys=NODES["b"]):
    nodes = NODES | {"a": f'{NODES["a"]}\nvia = "b"', "b": f"{exit_keys}\nexit = true"}
    net = Net("ab bc", "1000pps", nodes=nodes)
    net.delay, net.timeout = 0.01, float("inf")
    a, b, c = (Site(net, node) for node in "abc")
    a.gateway.know_host(host([("192.168.1.0/24", "wifi", Reach.DIRECT)]))
    b.gateway.know_host(host(routes, "198.51.100.2", "192.168.5.1", "169.254.0.2"))
    return net, a, b, c


def outcome(net, a, b, to):
    a.send(sent := datagram("fd88::1" if ":" in to else "10.1.0.1", to))
    net.run(1)
    errors = [each for each in a.got if ip.addresses(each).startswith(ip_address(to).packed)]
    return "passed" if sent in b.got else "unreachable" if errors else "lost"


def test_an_exit_opens_the_internet_its_subnets_and_its_own_outer_address():
    net, a, b, _ = sites()
    for to in WEB, WEB6, "198.18.0.1", "10.2.0.1", "198.51.100.2":
        assert outcome(net, a, b, to) == "passed", to
    closed = "198.51.100.3 192.168.5.1 192.168.5.9 192.0.2.1 172.16.0.1 2001:db8:5::9 fd00::1"
    for to in closed.split():
        assert outcome(net, a, b, to) == "unreachable", to
    assert b.gateway.drops == {"refused": 7}


def test_it_refuses_link_local_addresses_whatever_the_node_sends():
    _, _, b, _ = sites()
    for to in "169.254.0.2", "169.254.9.9", "fe80::1", "127.0.0.1", "224.0.0.1":
        assert not b.gateway._border.lets_out("a", ip_address(to).packed)


@pytest.mark.parametrize(
    "lacks", [{"routes": ROUTES[:-1]}, {"exit_keys": 'ip = "10.201.0.2/24"'}], ids=["router", "ip"]
)
def test_an_exit_with_no_ipv6_says_so(lacks):
    net, a, b, _ = sites(**lacks)
    assert [outcome(net, a, b, to) for to in (WEB, WEB6)] == ["passed", "unreachable"]


def test_it_serves_only_the_nodes_that_name_it():
    net, _, b, c = sites()
    c.gateway._border.exit_to = lambda address: "b"  # as with a file of its own making
    c.send(datagram("10.201.0.3", WEB))
    net.run(1)
    assert not b.got and b.gateway.drops == {"forged": 1}


def test_only_its_exit_speaks_for_the_internet_and_not_for_its_lan_or_other_nodes():
    net, a, b, c = sites()
    b.send(answer := datagram(WEB, "10.1.0.1"), datagram(WEB, "10.201.0.3"))
    b.send(datagram("192.168.1.9", "10.1.0.1"), datagram("10.201.0.3", "10.1.0.1"))
    c.send(datagram(WEB, "10.1.0.1"))
    net.run(1)
    assert (a.got, c.got, a.gateway.drops) == ([answer], [], {"forged": 3})


def test_hosts_that_download_share_equally_however_many_servers_they_ask():
    net, a, b, _ = sites()
    many = [datagram(f"203.0.113.{n}", "10.1.0.1") for n in range(1, 7)]
    net.every(0.02, lambda: b.send(*many, *[datagram(WEB, "10.1.0.2")] * 6))
    net.run(4)
    got = Counter(each[19] for each in a.got)
    assert got[1] == approx(got[2], rel=0.1)
