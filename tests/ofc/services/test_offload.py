"""TCP offload, against segments that are built and summed one by one, as RFC 9293 says."""

import struct
from ipaddress import ip_address

from hypothesis import given
from hypothesis import strategies as st

from ofc.services.gateway.offload import HEADER, merge, split
from tests.rigs.gateways import checksum, datagram

ACK, PUSH, FIN, DONT_FRAGMENT = 0x10, 0x08, 0x01, 0x4000
DATA = bytes(range(251)) * 260


def segment(version, sequence, data, flags=ACK, fragment=DONT_FRAGMENT, number=7, finished=True):
    hosts = ("10.1.0.1", "10.2.0.1") if version == 4 else ("fd88::1", "fd88::2")
    ends, size = b"".join(ip_address(host).packed for host in hosts), 32 + len(data)
    pseudo = ends + struct.pack(">HH", 6, size)
    tcp = struct.pack(">HHIIBBH", 999, 80, sequence % 2**32, 5, 0x80, flags, 500)
    rest = bytes(2) + bytes([1] * 12) + data
    total = checksum(pseudo + tcp + rest + bytes(size % 2)) if finished else ~checksum(pseudo)
    body = tcp + (total & 0xFFFF).to_bytes(2) + rest
    if version == 6:
        return struct.pack(">IHBB", 6 << 28, size, 6, 64) + ends + body
    start = struct.pack(">BBHHHBB", 0x45, 0, 20 + size, number, fragment, 64, 6)
    return start + checksum(start + ends).to_bytes(2) + ends + body


def frame(version, mss, *parts, **more):
    start, kind = (20, 1) if version == 4 else (40, 4)
    header = HEADER.pack(1, kind * bool(mss), (start + 32) * bool(mss), mss, start, 16)
    return header + segment(version, *parts, finished=False, **more)


CASES = (
    st.sampled_from([4, 6]),
    st.integers(500, 1448),
    st.integers(1449, 60_000),
    st.sampled_from([0, 12345, 2**32 - 3000]),
)


@given(*CASES)
def test_a_large_packet_crosses_as_segments_that_fit(version, mss, size, first):
    *places, last = range(0, size, mss)
    expected = [segment(version, first + n, DATA[n : n + mss], finished=False) for n in places]
    tail = segment(version, first + last, DATA[last:size], ACK | PUSH | FIN, finished=False)
    assert split(frame(version, mss, first, DATA[:size], ACK | PUSH | FIN)) == [*expected, tail]


def test_what_may_be_fragmented_is_finished_and_numbered():
    got = split(frame(4, 1000, 5, DATA[:2501], fragment=0))
    parts = enumerate([DATA[:1000], DATA[1000:2000], DATA[2000:2501]])
    assert got == [segment(4, 5 + 1000 * n, part, fragment=0, number=7 + n) for n, part in parts]


def test_a_udp_checksum_is_finished():
    start = datagram(size=31)[:24] + (11).to_bytes(2)
    pseudo = start[12:20] + struct.pack(">HH", 17, 11)
    unfinished = start + (~checksum(pseudo) & 0xFFFF).to_bytes(2) + b"abc"
    [got] = split(HEADER.pack(1, 0, 0, 0, 20, 6) + unfinished)
    assert checksum(pseudo + got[20:] + b"\0") == 0


@given(st.sampled_from([4, 6]), st.integers(500, 1448))
def test_segments_are_merged_up_to_a_gap_and_others_keep_their_place(version, mss):
    def part(n, **more):
        return segment(version, n * mss, DATA[n * mss :][:mss], **{"finished": False} | more)

    other, finished = datagram(), [part(8, finished=True), part(9, finished=True)]
    ack = segment(version, 0, b"", finished=False)
    assert merge([part(0), other, part(1), part(2), part(4), part(5), ack, ack, *finished]) == [
        frame(version, mss, 0, DATA[: 3 * mss]),
        bytes(10) + other,
        frame(version, mss, 4 * mss, DATA[4 * mss : 6 * mss]),
        *[frame(version, 0, 0, b"")] * 2,
        *(bytes(10) + each for each in finished),
    ]


def test_segments_whose_sums_are_wrong_are_left_for_the_kernel_to_refuse():
    parts = [segment(6, n, DATA[:500], finished=False) for n in (0, 500)]
    damaged = [part[:56] + b"\1\2" + part[58:] for part in parts]
    assert merge(damaged) == [bytes(10) + each for each in damaged]


def test_a_merged_packet_fits_its_length_field():
    frames = merge([segment(4, 1448 * n, DATA[:1448], finished=False) for n in range(100)])
    assert all(int.from_bytes(each[12:14]) == len(each) - 10 for each in frames)
    assert sum(len(each) - 62 for each in frames) == 144_800 and len(frames) == 3


@given(st.binary(min_size=20, max_size=90), st.sampled_from([0x45, 0x60]))
def test_any_packet_is_written_as_it_came(data, first):
    packet = (
        bytes([first]) + data[1:6] + (b"\x40\0\0\x06" if first == 0x45 else b"\x06...") + data[10:]
    )
    assert [each[10:] for each in merge([packet, packet])] == [packet, packet]


def test_segments_of_connections_that_take_turns_are_merged_too():
    def part(version, n):
        return segment(version, 1000 * n, DATA[1000 * n :][:1000], finished=False)

    turns = [part(version, n + k) for n in (0, 2, 4) for version in (4, 6) for k in (0, 1)]
    assert merge(turns) == [frame(version, 1000, 0, DATA[:6000]) for version in (4, 6)]


def test_a_segment_as_long_as_ipv6_allows_is_written_by_itself():
    assert merge([segment(6, 0, bytes(65_500), finished=False)]) == [frame(6, 0, 0, bytes(65_500))]
