"""The wire format, and the fast paths held to the schemas."""

import struct
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.wire import batch, packet
from protocol.wire.curve import Curve
from protocol.wire.packet import PACKET, Envelope, Kind, Malformed
from protocol.wire.probe import PROBE, Hop, Probe

WORD = st.integers(0, 0xFFFF)
PACKETS = st.lists(
    st.fixed_dictionaries(
        {
            "type": st.fixed_dictionaries({"kind": st.sampled_from([0, 0, 0, 1, 4, 15])}),
            "control": st.fixed_dictionaries(
                {"mark": st.booleans(), "maximum": st.booleans(), "hop_limit": st.integers(0, 63)}
            ),
            "destination": st.sampled_from([1, 256, 65535]),
            "price": st.just(0.5),
            **dict.fromkeys(["rate", "port", "source", "source_port"], WORD),
            "body": st.just(bytes(packet.BODY_SIZE)),
        }
    ).map(PACKET.build),
    max_size=8,
)


def parsed(buffer):
    return [PACKET.parse(one) for one in batch.packets(buffer)]


def test_the_header_byte_by_byte():
    data = packet.finish(packet.head(Kind.DATA, Envelope(0x0102, 0x0304, 0x0506, 0x0708), 16))
    assert data[:16].hex(" ") == "10 19 01 02 00 00 00 00 40 00 03 04 05 06 07 08"
    assert len(data) == 500 and data[499] == 0x7E
    assert (packet.MARK, packet.MAXIMUM, packet.HOP_LIMIT) == (0x80, 0x40, 0x3F)


@given(st.floats(0.1, 2.5e8))
def test_a_rate_survives_within_a_fiftieth_of_a_percent(rate):
    assert packet.decode_rate(packet.encode_rate(rate)) == pytest.approx(rate, rel=2e-4)


@given(PACKETS)
def test_sifting_agrees_with_the_schema(built):
    data, control, malformed = batch.classify(batch.join(built))
    kinds = [PACKET.parse(one).type.kind for one in built]
    assert batch.packets(data) == [p for p, k in zip(built, kinds, strict=True) if k < 3]
    assert control == [p for p, k in zip(built, kinds, strict=True) if k == 4]
    assert malformed == kinds.count(15)


@given(PACKETS)
def test_lowering_hop_limits_agrees_with_the_schema(built):
    expected = [one for one in map(PACKET.parse, built) if one.control.hop_limit]
    for one in expected:
        one.control.hop_limit -= 1
    assert parsed(batch.lower_hop_limits(batch.join(built))) == expected


@given(PACKETS)
def test_grouping_and_marks_agree_with_the_schema(built):
    expected = {}
    for one in built:
        expected.setdefault(PACKET.parse(one).destination, []).append(one)
    whole = batch.join(built)
    assert {
        k: batch.packets(v) for k, v in batch.group(whole, packet.DESTINATION_AT, 2)
    } == expected
    assert batch.count_marks(whole) == sum(one.control.mark for one in parsed(whole))


@given(PACKETS, st.dictionaries(st.sampled_from([1, 256, 65535]), st.sampled_from("xy")))
def test_routing_and_tallying_agree_with_the_schema(built, table):
    destinations, expected = [PACKET.parse(one).destination for one in built], {}
    for one, destination in zip(built, destinations, strict=True):
        expected.setdefault(table.get(destination), []).append(one)
    whole = batch.join(built)
    parts = batch.route(whole, packet.DESTINATION_AT, table)
    assert {entry: batch.packets(part) for entry, part in parts} == expected
    assert len(parts) == len(expected)
    if built:
        assert batch.tally(whole, packet.DESTINATION_AT) == Counter(destinations)


@given(PACKETS)
def test_a_packet_and_a_batch_give_the_same_origin(built):
    for origin, part in batch.group(batch.join(built), packet.SOURCE_AT, 4):
        assert {packet.origin_of(one) for one in batch.packets(part)} == {origin}
        assert {(one.source, one.source_port) for one in parsed(part)} == {divmod(origin, 65536)}


@pytest.mark.parametrize(("sizes", "gathered"), [([], 0), ([1, 2, 3], 1), ([64, 200], 2)])
def test_gathering_joins_only_small_batches_and_keeps_the_order(sizes, gathered):
    parts = [bytearray([size]) * 500 * size for size in sizes]
    assert len(batch.coalesce(parts)) == gathered
    assert b"".join(batch.coalesce(parts)) == b"".join(parts)


@given(st.integers(0, 2**33) | st.integers(2**32 - 300, 2**32), st.integers(1, 300))
def test_numbering(first, length):
    whole = bytearray(500 * length)
    batch.number(whole, 20, first)
    numbers = [int.from_bytes(one[20:24]) for one in batch.packets(whole)]
    assert numbers == [(first + n) % 2**32 for n in range(length)]
    assert batch.is_numbered(whole, 20, first) and not batch.is_numbered(whole, 20, first + 1)


def sample_probe():
    curve = Curve(tuple(map(float, range(1, 16))), tuple(map(float, range(15, 0, -1))))
    return Probe(
        Envelope(1, 2, 3, 4), 5, price=1.5, rate_pps=16, maximum=True, sent=7, received=8,
        marked=9, lost=10, hop_count=1, time=2.5, round_trip=0.25, min_rate_pps=11, max_rate_pps=12,
        offered_pps=13, granted_pps=14, explicit_rate_pps=15, phi=2, curve=curve,
        hops=[Hop(3, 0.5, 400), Hop(9, 1, 800)],
    )  # fmt: skip


def test_a_probe_is_written_as_its_schema_says():
    data = sample_probe().build()
    whole = PACKET.parse(data)
    body = PROBE.parse(whole.body)
    assert (whole.type.kind, whole.price, whole.control.maximum) == (4, 1.5, True)
    assert (body.flow, body.sent, body.received, body.marked, body.lost) == (5, 7, 8, 9, 10)
    assert (body.min_rate, body.max_rate, body.offered, body.granted, body.explicit_rate) == (
        *range(11, 16),
    )
    assert (body.hops_known, body.hops[1].node, body.curve.rates[0], body.time) == (2, 9, 15, 2.5)
    assert Probe.read(data) == sample_probe()
    assert packet.BODY_AT + PROBE.sizeof() <= packet.TRAILER_AT


@pytest.mark.parametrize("value", [float("nan"), float("inf"), -1.0, 3e38])
@pytest.mark.parametrize(
    "field", ["round_trip", "min_rate", "offered", "granted", "curve", "price"]
)
def test_a_poisonous_number_is_malformed(field, value):
    data = sample_probe().build()
    at = packet.PRICE_AT if field == "price" else packet.BODY_AT + packet.offset(PROBE, field)
    struct.pack_into(">f", data, at, value)
    with pytest.raises(Malformed):
        Probe.read(data)
