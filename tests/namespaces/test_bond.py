"""Node a has no address, and two devices that each lead through a NAT of their own to b."""

import os

import pytest

from tests.rigs.hosts import wait_for

pytestmark = pytest.mark.root


def test_a_transfer_outlives_each_device(hosts, spaces):
    a, b, routers = spaces.add(), spaces.add(), [spaces.add(), spaces.add()]
    b.run("ip address add 192.0.2.1/32 dev lo")

    def plug(n):
        spaces.wire(a, f"10.8.{n}.2", routers[n], f"10.8.{n}.1", f"wan{n}")
        a.run(f"ip route add default via 10.8.{n}.1 metric {n + 1}")
        a.run(f"tc qdisc add dev wan{n} root tbf rate 5mbit burst 8kb latency 200ms")

    a.run("echo 2 > /proc/sys/net/ipv4/conf/all/rp_filter")
    for n, router in enumerate(routers):
        plug(n)
        spaces.wire(router, f"10.9.{n}.1", b, f"10.9.{n}.2", f"out{n}")
        router.run(
            f"ip route add default via 10.9.{n}.2; echo 1 > /proc/sys/net/ipv4/ip_forward;"
            " nft add table ip nat;"
            " nft add chain ip nat out '{ type nat hook postrouting priority 100; }';"
            f" nft add rule ip nat out oifname out{n} masquerade random"
        )
    hosts.start("ofc", "init", "b=192.0.2.1", "a").finish()
    lines = 'lines = [{ends = ["%wan0", "192.0.2.1"]}, {ends = ["%wan1", "192.0.2.1"]}]'
    hosts.file.write_text(hosts.file.read_text() + lines)
    hosts.daemon("a", within=a.within), hosts.daemon("b", within=b.within)
    (hosts.folder / "input").write_bytes(data := os.urandom(14_000_000))
    sink = hosts.start("ofc", "sink", 1, "--output", "output", "--json", within=b.within)
    source = hosts.start("ofc", "source", "b:1", "--input", "input", within=a.within)

    def wait_for_rate(low, high):
        wait_for(lambda: any(low < row["rate_pps"] < high for row in sink.events("interval")[-1:]))

    wait_for_rate(2000, 3000)
    for n in 0, 1:
        a.run(f"ip link delete wan{n}")
        hosts.daemons["a"].says(f"line a>b/{n + 1} is down: a cannot send to b: %wan{n}")
        wait_for_rate(900, 1400)
        plug(n)
        wait_for_rate(2000, 3000)
    source.finish(), sink.finish()
    assert (hosts.folder / "output").read_bytes() == data
