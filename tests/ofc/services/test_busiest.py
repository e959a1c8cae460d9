"""The busiest hosts and connections of a class."""

import tracemalloc
from ipaddress import ip_address
from itertools import count

import pytest
from pytest import approx

from ofc.services.gateway.busiest import MAX_NAMED, Busiest
from ofcd.metrics import collect
from protocol.wire.messages import SERVICE_PORT
from tests.rigs.gateways import datagram, sites

OUT, IN = ("a", "b", 1), ("b", "a", 1)


def hosts_of(flows):
    return {
        host.address: (
            host.rate_pps,
            [(e.port, e.far_address, e.far_port) for e in host.connections],
        )
        for flow in flows
        for host in flow.hosts
    }


def test_each_end_shows_its_own_hosts_with_what_they_really_send():
    """One host offers far more than the link takes, so that only what leaves the queue counts."""
    net, a, b, _ = sites()
    flood = [datagram("10.1.0.7", "10.2.0.1", 445)] * 8 + [datagram("10.1.0.7", "10.2.0.2", 80)]
    net.every(0.02, lambda: a.send(*flood, datagram("10.1.0.9", "10.2.0.2", 53, size=946)))
    net.run(5)
    near, far = (net.routers[node].status(net.now, 10) for node in "ab")
    assert hosts_of(near.flows) == {
        "10.1.0.7": (approx(890, rel=0.05), [(999, "10.2.0.1", 445), (999, "10.2.0.2", 80)]),
        "10.1.0.9": (approx(100, rel=0.05), [(999, "10.2.0.2", 53)]),
    }
    assert hosts_of(far.inbound)["10.2.0.2"] == (
        approx(100 + 50 * 1500 / 473, rel=0.05),
        [(80, "10.1.0.7", 999), (53, "10.1.0.9", 999)],
    )
    assert "10.1.0.7" not in repr([*collect(near)])
    net.vanish(b.endpoint), net.run(0.1)
    assert hosts_of(net.routers["b"].status(net.now, 10).inbound)
    assert not net.routers["b"].clients.hosts(net.now + 3)


@pytest.mark.parametrize("account, is_taken", [(0, True), (1000, False)])
def test_only_ofc_up_may_name_hosts(account, is_taken):
    net, a, *_ = sites()
    net.vanish(a.endpoint), net.run(4)
    client = net.client("a", SERVICE_PORT if is_taken else 1, account)
    client.attachment.hosts = lambda now: b'[{"source":"a","destination":"b","entry":1,"hosts":[]}]'
    net.run(1)
    assert bool(net.routers["a"].clients.hosts(net.now)) == is_taken


def test_an_exit_names_the_hosts_that_it_serves_and_not_the_internet_s():
    busiest = Busiest("a", lambda address: address[0] == 10)
    busiest.add(OUT, [datagram("203.0.113.2", "10.2.0.1")])
    busiest.add(IN, [datagram("10.2.0.1", "203.0.113.2", protocol=1)])
    found = [each.hosts[0] for each in busiest.report(1)]
    ends = [(h.address, e.protocol, e.port, e.far_port) for h in found for e in h.connections]
    assert ends == [("10.2.0.1", "udp", 9, 999), ("10.2.0.1", "icmp", None, None)]


def test_a_scan_takes_flat_memory_and_hides_no_heavy_host():
    busiest, first = Busiest("a", lambda address: True), int(ip_address("10.1.0.0"))
    heavy, small, numbers = datagram("10.0.0.1", size=120), datagram(size=60), count(first)
    tracemalloc.start()
    for second in range(1, 3):  # the first comes with no warning
        for _ in range(8000):
            scan = [small[:12] + next(numbers).to_bytes(4) + small[16:] for _ in range(8)]
            busiest.add(OUT, [*scan, heavy])
        [top, *others] = busiest.report(second)[0].hosts
        assert (top.address, top.fraction) == ("10.0.0.1", approx(0.2, rel=0.25))
        assert len(others) < 10
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 10e6


def test_a_hub_names_a_bounded_number_of_hosts_and_the_busiest_among_them():
    busiest = Busiest("a", lambda address: True)
    for node in range(300):
        busiest.add(("a", str(node), 1), [datagram(size=100 + node)])
    assert {int(e.destination) for e in busiest.report(1)} == {*range(300 - MAX_NAMED, 300)}


def test_a_fast_class_does_not_blur_a_slow_one():
    busiest, bulk = Busiest("a", lambda address: True), [datagram()] * 1000
    for second in 1, 2:
        for _ in range(50):
            busiest.add(OUT, bulk)
            busiest.add(("a", "b", 2), [datagram(f"10.1.0.{n}", size=200) for n in range(4)])
        assert [host.fraction for host in busiest.report(second)[1].hosts] == [0.25] * 4
