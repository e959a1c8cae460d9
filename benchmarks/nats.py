"""Direct links and TCP, on real sockets behind nftables' NAT. It needs root.

Usage: python -m benchmarks.nats [CASE...]
"""

import json
import re
import statistics
import sys
import time
from contextlib import contextmanager
from itertools import pairwise
from types import SimpleNamespace

from benchmarks.calls import GAP, Call, quality
from benchmarks.rig import scratch
from tests.rigs.internet import Internet
from tests.rigs.lines import FakeLine
from tests.rigs.namespaces import Namespaces
from tests.rigs.nats import HUB, TCP_PORT, Nats

LINE_BITS = 10e6
CLASSES = "[classes.heavy]\nports = 5201\nweight = 3\n"
COUNTERS = """nft 'table inet attempts {
    chain out { type filter hook output priority 0; oifname lan udp sport != 7500 counter; }
    chain in { type filter hook input priority 0; iifname lan udp dport != 7500 counter; }
}'"""
CROWD = f"""
import socket, resource, time
resource.setrlimit(resource.RLIMIT_NOFILE, (12000, 12000))
socks = [socket.socket() for _ in range(10_000)]
for sock in socks:
    sock.setblocking(False), sock.connect_ex(("{HUB}", {TCP_PORT}))
time.sleep(5)
"""


@contextmanager
def network(flags="", edit=lambda text: text):
    with Namespaces() as spaces, scratch() as hosts:
        nats = Nats(hosts, spaces, flags=flags)
        hosts.file.write_text(edit(hosts.file.read_text()))
        [nats.narrow(node, f"{LINE_BITS:.0f}") for node in "ab"]
        yield nats


def call(nats, seconds, ends="ab"):
    caller, listener = (nats.sites[node] for node in ends)
    return Call(nats.hosts, caller, listener, (listener.address, 5060), seconds)


def longest_silence(voice, since):
    """Beyond the gap between two of its packets."""
    time.sleep(0.3)
    delays = voice.delays(since, end := time.monotonic() - 0.3)
    times = sorted(sent + delay for sent, delay in delays.items() if delay is not None)
    return max(b - a for a, b in pairwise([max(since, min(delays)), *times, end])) - GAP


def tcp(nats, ends, seconds, port=5202, connections=1):
    """Returns what gives the goodput of each second, as a share of the line."""
    a, b = (nats.sites[node] for node in ends)
    server = nats.hosts.start("iperf3", "-s", "-1", "-J", "-p", port, within=b.within)
    time.sleep(0.3)
    flags = "-p", port, "-C", "cubic", "-t", seconds, "-P", connections
    client = nats.hosts.start("iperf3", "-c", b.address, *flags, within=a.within)

    def shares():
        client.finish()
        rows = json.loads(server.finish().out)["intervals"][:seconds]
        return [row["sum"]["bits_per_second"] / LINE_BITS for row in rows]

    return shares


def time_until(nats, ends, reached):
    began = time.monotonic()
    nats.await_reach(ends, reached, 60)
    return time.monotonic() - began


def hub_share(nats, seconds):
    before = nats.bytes_at("h"), nats.bytes_at("b")
    time.sleep(seconds)
    return (nats.bytes_at("h") - before[0]) / (nats.bytes_at("b") - before[1])


def easy():
    with network() as nats:
        nats.start(), time.sleep(1)
        began, voice = time.monotonic(), call(nats, 30)
        took = time_until(nats, "ab", "direct")
        time.sleep(7)
        silence, alone = longest_silence(voice, began), hub_share(nats, 5)
        load = tcp(nats, "ab", 10)
        beside = hub_share(nats, 8)
        return (
            f"direct after {took:.1f} s; the call lost {silence:.2f} s; the hub carries {alone:.1%}"
            f" of a call and {beside:.2%} of TCP, which gets {statistics.mean(load()[3:]):.2f}"
        )


def hard():
    """Offers travel sealed among the link's own packets, so only the virtual clock counts those."""
    with network("fully-random", lambda text: text.replace("direct = true", "")) as nats:
        before = statistics.mean(tcp(nats.start(), "ab", 12)()[3:])
    with network("fully-random") as nats:
        share, site = statistics.mean(tcp(nats.start(), "ab", 12)()[3:]), nats.sites["a"]
        nats.hosts.start("ping", "-w", 170, "10.201.0.3", within=site.within)
        time.sleep(48)
        site.run(COUNTERS), time.sleep(120)
        counted = sum(map(int, re.findall(r"bytes (\d+)", site.run("nft list ruleset"))))
    return (
        f"TCP gets {share:.2f}, and {before:.2f} with no `direct`; knocks and sightings cost"
        f" {counted * 8 / 120:.0f} bit/s in the second and third minutes"
    )


