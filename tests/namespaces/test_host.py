"""A node on hosts as they come: other routes, other settings, and strangers on the wire."""

import json
import re
import sys
import time
from pathlib import Path

import pytest

from tests.namespaces.test_gateway import UNPRIVILEGED, answers
from tests.rigs.fakenet import tunnel_text
from tests.rigs.hosts import wait_for

pytestmark = pytest.mark.root

FORWARD = "echo 1 > /proc/sys/net/ipv4/ip_forward"


def write(hosts, hub="10.9.0.2", ip="10.201.0.0/24", end="", **nodes):
    """Node a calls the hub, b. They get the second address and the first."""
    hosts.start("ofc", "init", f"b={hub}", "a", *["--ip", ip] * bool(ip)).finish()
    text = hosts.file.read_text()
    for node, keys in nodes.items():
        text = text.replace(f"[nodes.{node}]", f"[nodes.{node}]\n{keys}")
    hosts.file.write_text(text + end)


@pytest.fixture
def pair(spaces):
    a, b = spaces.add(), spaces.add()
    spaces.wire(a, "10.9.0.1", b, "10.9.0.2")
    return a, b


def up(hosts, a, b):
    nodes = hosts.up("a", within=a.within), hosts.up("b", within=b.within)
    return [node.says("is running") for node in nodes]


def status(hosts, site):
    return json.loads(hosts.start("ofc", "status", "--json", within=site.within).finish().out)


DISGUISED = """
import socket, struct, sys
from protocol.wire.messages import Message, Topic
from protocol.wire.packet import Kind
source, target = (socket.inet_pton(socket.AF_INET6, h) for h in ("::ffff:127.0.0.1", "fd09::2"))
sock = socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_RAW)
for number in range(40):
    body = bytes(Message(Topic.ATTACH, 1, 77).build(Kind.REQUEST))
    head = struct.pack(">HHH", 4000, int(sys.argv[1]), 508)
    total = int.from_bytes(source + target + struct.pack(">II", 508, 17) + head + body)
    udp = head + (-total % 0xFFFF or 0xFFFF).to_bytes(2) + body
    sock.sendto(struct.pack(">IHBB", 6 << 28, 508, 17, 64) + source + target + udp, ("fd09::2", 0))
"""


@pytest.mark.parametrize(("address", "reason"), [("hub.test", "forged"), ("[fd09::2]", "stranger")])
def test_a_mapped_source_from_the_wire_is_no_client(hosts, pair, address, reason):
    a, b = pair
    for number, site in enumerate(pair, 1):
        site.run(f"ip address add fd09::{number}/64 dev wire nodad")
    write(hosts, address, "")
    hosts.daemon("b", within=b.within).says("listening")
    wait_for(lambda: answers(a, "fd09::2"))
    hosts.start(sys.executable, "-c", DISGUISED, 7500, within=a.within).finish()
    found = status(hosts, b)
    assert not found["clients"] and found["dropped"][reason] == 40


def test_nor_is_it_a_sender_of_a_udp_tunnel(hosts, pair):
    a, b = pair
    for number, site in enumerate(pair, 1):
        site.run(f"ip address add fd09::{number}/64 dev wire nodad")
    write(hosts, ip="", end=tunnel_text("u", 53, 54, "ba", "udp").replace("//:53", "//*:53"))
    server = hosts.start("socat", "-u", "UDP4-RECV:54", "-", within=a.within)
    up(hosts, a, b)[1].says("tunnel u is up")
    wait_for(lambda: answers(a, "fd09::2"))
    hosts.start(sys.executable, "-c", DISGUISED, 53, within=a.within).finish()
    a.run("echo four | socat -u - UDP4:10.9.0.2:53; echo six | socat -u - UDP6:[fd09::2]:53")
    assert server.says("six").out == "four\nsix\n"


@pytest.mark.parametrize(
    "flags", [(), ("setpriv", "--inh-caps=+net_admin", "--ambient-caps=+net_admin")]
)
def test_no_thread_of_the_daemon_can_change_the_hosts_network(hosts, pair, flags):
    write(hosts)
    node = hosts.up("a", within=(*pair[0].within, *flags)).says("is running")
    texts = [each.read_text() for each in Path(f"/proc/{node.child}/task").glob("*/status")]
    sets = [int(bits, 16) for bits in re.findall(r"Cap\w+:\t(\w+)", "".join(texts))]
    assert len(sets) >= 15 and not any(bits >> 12 & 1 for bits in sets)


def two_ways_out(spaces):
    """Node a's devices wan0 and wan1 each lead through a NAT of their own to b, at 192.0.2.1."""
    a, b = spaces.add(), spaces.add()
    b.run("ip address add 192.0.2.1/32 dev lo")
    for n in 0, 1:
        spaces.wire(a, f"10.8.{n}.2", router := spaces.add(), f"10.8.{n}.1", f"wan{n}")
        spaces.wire(router, f"10.9.{n}.1", b, f"10.9.{n}.2", f"out{n}")
        a.run(f"ip route add default via 10.8.{n}.1 metric {n + 1}")
        router.run(
            f"ip route add default via 10.9.{n}.2; {FORWARD}; nft add table ip nat;"
            " nft add chain ip nat out '{ type nat hook postrouting priority 100; }';"
            f" nft add rule ip nat out oifname out{n} masquerade"
        )
    return a, b


