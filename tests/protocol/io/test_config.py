"""The network file as people type it, and as a start and a reload take it."""

from ipaddress import ip_network
from pathlib import Path

import pytest

from protocol.errors import BadInput
from protocol.io.config import check_node, read_config, warn_of_doubts
from tests.rigs.fakenet import lines_text, network_text, tunnel_text

IPS = {"a": 'ip = "10.201.0.1/24"\n', "b": 'ip = "10.201.0.2/24"\n'}


def read(*shape, before=None, **more):
    return read_config(Path("file"), before, text=network_text(*shape, **more))


def tunnel(listen, connect):
    return f'[tunnels.t]\nfrom = "a"\nto = "b"\nlisten = {listen}\nconnect = {connect}\n'


@pytest.mark.parametrize(
    ("typed", "ports"),
    [
        ('"5060,5061"', [range(5060, 5061), range(5061, 5062)]),
        ('"10000:20000"', [range(10000, 20001)]),
        ('["80, 443", "7..9"]', [range(80, 81), range(443, 444), range(7, 10)]),
    ],
)
def test_ports(typed, ports):
    config = read(nodes=IPS, end=f"[classes.x]\nports = {typed}")
    assert list(config.traffic.classes["x"].match.ports) == ports


@pytest.mark.parametrize(
    ("listen", "connect", "meant"),
    [
        ("8080", '"tcp://web:80"', ("tcp", ("127.0.0.1", 8080), ("web", 80))),
        ('"tcp:8080"', '"web:80"', ("tcp", ("127.0.0.1", 8080), ("web", 80))),
        ('"8080"', '"udp://web:80"', ("udp", ("127.0.0.1", 8080), ("web", 80))),
        ('"tcp://*:8080"', "80", ("tcp", ("::", 8080), ("localhost", 80))),
    ],
)
def test_a_tunnels_ends(listen, connect, meant):
    found = read(end=tunnel(listen, connect)).traffic.tunnels["t"]
    assert (found.scheme, found.listen, found.connect) == meant


def test_a_port_of_its_own():
    nodes = read(keyed="ab", hidden="a", nodes={"a": "port = 7600"}).network.nodes
    assert (nodes["a"].port, nodes["a"].address, nodes["b"].port) == (7600, None, 7098)


@pytest.mark.parametrize(
    ("shape", "words"),
    [
        ({"end": tunnel(8080, 80)}, '8080 does not say TCP or UDP; write "tcp://:8080"'),
        ({"end": tunnel(1, '"tcp://*:80"')}, "only for listening"),
        ({"end": 'ip = "10.0.0.1/24"'}, r"#1: 'ip' does not belong here; move it under its node's"),
        ({"end": 'public_key = "x"', "hidden": "b"}, "'public_key' does not belong here"),
        ({"end": tunnel_text() + "subnets = []"}, r"\[tunnels.t\]: 'subnets' does not belong"),
        ({"links": {"ab": lines_text("").replace("127.0.1.97", "eth0.100")}}, 'write "%eth0.100"'),
        ({"end": "[nodes.a]"}, "given twice; put its keys together"),
        ({"end": '[tunnels]\nfrom = "a"'}, r"write each one under \[tunnels.NAME\]"),
        ({"end": "weight = 2"}, r"move it under a \[tunnels.NAME\]"),
        ({"end": "[[links.lines]]\ncost = 2"}, r"move it under its \[\[links\]\]"),
        ({"end": '[classes.x]\nports = "5060/udp"'}, "not a port, or a range"),
        ({"nodes": {"a": "port = 1"}}, "its port is 1, but its address has 7097"),
        ({"nodes": {"a": f"subnets = {['x'] * 50_001}"}}, "subnets: the limit is 50000"),
    ],
)
def test_the_real_cause_is_named(shape, words):
    with pytest.raises(BadInput, match=words):
        read(**shape)


def test_a_subnet_with_no_prefix_length_stays_one_address():
    config = read(
        nodes=IPS | {"a": IPS["a"] + 'subnets = ["192.168.1.0", "192.168.2.7/32", "192.168.3.128"]'}
    )
    assert config.network.nodes["a"].subnets[0] == ip_network("192.168.1.0/32")
    doubt, other = config.doubts
    assert '"192.168.3.128/32"' in other
    assert doubt.startswith("file: [nodes.a]: subnets: ") and '"192.168.1.0/24"' in doubt


