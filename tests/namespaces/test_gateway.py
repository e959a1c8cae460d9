"""Hosts behind the gateways a and c. Node b, between them, has no gateway and no privilege."""

import json
import os
import signal
import sys

import pytest

from tests.rigs.hosts import wait_for
from tests.rigs.ssh import start_sshd

pytestmark = pytest.mark.root

UNPRIVILEGED = "setpriv", "--bounding-set=-all", "--inh-caps=-all"


@pytest.fixture
def network(hosts, spaces):
    a, b, c, left, right = (spaces.add() for _ in range(5))
    spaces.wire(a, "10.9.0.1", b, "10.9.0.2", "ab")
    spaces.wire(c, "10.9.1.1", b, "10.9.1.2", "cb")
    c.run("ip route add 10.9.0.2 dev cb")
    flags = "--ip", "10.201.0.0/24", "--ip", "fd88::/64"
    hosts.start("ofc", "init", "b=10.9.0.2", "a", "c", *flags).finish()
    text = hosts.file.read_text().replace('ip = ["10.201.0.1/24"', "#")
    for number, (node, gateway, host) in enumerate([("a", a, left), ("c", c, right)], 1):
        spaces.wire(gateway, f"10.{number}.0.1", host, f"10.{number}.0.2", "lan")
        gateway.run(f"ip address add fd0{number}::1/64 dev lan nodad")
        gateway.run("echo 0 > /proc/sys/net/ipv4/ip_forward")
        host.run(
            f"ip address add fd0{number}::2/64 dev lan nodad;"
            f" ip route add default via 10.{number}.0.1; ip route add default via fd0{number}::1"
        )
        subnets = f'subnets = ["10.{number}.0.0/24", "fd0{number}::/64"]'
        text = text.replace(f"[nodes.{node}]", f"[nodes.{node}]\n{subnets}")
    hosts.file.write_text(text)
    hosts.up("b", within=(*b.within, *UNPRIVILEGED))
    nodes = [hosts.up("a", within=a.within), hosts.up("c", within=c.within)]
    for node, site in zip(nodes, (a, c), strict=True):
        node.says("is running").says("sysctl -w net.ipv4.ip_forward=1")
        site.run("cd /proc/sys/net; echo 1 > ipv4/ip_forward; echo 1 > ipv6/conf/all/forwarding")
    wait_for(lambda: answers(left, "10.2.0.2") and answers(left, "fd02::2"))
    return a, left, right, nodes[0]


def answers(site, address, flags=""):
    return site.run(f"ping -c1 -W1 {flags} {address} >&2 && echo yes || true")


def test_programs_between_hosts(hosts, network):
    a, left, right, node = network
    for address, whole in ("10.2.0.2", 1472), ("fd02::2", 1452):
        assert answers(left, address, f"-M do -s {whole}") and answers(left, address, "-s 5000")
    for site in left, a:
        site.run("ip link set lan mtu 9000")
    assert "mtu = 1500" in left.run("ping -c1 -W1 -M do -s 2000 10.2.0.2 2>&1 || true")
    left.run("ip address add 192.0.2.9/32 dev lan")
    assert not answers(left, "10.2.0.2", "-I 192.0.2.9")
    wait_for(lambda: any("dropping what a sends from 192.0.2.9" in p.err for p in hosts.programs))

    (hosts.folder / "page").write_bytes(data := os.urandom(3_000_000))
    hosts.start(sys.executable, "-um", "http.server", "-b", "::", within=right.within).says("Serv")
    left.run(f"curl -sS --noproxy '*' -o {hosts.folder}/copy http://[fd02::2]:8000/page")
    assert (hosts.folder / "copy").read_bytes() == data
    assert left.run(f"{start_sshd(hosts, right)} 10.2.0.2 ip -br address").count("10.2.0.2") == 1

    hosts.file.write_text(
        hosts.file.read_text() + "[classes.bulk]\nports = 5201\nmax_rate = '8Mbit'"
    )
    node.send_signal(signal.SIGHUP)
    hosts.start("iperf3", "-s", "-1", "--forceflush", within=right.within).says("listening")
    report = json.loads(left.run("iperf3 -J -t 4 -c 10.2.0.2"))
    assert 4e6 < report["end"]["sum_received"]["bits_per_second"] < 8e6
    assert "bulk" in hosts.start("ofc", "status", within=a.within).finish().out


def test_a_killed_gateway_leaves_nothing_and_starts_again(hosts, network):
    a, left, _, node = network
    assert "10.2.0.0/24 dev ofc0" in a.run("ip route")
    node.kill(), node.wait()
    wait_for(lambda: "ofc0" not in a.run("ip link; ip route; ip -6 route"))
    assert "CAP_NET_ADMIN" in hosts.up("a", within=(*a.within, *UNPRIVILEGED)).finish(1).err
    hosts.up("a", within=a.within)
    wait_for(lambda: answers(left, "10.2.0.2"))
    a.run("ip link delete ofc0")
    wait_for(lambda: answers(left, "10.2.0.2"))


def test_a_reload_moves_the_address_and_restores_lost_routes(hosts, network):
    a, left, _, node = network
    hosts.file.write_text(hosts.file.read_text().replace("10.201.0.2/24", "10.201.0.7/24"))
    node.send_signal(signal.SIGHUP)
    wait_for(lambda: "10.201.0.7/24" in a.run("ip address") and answers(left, "10.2.0.2"))
    a.run("ip link set ofc0 down")
    node.send_signal(signal.SIGHUP)
    wait_for(lambda: answers(left, "10.2.0.2") and answers(left, "fd02::2"))
    assert "10.201.0.2/" not in a.run("ip address") and "cannot" not in node.err
