"""The gateway beside wireguard-go, on 20 Mbit/s with a 40 ms round trip. It needs root."""

import json
import statistics
import sys
import time
from contextlib import contextmanager
from functools import partial

from benchmarks import vpns
from benchmarks.calls import Call, quality
from benchmarks.rig import megabytes, scratch
from ofc.cli.tables import print_table
from tests.rigs.lines import FakeLine
from tests.rigs.namespaces import Namespaces

LINE_BITS, DELAY, SECONDS, SETTLING = 20e6, 0.02, 20, 5
CLASSES = "[classes.heavy]\nports = 5201\nweight = 3\n"
PESTS = """
import socket, sys, time
began = time.monotonic()
for turn in range(int(sys.argv[1]) * 100):
    time.sleep(max(began + turn / 100 - time.monotonic(), 0))
    with socket.socket() as short, socket.socket(type=socket.SOCK_DGRAM) as flood:
        short.bind(("10.201.0.1", 0)), short.setblocking(False), short.connect_ex(("10.201.0.2", 9))
        flood.bind(("10.201.0.1", 0))
        for port in range(40):
            flood.sendto(bytes(1200), ("10.201.0.2", 10_000 + port))
"""


@contextmanager
def through(vpn):
    with Namespaces() as spaces, scratch() as hosts:
        outside, _ = spaces.pair(*(FakeLine("20Mbit", DELAY, 500_000) for _ in "ab"))
        yield hosts, vpn(hosts, outside), outside


def start_tcp(hosts, sites, port, *flags):
    """Returns what gives its goodput, as a share of the line."""
    a, b = sites.values()
    server = hosts.start("iperf3", "-s", "-1", "-J", "-p", port, within=b.within)
    time.sleep(0.3)
    flags = "-p", port, "-C", "cubic", "-t", SECONDS, *flags
    hosts.start("iperf3", "-c", b.address, *flags, within=a.within)

    def goodput():
        steady = json.loads(server.finish().out)["intervals"][SETTLING : SECONDS - 1]
        return statistics.mean(row["sum"]["bits_per_second"] for row in steady) / LINE_BITS

    return goodput


def goodput(vpn, connections):
    with through(vpn) as (hosts, sites, _):
        return f"{start_tcp(hosts, sites, 5201, '-P', connections)():.2f}"


def call(vpn):
    with through(vpn) as (hosts, sites, _):
        began = time.monotonic()
        loads = [start_tcp(hosts, sites, 5201 + n, "-P", 8, *["-R"] * n) for n in range(2)]
        voice = Call(hosts, *sites.values(), (sites["b"].address, 5060), SECONDS)
        [load() for load in loads]
        lost, added = quality(voice.delays(began + SETTLING, began + SECONDS - 1).values(), DELAY)
        return f"{added * 1e3:.0f} ms, {lost:.1%} lost"


def classes(vpn):
    with through(partial(vpn, classes=CLASSES) if vpn is vpns.gateway else vpn) as (
        hosts,
        sites,
        _,
    ):
        heavy, light = start_tcp(hosts, sites, 5201), start_tcp(hosts, sites, 5202, "-P", 8)
        return f"{heavy() / light():.2f}"


def ping(vpn):
    with through(vpn) as (_, inside, outside):

        def median(sites):
            lines = sites["a"].run(f"ping -c 30 -i 0.3 {sites['b'].address}").split("time=")[1:]
            return statistics.median(float(line.split()[0]) for line in lines)

        return f"{median(inside) - median(outside):.1f} ms"


def flood(vpn):
    def start(hosts, sites):
        inside = vpn(hosts, sites)
        if vpn is vpns.gateway:
            text = hosts.file.read_text().replace(
                '"10.201.0.1/24"', '["10.201.0.1/24", "10.201.0.3/24"]'
            )
            hosts.file.write_text(text)
            for node in hosts.programs:
                node.send_signal(1)
                node.says("reloaded")
        else:
            sites["a"].run("ip address add 10.201.0.3/32 dev lo")
            vpns.allow_also(sites["b"], "10.201.0.1", "10.201.0.3")
        time.sleep(0.5)
        return inside

    with through(start) as (hosts, sites, _):
        other = start_tcp(hosts, sites, 5201, "-B", "10.201.0.3")
        hosts.start(sys.executable, "-c", PESTS, SECONDS, within=sites["a"].within)
        time.sleep(SETTLING)
        early, share = megabytes(hosts.programs[0]), other()
        return f"{share:.2f}; {early:.0f} then {megabytes(hosts.programs[0]):.0f} MB"


MEASURES = {
    "goodput, one connection": partial(goodput, connections=1),
    "goodput, eight": partial(goodput, connections=8),
    "a call, with load both ways": call,
    "weight 3, one connection / weight 1, eight": classes,
    "added to a ping": ping,
    "a host's goodput beside another's flood; memory": flood,
}


def main(*words):
    chosen = {k: m for k, m in MEASURES.items() if not words or any(word in k for word in words)}
    rows = [(name, each(vpns.gateway), each(vpns.wireguard)) for name, each in chosen.items()]
    print_table(("measure", "OFC", "wireguard-go"), rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
