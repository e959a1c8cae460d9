import math
import struct

import pytest
from pytest import approx

from protocol.wire import advice, packet
from protocol.wire.advice import Advice, Verdict
from protocol.wire.order import Usage
from protocol.wire.packet import Envelope, Kind, Malformed
from protocol.wire.report import Report


def hello():
    return packet.build(Kind.HELLO, Envelope())


def test_it_shares_a_hello_with_a_full_report_and_the_lines_in_use():
    data, verdict = hello(), Verdict(0.25, True, False, True, False)
    given = Advice(verdict, 0.5, True, True, 0.125, 2.0, 4.0, 255, 1e6, 0.5, 5000.25)
    report = Report(1, 8.0, 3, [(n, 7.0) for n in range(39)], True)
    for part in report, Usage(0xFFFF, 0.4), given:
        part.write(data)
    advice.write_due(data, 5000.5)
    assert (Report.read(data), Usage.read(data)) == (report, (0xFFFF, 0.4))
    assert (Advice.read(data, 5001), advice.read_due(data, 5001)) == (given, 5000.5)


def test_an_earlier_release_says_nothing():
    assert (Advice.read(hello(), 9), advice.read_due(hello(), 9)) == (Advice(), None)


@pytest.mark.parametrize("due", [-3.5, 4294.9, 4295.1, 1e7])
def test_a_time_is_understood_however_long_the_clock_has_run(due):
    advice.write_due(data := hello(), due)
    assert advice.read_due(data, due + 60) == approx(due, abs=1e-5)


@pytest.mark.parametrize("number", [math.nan, math.inf, -1.0])
def test_an_absurd_price_is_refused(number):
    at = advice.ADVICE_AT + packet.offset(advice.ADVICE, "downlink_price")
    struct.pack_into(">f", data := hello(), at, number)
    with pytest.raises(Malformed):
        Advice.read(data, 0)
