"""Commands change what they must in a file, however it is written, and nothing else."""

import tomllib
from pathlib import Path

import pytest

from protocol.errors import BadInput
from protocol.io.config import read_config
from protocol.membership.edits import remove_node, set_top_key
from protocol.membership.invitations import admit, choose_hub, invite, judge
from protocol.membership.token import invitation_of
from protocol.network.keys import public_key_of, spell_key
from protocol.wire.membership import Claim, Outcome
from tests.rigs.fakenet import private_key

KEYS = {name: spell_key(public_key_of(private_key(name))) for name in ("hub", "old", "kept")}
TUNNEL = 'listen = "tcp://:{}"\nconnect = ":22"'
TIDY = """\
# Our network.
routes = "price"   # aligned

[nodes.hub]   # the office
address   = "192.0.2.1"
public_key = "{hub}"
ip = "10.0.0.1/29"

# About old.
[nodes.old]
public_key = "{old}"
ip = "10.0.0.2/29"

# About the links, and old.
[[links]]
between = [
  "old",
  "hub",
]
[[links.lines]]
ends = ["%wan0", "192.0.2.1"]

[nodes."old.kept"]
public_key = "{kept}"
ip = "10.0.0.4/29"

# Between two tables.
[[links]]
between = ["old.kept", "hub"]

[tunnels.old]
from = "old.kept"
to = "hub"
listen = "tcp://:1"
connect = ":22"

[tunnels.gone]
from = "hub"
to = "old"
listen = "tcp://:2"
connect = ":22"
# The end.
""".format(**KEYS)
STYLES = {
    "tidy": TIDY,
    "capitals": TIDY.replace("nodes.", "Nodes.")
    .replace("[links", "[LINKS")
    .replace('"old",', '"OLD",')
    .replace(".old]", ".Old]")
    .replace("between =", "Between ="),
    "nested": TIDY.replace('nodes."old.kept"', "nodes.old.kept"),
    "apart": TIDY.replace("[[links.lines]]", '[classes.x]\n[["links".lines]]').replace(
        "\n[nodes.hub]", "description = '''\n[x]\n#'''\n\n[nodes.hub]"
    ),
    "indented": "".join("  " + line for line in TIDY.splitlines(True)).rstrip(),
    "inline": """\
# Our network.
nodes = {{ hub = {{ address = "192.0.2.1", public_key = "{hub}", ip = "10.0.0.1/29" }}, \
old = {{ public_key = "{old}", ip = "10.0.0.2/29" }}, \
"old.kept" = {{ public_key = "{kept}", ip = "10.0.0.4/29" }} }}
links = [
  {{ between = ["old", "hub"] }},
  # Between two tables.
  {{ between = ["old.kept", "hub"] }},
]
[tunnels]
old = {{ from = "old.kept", to = "hub", listen = "tcp://:1", connect = ":22" }}
gone = {{ from = "hub", to = "old", listen = "tcp://:2", connect = ":22" }}
# The end.
""".format(**KEYS),
    "dotted": """\
# Our network.
[nodes]
hub.address = "192.0.2.1"
old.public_key = "{old}"
hub.public_key = "{hub}"
hub.ip = "10.0.0.1/29"
old.ip = "10.0.0.2/29"
# Between two tables.
"old.kept" = {{ public_key = "{kept}", ip = "10.0.0.4/29" }}
[[links]]
between = ["old", "hub"]
[[links]]
between = ["old.kept", "hub"]
[tunnels.old]
from = "old.kept"
to = "hub"
listen = "tcp://:1"
connect = ":22"
""".format(**KEYS),
}
styles = pytest.mark.parametrize("text", STYLES.values(), ids=STYLES)


def read(text):
    return read_config(Path("network.toml"), text=text, strict=True)


def comments(text):
    return [line.partition("#")[2] for line in text.splitlines() if "#" in line]


def invited(text, name="new", now=1000, **given):
    network = read(text).network
    hub, invitation = choose_hub(network), invitation_of(f"{name}{now}".encode())
    return invite(text, network, name, hub, given, invitation, 60, now)


