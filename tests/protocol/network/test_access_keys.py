import math

import pytest

from protocol.errors import BadInput
from protocol.network.model import name_hops
from protocol.network.traffic import parse_traffic
from protocol.parsing.document import parse_toml
from protocol.wire.probe import Hop
from tests.rigs.fakenet import network_text, parse, tunnel_text


def text_with(keys, **more):
    return network_text("ab ac", "auto", nodes={"a": keys}, **more)


def test_a_node_with_several_links_has_an_access_line_with_the_law_at_the_top():
    access = parse(network_text("ab ac", "5Mbit", 'law = "gradient"\nstep = 2')).access
    assert [*access] == [("a", "*"), ("*", "a")]
    assert {(link.capacity_pps, link.law.step) for link in access.values()} == {(math.inf, 2)}


def test_each_direction_has_a_rate_or_no_price():
    access = parse(text_with('Uplink = "2 Mbit/s"\ndownlink = " None"')).access
    assert access["a", "*"].capacity_pps == 500 and not access["*", "a"].priced


def test_a_top_that_needs_each_links_own_keys_is_still_valid():
    links = dict.fromkeys(("ab", "ac"), 'estimate = "declared"')
    assert parse(network_text(links, top="average = 3")).links["a", "b"].average == 3


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (text_with('uplink = "fast"'), r"\[nodes.a\]: uplink: 'fast' is not \"auto\", \"none\" or"),
        (text_with("uplink = false"), 'is not "auto", "none" or a rate'),
        (text_with('downlink = ["1Mbit", "2Mbit"]'), 'is not "auto", "none" or a rate'),
        (text_with('downlink = "0Mbit"'), "must be above zero"),
        (text_with('uplnk = "1Mbit"'), "did you mean 'uplink'"),
        (network_text({"ab": 'uplink = "1Mbit"'}), r"move it under its node's \[nodes.NAME\]"),
    ],
)
def test_a_fault_is_named(text, words):
    with pytest.raises(BadInput, match=words):
        parse(text)


def test_the_minimum_rates_of_tunnels_to_different_nodes_must_fit_one_uplink():
    tunnels = (
        tunnel_text(far, port, ends="a" + far, min_rate="300pps")
        for port, far in enumerate("bc", 80)
    )
    text = text_with('uplink = "500pps"', end="".join(tunnels))
    with pytest.raises(BadInput, match=r"minimum rates on a's uplink come to 2\.4 Mbit/s"):
        parse_traffic(parse_toml(text), parse(text), str)


def test_hops_are_named():
    hops = [Hop(ord(node), 0, 1) for node in "aabbbcd"]
    names = ["a>*", "a>b", "*>b", "b>*", "b>c", "c>d", "*>d"]
    assert name_hops(hops, 0b1000100, ord("d"), chr) == names
