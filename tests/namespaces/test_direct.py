"""Direct links and TCP, through the kernel's own NAT. `benchmarks/nats.py` has the figures."""

import pytest

from tests.rigs.nats import Nats

pytestmark = pytest.mark.root


def ping(nats, count=20):
    return nats.sites["a"].run(f"ping -c {count} -i 0.02 -s 1200 -w 20 10.201.0.3")


def test_two_branches_go_direct_and_fall_back_to_the_hub(hosts, spaces):
    nats = Nats(hosts, spaces).start()
    ping(nats), nats.await_reach("ab", "direct", 5), nats.await_reach("ba", "direct", 5)
    before = nats.bytes_at("h")
    ping(nats, 100)
    assert nats.bytes_at("h") - before < 20_000
    assert " direct" in nats.ofc("a", "nodes").finish().out
    nats.drop("iifname wan-a oifname wan-b"), ping(nats), nats.await_reach("ab", "via h")


def test_a_host_with_no_udp_joins_and_uses_tcp_until_udp_returns(hosts, spaces):
    nats = Nats(hosts, spaces)
    nats.drop("meta l4proto udp iifname wan-a")
    nats.start(), ping(nats), nats.await_reach("ah", "link over TCP")
    token = nats.ofc("h", "invite", "new").finish().out
    (folder := hosts.folder / "new").mkdir()
    nats.ofc("a", "join", token, "--config", folder / "network.toml").finish()
    nats.allow_all(), nats.await_reach("ah", "link")
