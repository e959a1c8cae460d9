"""A line finds the address that answers, and the size of datagram that passes."""

import pytest
from pytest import approx

from protocol.wire.sealed import PAIR
from tests.rigs.fakenet import Net, lines_text


def name_with(net, place, addresses):
    """Give b's name so many addresses, of which only one leads to it."""
    found = [(f"127.0.9.{n}", net.address("b")[1]) for n in range(1, addresses)]
    found.insert(place % addresses, net.address("b"))
    net.routers["a"].locate(net.address("b"), found)
    return found


@pytest.mark.parametrize("keys", [{"keyed": "ab", "hidden": "a"}, {}], ids=["sealed", "plain"])
@pytest.mark.parametrize(("place", "addresses"), [(0, 2), (1, 2), (1, 3), (0, 4), (3, 4)])
@pytest.mark.parametrize("away", [0, 2, 2.25])
def test_a_name_with_addresses_that_lead_nowhere(caplog, keys, place, addresses, away):
    caplog.set_level("INFO", "ofc")
    net = Net(**keys)
    name_with(net, place, addresses)
    net.run(3)
    assert net.link("ab").up
    net.kill("b")
    net.run(away)
    net.start("b")
    net.run(1.5 + addresses / 2)
    assert net.link("ab").up and net.link("ba").up and "has moved" not in caplog.text


def test_a_line_on_standby_tries_each_address_too():
    net = Net({"ab": lines_text("", ", standby = true")}, keyed="ab")
    net.cut.add("ab2")
    net.cut.add("ba2")
    line, tried = net.routers["a"].neighbours["b"].link.bond.lines[1], set()
    net.routers["a"].locate(line.settings.far, [line.settings.far, ("127.0.2.77", 7098)])
    net.run(85)
    net.tap = lambda sender, peer, _: sender == net.address("a") and tried.add(peer[0])
    net.run(52)
    assert tried == {"127.0.1.98", "127.0.2.98", "127.0.2.77"}


def test_an_error_at_one_address_is_not_blamed_for_the_silence_of_all():
    net = Net(keyed="ab", hidden="a")
    net.kill("b")
    a, found = net.routers["a"], name_with(net, 0, 2)
    net.run(2)
    a.on_send_error(found[1], "Network is unreachable", net.now)
    assert "nothing comes from b" in a.neighbours["b"].first.fault(net.now)
    a.on_send_error(found[0], "Network is unreachable", net.now)
    assert "cannot send to b: Network is unreachable" in a.neighbours["b"].first.fault(net.now)


@pytest.mark.slow
@pytest.mark.parametrize("starts", [0, 3])
def test_a_path_that_drops_large_datagrams_is_named_and_still_filled(caplog, starts):
    net, sizes = Net("ab", "1000pps", keyed="ab"), []

    def line(now, _, size):
        sizes.append(size)
        return None if size > 1000 and starts <= now < 12 else now + 0.02

    net.lines = {"ab": line, "ba": lambda now, *_: now + 0.02}
    sink, _ = net.sink("b"), net.source("ab")
    net.run(9)
    before = sink.accepted[0].sink.packets
    net.run(2)
    assert sink.accepted[0].sink.packets - before == approx(2000, rel=0.05)
    [warning] = [text for text in caplog.messages if "drops datagrams of 1024 bytes" in text]
    assert warning.startswith("link a>b")
    net.close(_)
    net.run(30)
    net.source("ab"), sizes.clear()
    net.run(1)
    assert sizes.count(PAIR) > 100


def test_an_idle_line_shows_its_fault_too_and_random_loss_is_not_taken_for_it(caplog):
    net = Net("ab cb", keyed="abc")
    net.lines = {"ab": lambda now, _, size: None if size > 1000 else now + 0.02}
    net.loss, net.delay = 0.15, 0.02
    net.sink("b"), net.source("cb", max_rate="50pps")
    net.run(40)
    assert [text[:8] for text in caplog.messages if "drops datagrams" in text] == ["link a>b"]