def faults():
    move = "ip address flush dev wan-a; ip address add 198.18.1.7/24 dev wan-a;"
    move += " ip route add default via 198.18.1.1"
    kinds = {
        "cut": lambda nats: nats.drop("iifname { wan-a, wan-b } oifname { wan-a, wan-b }"),
        "moved": lambda nats: nats.routers["a"].run(move),
        "hub stopped": lambda nats: nats.nodes["h"].terminate(),
    }
    figures = []
    for name, fault in kinds.items():
        with network() as nats:
            voices = [
                call(nats.start() if ends == "ab" else nats, 20, ends) for ends in ("ab", "ba")
            ]
            load = tcp(nats, "ab", 16)
            nats.await_reach("ab", "direct"), time.sleep(6)
            began = time.monotonic()
            fault(nats), time.sleep(7)
            silence = max(longest_silence(voice, began) for voice in voices)
            figures.append(f"{name}: {silence:.2f} s, then TCP {statistics.mean(load()[-3:]):.2f}")
    return "; ".join(figures)


def under_load(nats, ends, delay=0.0):
    voice, began = call(nats, 20, ends), time.monotonic()
    loads = tcp(nats, ends, 20, 5201, 4), tcp(nats, ends, 20, 5202, 4)
    heavy, light = (statistics.mean(load()[5:-1]) for load in loads)
    lost, added = quality(voice.delays(began + 5, began + 19).values(), delay)
    return (
        f"{heavy + light:.2f} of the line, weights {heavy / light:.2f} for 3,"
        f" call {added * 1e3:.0f} ms and {lost:.1%} lost"
    )


def blocked():
    with network(edit=lambda text: text + CLASSES) as nats:
        nats.drop("meta l4proto udp")
        began = time.monotonic()
        nats.start().sites["a"].run("ping -c 1 -i 0.1 -w 20 10.201.0.1")
        figures = [f"first ping {time.monotonic() - began:.1f} s after the start"]
        figures += [f"{ends}: {under_load(nats, ends)}" for ends in ("ah", "ha")]
        return "; ".join(figures)


def far():
    """The same over TCP on lines that have a delay, and then also lose packets."""
    figures = []
    for delay, loss in (0.02, 0), (0.075, 0), (0.02, 0.005):
        with Namespaces() as spaces, scratch() as hosts:
            lines = (FakeLine("10Mbit", delay, 375_000, loss=loss, seed=seed) for seed in (1, 2))
            outside, _ = spaces.pair(*lines)
            outside["a"].run("ip rule add ipproto udp to 10.9.0.2 blackhole")
            hosts.start("ofc", "init", "b=10.9.0.2", "a", "--ip", "10.201.0.0/24").finish()
            text = hosts.file.read_text().replace("[nodes.b]", f"[nodes.b]\ntcp_port = {TCP_PORT}")
            hosts.file.write_text(text + CLASSES)
            [
                hosts.up(node, within=site.within).says("is running")
                for node, site in outside.items()
            ]
            sites = {n: outside[n]._replace(address=f"10.201.0.{i}") for i, n in enumerate("ba", 1)}
            sites["a"].run("ping -c 1 -i 0.1 -w 20 10.201.0.1")
            figure = under_load(SimpleNamespace(hosts=hosts, sites=sites), "ab", delay)
            figures.append(f"{2e3 * delay:.0f} ms, {loss:.1%}: {figure}")
    return "; ".join(figures)


def switched():
    with network() as nats:
        voice, load = call(nats.start(), 45, "ha"), tcp(nats, "ha", 40)
        time.sleep(6)
        began = time.monotonic()
        nats.drop("meta l4proto udp"), time.sleep(9)
        silence, began = longest_silence(voice, began), time.monotonic()
        nats.hosts.start(sys.executable, "-c", CROWD, within=nats.core.within).finish()
        crowded, began = longest_silence(voice, began), time.monotonic()
        nats.allow_all()
        back = time_until(nats, "ah", "link")
        time.sleep(3)
        return (
            f"the call lost {silence:.1f} s, and {crowded:.2f} s beside 10,000 silent callers;"
            f" back on UDP after {back:.1f} s, losing {longest_silence(voice, began):.2f} s;"
            f" TCP got {statistics.mean(load()[11:15]):.2f} meanwhile"
        )


def many(count=200):
    """On the virtual clock, each node talks to three. One hub can have no more."""
    names = [chr(0x4E00 + n) for n in range(count)]
    net = Internet(" ".join(name + "h" for name in names), capacity="auto")
    net.run(1), [net.sink(name) for name in names]
    pairs = [a + names[(n + step) % count] for n, a in enumerate(names) for step in (1, 2, 3)]
    flows, began = [net.source(pair, max_rate="6pps") for pair in pairs], net.now
    while not all(net.reach(pair).reached == "direct" for pair in pairs) and net.now < 20:
        net.run(0.25)
    figures = [f"{len(pairs)} pairs direct after {net.now - began:.1f} s"]
    [net.close(flow) for flow in flows]
    for pause in 7, 22:
        net.run(pause)
        before, links = net.sent.total(), sum(len(net.routers[n].neighbours) for n in names)
        net.run(4)
        rate = 8 * (net.sent.total() - before) / 4 / count
        figures.append(f"{links / count:.1f} links and {rate:.0f} bit/s a node")
    return "; then ".join(figures)


CASES = {case.__name__: case for case in (easy, hard, faults, blocked, far, switched, many)}

if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        print(f"{name}: {CASES[name]()}", flush=True)