@styles
def test_removing_a_node_takes_all_that_names_it_and_no_comment(text):
    config = read(edited := remove_node(text, "old"))
    assert [*config.network.nodes] == ["hub", "old.kept"] and [*config.traffic.tunnels] == ["old"]
    assert [*config.network.links] == [("old.kept", "hub"), ("hub", "old.kept")]
    assert config.network.links["old.kept", "hub"].lines[0].near is None
    assert comments(edited) == comments(text)
    if "{ hub" not in text:
        lines = iter(text.splitlines())
        assert all(line in lines for line in edited.splitlines())  # in their order, too


@styles
def test_an_invited_node_is_left_out_until_it_joins_and_leaves_no_trace(text):
    config = read(edited := invited(text))
    node = config.network.nodes["new"]
    assert [*map(str, node.ips)] == ["10.0.0.3/29"] and node.expires == 1060
    assert config.network.links == read(text).network.links and config.doubts == read(text).doubts
    assert comments(edited) == comments(text) and ("{ hub" in text or edited.startswith(text))

    network = read(edited := admit(edited, "new", key := public_key_of(bytes(32)))).network
    assert network.nodes["new"].public_key == key and network.links["new", "hub"].encrypted
    edited = remove_node(edited, "new")
    assert tomllib.loads(edited) == tomllib.loads(text)
    assert "{ hub" in text or edited.rstrip() == text.rstrip()


@styles
def test_the_admin_key_is_added_and_replaced_in_place(text):
    first = set_top_key(text, "admin_key", KEYS["old"], "Why.")
    second = set_top_key(first, "admin_key", KEYS["kept"], "Why.")
    assert spell_key(read(second).network.admin_key) == KEYS["kept"]
    assert second == first.replace(f'admin_key = "{KEYS["old"]}', f'admin_key = "{KEYS["kept"]}')
    assert [each for each in comments(second) if each != " Why."] == comments(text)


def test_addresses_are_given_until_the_subnet_is_full():
    text = invited(TIDY, "one", subnets=["10.0.0.5/32"])
    text = invited(text, "two")
    assert str(read(text).network.nodes["two"].ips[0]) == "10.0.0.6/29"
    with pytest.raises(BadInput, match=r"10.0.0.0/29 has no address left for a node; remove one,"):
        invited(text, "three")
    with pytest.raises(BadInput, match="remove one, two, whose token has expired"):
        invited(text, "three", now=2000)


def test_a_name_is_free_again_only_once_its_token_has_expired():
    text = invited(TIDY)
    for name, words in ("old", "is taken"), ("new", "is invited already"):
        with pytest.raises(BadInput, match=words):
            invited(text, name, now=1059)
    before, after = (read(each).network.nodes["new"] for each in (text, invited(text, now=1060)))
    assert after.ips == before.ips and after.invitation != before.invitation


def test_a_name_whose_id_is_taken_gets_another():
    text = TIDY.replace(
        "[nodes.old]", f"[nodes.old]\nid = {read(invited(TIDY)).network.nodes['new'].id}"
    )
    assert read(invited(text)).network.nodes["new"].id == 1


def test_a_token_is_good_once_and_in_time_even_if_the_key_is_later_deleted():
    first, second = (Claim(b"", public_key_of(bytes([n]) * 32), True, b"") for n in (8, 16))

    def outcome(text, claim, now):
        return judge(claim, read_config(Path("file"), text=text).network.nodes["new"], now)

    text = invited(TIDY)
    assert [outcome(text, first, now) for now in (0, 1060)] == [Outcome.ACCEPTED, Outcome.EXPIRED]
    text = admit(text, "new", first.key)
    assert [outcome(text, each, 2000) for each in (first, second)] == [
        Outcome.ACCEPTED,
        Outcome.USED,
    ]
    text = text.replace(f'public_key = "{spell_key(first.key)}"', "")
    assert outcome(text, first, 1000) == Outcome.USED
