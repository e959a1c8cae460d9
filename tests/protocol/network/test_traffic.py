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