@pytest.mark.parametrize("own", ["", 'address = "branch.test"'])
def test_the_first_of_two_default_routes_goes_and_comes_back(hosts, spaces, own):
    a, b = two_ways_out(spaces)
    write(hosts, "192.0.2.1", a=own)
    up(hosts, a, b)
    wait_for(lambda: answers(a, "10.201.0.1"))
    for change in "link set wan0 down", "link set wan0 up; ip route add default via 10.8.0.1":
        a.run(f"ip {change}")
        wait_for(lambda: answers(a, "10.201.0.1"), 5)


def test_strict_rp_filter_is_named(hosts, spaces):
    a, b = two_ways_out(spaces)
    a.run(
        "cd /proc/sys/net/ipv4/conf; for each in all wan0 wan1; do echo 1 > $each/rp_filter; done"
    )
    lines = 'lines = [{ends = ["%wan0", "192.0.2.1"]}, {ends = ["%wan1", "192.0.2.1"]}]'
    write(hosts, "192.0.2.1", "", lines)
    node = hosts.daemon("a", within=a.within).says("line a>b/1 is down: nothing comes from b")
    node.says("line a>b/2 is down: strict rp_filter")
    hosts.daemon("b", within=b.within)
    a.run(f"echo 2 > /proc/sys/{node.err.split('sysctl -w ')[1].split('=')[0].replace('.', '/')}")
    node.says("line a>b/2 is up")


def test_ipv6_that_is_turned_off_is_named(hosts, pair):
    a, _ = pair
    a.run("echo 1 > /proc/sys/net/ipv6/conf/all/disable_ipv6")
    write(hosts, "[fd09::2]", "fd88::/64", tunnel_text().replace("//:2222", "//[::1]:2222"))
    node, off = hosts.up("a", within=a.within), "IPv6 is turned off on this host"
    for start in "link a>b is down: ", "the gateway carries only IPv4, as ", "[::1]:2222: ":
        node.says(start + off)
    a.run("echo 0 > /proc/sys/net/ipv6/conf/all/disable_ipv6")
    wait_for(lambda: "fd88::2" in a.run("ip address"), 3)
    assert "firewall" not in node.err


def test_a_path_that_drops_large_datagrams(hosts, pair):
    a, b = pair
    b.run("ip link set wire mtu 1000")  # a veth drops what is too large for it, and says nothing
    write(hosts)
    node = hosts.up("a", within=(*a.within, "env", "OFC_OFFLOAD=0"))
    hosts.up("b", within=b.within)
    node.says("link a>b: the path drops datagrams of 1024 bytes")
    assert answers(a, "10.201.0.1", "-s 5000")


@pytest.mark.parametrize("metric", [0, 100, 50_000])
def test_the_host_keeps_its_lan_and_its_router(hosts, spaces, pair, metric):
    a, b = pair
    spaces.wire(a, "192.168.9.2", spaces.add(), "192.168.1.1", "lan")
    lease = f"192.168.1.5/24 dev lan metric {metric}"
    a.run(f"ip address add {lease}")
    b.run("ip address add 192.168.1.77/32 dev lo")
    write(hosts, b='subnets = "192.168.1.0/24"')
    node, _ = up(hosts, a, b)
    node.says("b's 192.168.1.0/24 is not routed through the gateway, as this host has")
    wait_for(lambda: answers(a, "10.201.0.1"))
    assert answers(a, "192.168.1.1")
    a.run(f"ip address del {lease}")  # the laptop leaves that LAN, and then comes back
    wait_for(lambda: "ofc0" in a.run("ip route show 192.168.1.0/24"), 3)
    assert answers(a, "192.168.1.77")
    a.run(f"ip address add {lease}")
    wait_for(lambda: "ofc0" not in a.run("ip route show 192.168.1.0/24"), 3)
    assert answers(a, "192.168.1.1") and node.err.count("is not routed") == 2


def test_the_host_keeps_a_router_that_lies_outside_its_lan(hosts, pair):
    a, _ = pair
    a.run("ip route add default via 172.31.1.1 dev wire onlink")
    write(hosts, b='subnets = "172.31.1.0/24"')
    hosts.up("a", within=a.within).says("this host has its router 172.31.1.1").says("is running")
    assert "dev wire" in a.run("ip route get 172.31.1.1")


