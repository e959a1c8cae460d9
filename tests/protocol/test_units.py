import pytest

from protocol import units
from protocol.errors import BadInput


@pytest.mark.parametrize(
    "text",
    [
        "400pps",
        "1.6Mbit",
        "1.6 Mb/s",
        "1.6Mbps",
        "1.6M",
        "200kB/s",
        " 1.6 MBIT ",
        "400 PPS",
        "1.6 Mbits/sec",
        "1,6 Mbit",
        "195.3125 KiB/s",
        "1,600,000 bit/s",
        "200 KBytes/sec",
        "1600 kbit per second",
    ],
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
        ("1,600 kbit", "ambiguous; write '1600 kbit' or '1.600 kbit'"),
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
        ("*:9", ("::", 9)),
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


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("192.0.2.1/24", "has a prefix length"),
        ("2001:db8::1/64", "has a prefix length"),
        ("udp://host:7500", "is a URL"),
        ("%eth0", "is a device"),
        ("host 7500", "is not HOST:PORT$"),
        ("2001:db8::1", "brackets"),
    ],
)
def test_the_fault_in_an_address_is_named(text, words):
    with pytest.raises(BadInput, match=words):
        units.parse_address(text)


@pytest.mark.parametrize("text", [7501, "http://localhost:7501/", "HTTP://:7501/metrics"])
def test_a_metrics_address_may_be_its_url(text):
    assert units.parse_metrics_address(text) == ("127.0.0.1", 7501)
