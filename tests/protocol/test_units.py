import pytest

from protocol import units
from protocol.errors import BadInput


@pytest.mark.parametrize(
    "text", ["400pps", "1.6Mbit", "1.6 Mb/s", "1.6Mbps", "1.6M", "200kB/s", " 1.6 MBIT ", "400 PPS"]
)
def test_every_spelling_of_one_rate(text):
    assert units.parse_rate(text) == 400


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (400, "needs a unit"),
        ("10MB", "ambiguous"),
        ("10MB/S", "ambiguous"),
        ("0Mbit", "above zero"),
        ("-1Mbit", "above zero"),
        ("nanpps", "not a rate"),
        ("1e999pps", "not a rate"),
        ("2Tbit", "limits"),
        (True, "not a rate"),
    ],
)
def test_bad_rates(value, words):
    with pytest.raises(BadInput, match=words):
        units.parse_rate(value)


def test_times():
    assert list(map(units.parse_time, ["500ms", "40s", "2 MIN", 3, "1.5"])) == [
        0.5,
        40,
        120,
        3,
        1.5,
    ]


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("Host-A:1", ("host-a", 1)),
        ("host", ("host", 7500)),
        (":9", ("127.0.0.1", 9)),
        ("9", ("127.0.0.1", 9)),
        ("[0:0::1]:9", ("::1", 9)),
        ("[::ffff:127.0.0.1]:9", ("127.0.0.1", 9)),
    ],
)
def test_addresses(text, address):
    assert units.parse_address(text) == address


@pytest.mark.parametrize("text", ["", "::1", "a:0", "a:65536", "1.2.3:9", "a b:9", "[nope]:9"])
def test_bad_addresses(text):
    with pytest.raises(BadInput):
        units.parse_address(text)


@pytest.mark.parametrize("name", ["=1+1", "-a", "@a", "+a", "a$b$", "a\x1b[2J", 'a"', "a>b", "_a"])
def test_a_name_cannot_be_a_formula_or_markup(name):
    with pytest.raises(BadInput, match="not a name") as error:
        units.parse_name(name)
    assert str(error.value).isprintable()


@pytest.mark.parametrize("text", ["[fe80::1%eth0]", "[fe80::1%eth0]:7500", "fe80::1%2"])
def test_an_address_with_a_zone(text):
    with pytest.raises(BadInput, match="link-local address with a zone"):
        units.parse_address(text)
