"""Node a has no address, and is behind a router that masquerades. Node b is outside."""

import time

import pytest

from tests.rigs.hosts import wait_for

pytestmark = pytest.mark.root


def start(hosts, spaces, flags="", first="ab"):
    a, router, b = spaces.add(), spaces.add(), spaces.add()
    spaces.wire(a, "10.9.0.2", router, "10.9.0.1", "inside")
    spaces.wire(router, "10.9.1.1", b, "10.9.1.2", "outside")
    a.run("ip route add default via 10.9.0.1")
    router.run(
        "echo 1 > /proc/sys/net/ipv4/ip_forward; nft add table ip nat;"
        " nft add chain ip nat out '{ type nat hook postrouting priority 100; }';"
        f" nft add rule ip nat out oifname outside masquerade {flags}"
    )
    hosts.start("ofc", "init", "b=10.9.1.2", "a").finish()
    hosts.file.write_text('capacity = "4Mbit"\n' + hosts.file.read_text())
    sites = {"a": a, "b": b}
    if first == "ba":  # the router then has an entry for the port that a would be given
        b.run("echo | socat - UDP4-SENDTO:10.9.1.1:7500,sourceport=7500")
    for node in first:
        hosts.daemon(node, within=sites[node].within).says("listening")
    sinks = [hosts.start("ofc", "sink", 1, "--json", within=site.within) for site in (a, b)]
    hosts.start("ofc", "source", "b:1", within=a.within)
    hosts.start("ofc", "source", "a:1", within=b.within)
    for sink in sinks:
        wait_for(lambda sink=sink: any(row["rate_pps"] > 800 for row in sink.events("interval")))
    return a, router, sinks


def seconds_lost(sinks, change):
    """The most that either direction falls short of 1,000 packets/s, around a change."""
    first = [sink.events("interval")[-1] for sink in sinks]
    change()
    time.sleep(4)
    last = [sink.events("interval")[-1] for sink in sinks]
    lost = [
        end["time"] - begin["time"] - (end["packets"] - begin["packets"]) / 970
        for begin, end in zip(first, last, strict=True)
    ]
    print("seconds lost:", lost)
    assert all(end["time"] > begin["time"] + 3 for begin, end in zip(first, last, strict=True))
    return max(lost)


@pytest.mark.parametrize(("flags", "first"), [("", "ab"), ("random", "ab"), ("", "ba")])
def test_the_routers_address_changes(hosts, spaces, flags, first):
    _, router, sinks = start(hosts, spaces, flags, first)
    move = "ip address flush dev outside; ip address add 10.9.1.7/24 dev outside"
    assert seconds_lost(sinks, lambda: router.run(move)) < 1
    hosts.daemons["b"].says("a has moved to 10.9.1.7")


def test_the_hosts_own_address_changes(hosts, spaces):
    a, _, sinks = start(hosts, spaces, "random")
    move = "ip address flush dev inside; ip address add 10.9.0.9/24 dev inside;"
    assert seconds_lost(sinks, lambda: a.run(move + "ip route add default via 10.9.0.1")) < 1
    hosts.daemons["b"].says("a has moved to 10.9.1.1")
