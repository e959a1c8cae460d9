import pytest

from protocol.errors import BadInput
from protocol.network.traffic import parse_traffic
from protocol.parsing.document import parse_toml
from tests.rigs.fakenet import network_text, parse, tunnel_text


def read(end, links="ab bc", **shape):
    text = network_text(links, end=end, **shape)
    return parse_traffic(parse_toml(text), parse(text), str)


def test_tunnels_that_fit():
    text = tunnel_text("Shell", min_rate="200pps", weight=3) + tunnel_text("back", ends="ca")
    tunnels = read(text + tunnel_text("dns", scheme="udp", min_rate="200pps")).tunnels
    assert list(tunnels) == ["shell", "back", "dns"] and tunnels["shell"].preferences.weight == 3
    assert (tunnels["back"].source, tunnels["back"].listen) == ("c", ("127.0.0.1", 2222))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (tunnel_text(ends="ax"), r"\[tunnels.t\]: to: unknown node 'x'"),
        (tunnel_text(ends="aa"), "joins two nodes"),
        (tunnel_text(ends="ad"), "no links lead from a to d"),
        (tunnel_text(wieght=2), "did you mean 'weight'"),
        (tunnel_text(weight=0), "weight: "),
        (tunnel_text().replace('connect = "tcp', 'connect = "udp'), "use one"),
        (tunnel_text().replace("connect", "#"), "'connect' is missing"),
        (tunnel_text() + tunnel_text("u"), "also the port of tunnel t"),
        (tunnel_text() + tunnel_text("u").replace(":2222", "0.0.0.0:2222"), "of tunnel t"),
        (tunnel_text(listen=7097, scheme="udp"), "of a's daemon"),
        (
            tunnel_text(min_rate="300pps", ends="ac")
            + tunnel_text("u", ends="cb", min_rate="101pps"),
            "minimum rates on link c>b come to 1.6 Mbit/s",
        ),
        ("[[tunnels]]", "tunnels: expected a table"),
    ],
)
def test_tunnels_that_cannot_work(text, words):
    with pytest.raises(BadInput, match=words):
        read(text, "ab bc de")


def gateway(number, *subnets):
    return f'ip = "10.201.0.{number}/24"\nsubnets = {list(subnets)}'


@pytest.mark.parametrize(
    ("nodes", "classes", "words"),
    [
        ({"a": gateway(1, "10.1.0.0/16"), "c": gateway(3, "10.1.2.0/24")}, "", "overlaps c's"),
        ({"a": gateway(1), "b": gateway(1)}, "", "overlaps b's 10.201.0.1/32"),
        ({"a": gateway(1, "127.0.0.0/8")}, "", "covers a's own address"),
        ({"a": gateway(0)}, "", "cannot be a host's"),
        ({"a": 'subnets = ["10.1.0.0/16"]'}, "", "give the node an `ip`"),
        ({}, '[classes.x]\nports = "9-1"', "rising range"),
        ({}, '[classes.x]\nprotocol = "upd"', "did you mean 'udp'"),
        ({}, '[classes.x]\nprotocol = "icmp"\nports = 1', "only tcp, udp and sctp"),
        ({}, "[classes.x]\ndscp = 64", "dscp: "),
        ({}, "[classes.default]\nports = 1", "unknown key 'ports'"),
    ],
)
def test_gateways_that_cannot_work(nodes, classes, words):
    with pytest.raises(BadInput, match=words):
        read(classes, nodes=nodes)