def test_the_networks_own_range_does_not_take_a_bridges(hosts, spaces, pair):
    a, b = pair
    spaces.wire(a, "10.7.0.1", container := spaces.add(), "10.88.0.2", "podman0")
    a.run("ip address add 10.88.0.1/16 dev podman0")
    write(hosts, ip="10.88.0.0/24")
    up(hosts, a, b)[0].says("the network's range 10.88.0.0/24 is not routed")
    assert answers(container, "10.88.0.1") and "dev podman0" in a.run("ip route get 10.88.0.2")


def test_what_something_else_removes_is_back_within_three_seconds(hosts, pair):
    a, b = pair
    write(hosts, b='subnets = ["10.2.0.0/24", "fd02::/64"]')
    node, _ = up(hosts, a, b)
    state = "ip -o address show ofc0 scope global; ip route; ip -6 route show fd02::/64"
    whole = a.run(state)
    assert "10.201.0.0/24 dev ofc0" in whole and "fd02::/64 dev ofc0" in whole
    for harm in [
        "route del 10.2.0.0/24",
        "route del 10.201.0.0/24",
        "-6 route flush dev ofc0",
        "address flush ofc0",
        "link set ofc0 mtu 1200",
        "link set ofc0 down",
        "link set ofc0 down; ip link set ofc0 up",
    ]:
        assert a.run(f"ip {harm}; {state}") != whole
        wait_for(lambda: a.run(state) == whole, 3)
    assert answers(a, "10.201.0.1") and "cannot" not in node.err
    time.sleep(1)
    assert not a.run("timeout 1 ip monitor route address || true")  # and then it rests


def test_a_subnet_that_covers_everything_comes_and_goes(hosts, pair):
    a, _ = pair
    a.run("ip route add default dev wire")
    write(hosts, b='subnets = ["::/0", "10.2.0.0/24"]')
    node = hosts.up("a", within=a.within).says("is running")
    assert "default dev ofc0" in a.run("ip -6 route") and "ofc0" in a.run("ip route get 10.2.0.1")
    hosts.file.write_text(hosts.file.read_text().replace('"::/0", ', ""))
    hosts.start("ofc", "reload", within=a.within).finish()
    assert "default" not in a.run("ip -6 route") and "cannot" not in node.err


def test_a_line_is_not_routed_through_its_own_link(hosts, spaces, pair):
    a, b = pair
    spaces.wire(a, "10.1.0.1", router := spaces.add(), "10.1.0.254", "left")
    spaces.wire(b, "10.2.0.1", router, "10.2.0.254", "right")
    router.run(FORWARD)
    a.run("ip route add 10.2.0.1 via 10.1.0.254"), b.run("ip route add 10.1.0.1 via 10.2.0.254")
    lines = (
        'lines = [{ends = ["10.9.0.1", "10.9.0.2"]}, {ends = ["10.1.0.1:7600", "10.2.0.1:7600"]}]'
    )
    write(hosts, end=lines, a='subnets = "10.1.0.0/24"', b='subnets = "10.2.0.0/24"')
    node, _ = up(hosts, a, b)

    def lines_up():
        return [line["up"] for line in status(hosts, a)["links"][0]["lines"]]

    wait_for(lambda: lines_up() == [True, True])
    a.run("ip link set left down"), b.run("ip link set right down")
    node.says("b's subnets cover 10.2.0.1, where the daemon must reach it")
    time.sleep(2)
    assert lines_up() == [True, False] and status(hosts, a)["gateway"]["dropped"]["loop"]


def test_icmp_errors_and_the_counts(hosts, spaces, pair):
    a, b = pair
    spaces.wire(b, "172.16.0.1", router := spaces.add(), "172.16.0.2", "transit")
    spaces.wire(router, "10.2.0.1", host := spaces.add(), "10.2.0.2", "lan")
    b.run(f"{FORWARD}; ip route add 10.2.0.0/24 via 172.16.0.2")
    router.run(f"{FORWARD}; ip route add default via 172.16.0.1; ip link set lan mtu 1300")
    host.run("ip route add default via 10.2.0.1")
    a.run("echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter")
    write(hosts, b='subnets = "10.2.0.0/24"')
    up(hosts, a, b)
    wait_for(lambda: answers(a, "10.2.0.2"))
    assert "mtu = 1300" in a.run("ping -c1 -W1 -M do -s 1400 10.2.0.2 || true")
    assert "Host Unreachable" in a.run("ping -c1 -W1 10.201.0.9 || true")
    text = "the gateway dropped: no_route 1\n"
    wait_for(lambda: text in hosts.start("ofc", "status", within=a.within).finish().out)


def test_a_reload_refuses_an_ip_that_the_next_start_could_not_have(hosts, pair):
    write(hosts, ip="")
    here = {"within": (*pair[0].within, *UNPRIVILEGED)}
    hosts.up("a", **here).says("is running")
    text = hosts.file.read_text()
    hosts.file.write_text(text.replace("[nodes.a]", '[nodes.a]\nip = "10.201.0.2/24"'))
    hosts.start("ofc", "reload", **here).fails(2, "stays in force", "CAP_NET_ADMIN")
