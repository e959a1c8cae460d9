import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.errors import BadInput
from protocol.network.routes import Routes
from protocol.parsing.document import decode
from protocol.schemes.laws import LAWS
from tests.rigs.fakenet import network_text, parse

TEXT = network_text("ab bc", "1.6Mbit")


def test_defaults():
    network = parse(TEXT)
    link = network.links["b", "a"]
    assert (network.interval, network.rate_unit_pps) == (0.5, 2)
    assert (link.capacity_pps, link.ceiling_pps, link.buffer) == (400, 420, 0.05)
    assert type(link.law) is LAWS["clearing"]


def test_a_link_overrides_the_top_of_the_file():
    links = parse(
        network_text({"ab": "", "bc": "step = 2"}, top='law = "gradient"\nstep = 1')
    ).links
    assert (links["a", "b"].law.step, links["c", "b"].law.step) == (1, 2)


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r\n").encode("utf-16-le"),
        TEXT.replace("\n", " \r\n  ").encode(),
        TEXT.replace(" ", "\xa0").encode(),
        TEXT.upper().encode(),
        re.sub('"(.*?)"', r'" \1 "', TEXT).encode(),
    ],
)
def test_files_as_people_save_them(data):
    assert parse(decode(data)) == parse(TEXT)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TEXT.replace("capacity", "capcity"), "unknown key 'capcity'; did you mean 'capacity'"),
        (TEXT.replace("address", "adress"), r"\[nodes.a\]: unknown key 'adress'; did you mean"),
        (TEXT + 'interval = "1s"', "#2: 'interval' does not belong here; move it above the first"),
        (network_text(nodes={"a": "law = 'rem'"}), "'law' does not belong here"),
        (network_text("ab ba"), "#2: b and a are already linked"),
        (TEXT.replace('"c"]', '"d"]'), "unknown node 'd'"),
        (network_text(capacity="0Mbit"), "capacity: '0Mbit' must be above zero"),
        (network_text(capacity="-1Mbit"), "must be above zero"),
        (network_text(top='law = "gradeint"'), "did you mean 'gradient'"),
        (network_text(top="step = 1"), "law clearing has no such parameter"),
        (network_text(top='ceiling = "1pps"'), "ceiling is below the capacity"),
        (network_text(top='law = "backlog"\nceiling = "none"'), "needs a ceiling"),
        (network_text(nodes={"a": "id = 1", "b": "id = 1"}), "is also that of a"),
        (TEXT.replace("7098", "7097"), "address is also that of a"),
        (TEXT.replace("[nodes.b]", "[nodes.A]"), "given twice"),
        (TEXT.replace('"1.6Mbit"', "1.6Mbit"), "not valid TOML.*line 1"),
        ("", "no nodes"),
    ],
)
def test_a_fault_is_named(text, words):
    with pytest.raises(BadInput, match=words):
        parse(text)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("".join(f"[nodes.n{n}]\n" for n in range(4097)), "limit is 4096"),
        (TEXT + "[[links]]\n" * 20_000, "limit is 20000"),
        ("a" + ".a" * 100_000 + " = 1", "too deeply"),
        ("a = " + "[" * 100_000, "too deeply"),
    ],
    ids=["nodes", "links", "key", "array"],
)
def test_limits(text, words):
    with pytest.raises(BadInput, match=words):
        parse(text)


@given(
    st.integers(0, len(TEXT)),
    st.integers(0, 12),
    st.text(max_size=8) | st.sampled_from("[]{}=\"'.\n"),
)
def test_an_edited_file_parses_or_is_refused(at, cut, text):
    try:
        assert parse(TEXT[:at] + text + TEXT[at + cut :]).nodes
    except BadInput as error:
        assert "\n" not in str(error)


def test_routes_follow_cost_and_avoid_dead_links():
    routes = Routes(parse(network_text({"ab": "", "bc": "", "ac": "cost = 3"})))
    assert routes.paths_from("a")["c"] == ("a", "b", "c")
    assert routes.paths_from("a", {("c", "b")})["c"] == ("a", "c")


@given(st.sets(st.sampled_from([a + b for a in "abcdef" for b in "abcdef" if a < b]), min_size=1))
def test_routes_are_the_same_both_ways_and_from_every_node_on_them(links):
    network = parse(network_text(" ".join(links)))
    paths = {node: Routes(network).paths_from(node) for node in network.nodes}
    for origin, reached in paths.items():
        for target, path in reached.items():
            assert paths[target][origin] == path[::-1]
            assert all(paths[node][target] == path[n:] for n, node in enumerate(path))


def test_a_name_with_dots_needs_no_quotes():
    names = ["site-2.east", "site-2", "site-2.West.1", '"site-3.east"']
    text = "".join(f'[nodes.{name}]\naddress = "{port}"\n' for port, name in enumerate(names, 1))
    nodes = parse(text).nodes
    assert {name: node.address[1] for name, node in nodes.items()} == {
        "site-2.east": 1, "site-2": 2, "site-2.west.1": 3, "site-3.east": 4,
    }  # fmt: skip
    with pytest.raises(BadInput, match="given twice"):
        parse(text + '[nodes.site-3.east]\naddress = "5"')


KEY = 'public_key = "{}"'.format


@pytest.mark.parametrize(
    ("shape", "words"),
    [
        ({"keyed": "a"}, "b has no public_key, so this link cannot be encrypted"),
        ({"top": "encrypt = true"}, "a has no public_key"),
        ({"hidden": "a"}, "needs no address, but then a public_key"),
        ({"keyed": "ab", "hidden": "ab"}, "neither a nor b has an address"),
        ({"keyed": "ab", "hidden": "a", "top": "encrypt = false"}, "must be encrypted"),
        ({"keyed": "ab", "top": 'encrypt = "no"'}, "not true or false"),
        ({"nodes": {"a": KEY("A" * 43 + "=")}}, "no private key has this public key"),
        ({"nodes": {"a": KEY("caf\u00e9")}}, "this is not a key"),
        ({"nodes": dict.fromkeys("ab", KEY("B" * 42 + "A="))}, "also that of a"),
    ],
)
def test_keys_that_cannot_work(shape, words):
    with pytest.raises(BadInput, match=words):
        parse(network_text(**shape))


def test_two_nodes_with_no_address_need_a_way_to_each_other():
    assert parse(network_text("ab ac bd cd", keyed="abcd", hidden="ab")).links["a", "b"]
    with pytest.raises(BadInput, match="neither a nor b has an address"):
        parse(network_text("ab ac bd", keyed="abcd", hidden="ab"))