@pytest.mark.parametrize("end", ["eth0", "enp3s0", "wwan0", "wan", "lte.example.org"])
def test_a_device_without_its_percent_sign(end):
    lines = lines_text("", "").replace("127.0.1.97", end)
    doubts = read({"ab": lines}, keyed="ab").doubts
    assert [f'write "%{end}"' in text for text in doubts] == [True] * ("example" not in end)


def test_a_line_whose_end_lies_in_subnets():
    nodes = IPS | {"b": IPS["b"] + 'subnets = ["10.0.2.0/24"]'}
    [doubt] = read({"ab": lines_text("", "").replace("127.", "10.")}, nodes=nodes).doubts
    assert "10.0.2.0/24 covers the far end of a>b/2" in doubt


def test_a_subnet_that_no_router_can_reach():
    [doubt] = read(nodes=IPS | {"b": IPS["b"] + 'subnets = "224.0.0.0/4"'}).doubts
    assert "[nodes.b]: subnets: 224.0.0.0/4 is not for addresses" in doubt


@pytest.mark.parametrize(("name", "is_warned"), [("a", False), ("c", True), (None, True)])
def test_a_node_with_no_ip_among_nodes_that_have_one(caplog, name, is_warned):
    warn_of_doubts(read("ab bc", nodes=IPS), name)
    warn_of_doubts(read("ab bc"), name)
    assert ["c: no `ip`" in text for text in caplog.messages] == [True] * is_warned


TUNNELS = tunnel_text("t", ends="ab") + tunnel_text("u", 2223, ends="bd")
WHOLE = network_text("ab bc cd", keyed="abcd", hidden="a", end=TUNNELS)


def without(text, *starts):
    """The tables, or else the lines, that start so."""
    for start in starts:
        at = text.index(start)
        text = text[:at] + text[text.index("\n[" if start[0] == "[" else "\n", at + len(start)) :]
    return text


def key_of(name):
    return next(n for n in WHOLE.split(f"[nodes.{name}]")[1].split("\n") if "public_key" in n)


@pytest.mark.parametrize(
    ("text", "links", "tunnels"),
    [
        (without(WHOLE, key_of("a")), "bc cd", "u"),
        (without(WHOLE, key_of("d")), "ab bc", "t"),
        (without(WHOLE, "[nodes.a]"), "bc cd", "u"),
        (without(WHOLE, "[nodes.c]"), "ab", "t"),
        (network_text("bc cd", keyed="bcd", end=TUNNELS), "bc cd", "u"),
        (network_text("ab", keyed="abd", nodes={"d": ""}, hidden="a", end=TUNNELS), "ab", "t"),
    ],
    ids=["key", "key but an address", "node", "transit", "node and links", "transit and links"],
)
def test_a_revocation_that_a_reload_takes_lets_the_node_start(text, links, tunnels):
    before = read_config(Path("file"), text=WHOLE).network
    with pytest.raises(BadInput):
        read_config(Path("file"), text=text, strict=True)
    for when in "reload", "start", "reload after that start":
        config = read_config(Path("file"), None if when == "start" else before, text=text)
        check_node(config, "b", before)
        before = config.network
        assert {"".join(sorted(ends)) for ends in before.links} == {*links.split()}
        assert [*config.traffic.tunnels] == [tunnels] and "left out" in config.doubts[0]


def test_a_node_that_has_lost_its_own_key_neither_reloads_nor_starts():
    before, text = read_config(Path("file"), text=WHOLE).network, without(WHOLE, key_of("d"))
    for known in before, None:
        with pytest.raises(BadInput, match="d has no public_key"):
            check_node(read_config(Path("file"), known, text=text), "d", known)


def test_a_misspelt_name_stops_a_reload_and_a_check_and_a_start_warns():
    before, text = read_config(Path("file"), text=WHOLE).network, WHOLE.replace('["a"', '["aa"')
    for how in {"before": before}, {"strict": True}:
        with pytest.raises(BadInput, match="unknown node 'aa'; did you mean 'a'"):
            read_config(Path("file"), text=text, **how)
    assert "did you mean 'a'" in read_config(Path("file"), text=text).doubts[0]
