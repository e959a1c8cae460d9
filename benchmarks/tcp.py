"""Beside Linux TCP, in network namespaces: three equal flows at a bottleneck, and a lossy line."""

import json
import statistics
import sys
import time

from benchmarks.rig import iperf3, percentile, scratch, send_file
from benchmarks.sites import bottleneck, long_line, start_daemons
from ofc.cli.tables import print_table

SECONDS, SKIPPED = 30, 4  # intervals at the start
WIRE_BYTES = 542  # of a packet, with its UDP, IP and Ethernet headers
CAPACITY = f"{0.99 * 16 * 500 / WIRE_BYTES:.2f}Mbit"

# Twenty times a second it sends a datagram to a closed port, and times the refusal.
PING = """
import socket, sys, time
sock = socket.socket(type=socket.SOCK_DGRAM)
sock.connect((sys.argv[1], 9))
sock.settimeout(0.5)
for _ in range(600):
    time.sleep(0.05)
    began = time.monotonic()
    try:
        sock.send(b"?"), sock.recv(1)
    except ConnectionRefusedError:
        print(time.monotonic() - began, flush=True)
    except TimeoutError:
        pass
"""


def ping(hosts, sites):
    unlimited = "echo 0 > /proc/sys/net/ipv4/icmp_ratelimit"
    hosts.start("sh", "-c", unlimited, within=sites["b"].within).finish()
    return hosts.start(sys.executable, "-c", PING, sites["b"].address, within=sites["a"].within)


def row(name, intervals, pings, own_queue, bits_per_second):
    errors = [
        max(abs(r / statistics.mean(rates) - 1) for r in rates) for rates in intervals[SKIPPED:]
    ]
    delays = [float(line) + own_queue for line in pings.out.split()]
    return (
        *(name, f"{statistics.median(errors):.1%}"),
        *(f"{percentile(delays, share) * 1e3:.1f} ms" for share in (0.5, 0.95)),
        f"{bits_per_second / 1e6:.2f} Mbit/s",
    )


def three_tcp(algorithm):
    with bottleneck("16mbit", "100ms") as sites, scratch() as hosts:
        pings = ping(hosts, sites)
        report = iperf3(hosts, sites, "-P", 3, "-C", algorithm, "-t", SECONDS)
        intervals = [[s["bytes"] for s in each["streams"]] for each in report["intervals"][:-1]]
        goodput = report["end"]["sum_received"]["bits_per_second"]
        return row(algorithm, intervals, pings, 0, goodput)


def three_files():
    """The daemon's longest wait in a median interval is added to the bottleneck's."""
    with bottleneck("16mbit", "100ms") as sites, scratch() as hosts:
        start_daemons(hosts, sites, CAPACITY)
        (a, b), ports = ({"within": site.within} for site in sites.values()), (1, 2, 3)
        sinks = [hosts.ofc("b", "sink", n, "--output", "/dev/null", "--json", **b) for n in ports]
        sources = [hosts.ofc("a", "source", f"b:{n}", "--input", "/dev/zero", **a) for n in ports]
        pings, watch = ping(hosts, sites), hosts.ofc("a", "status", "--watch", "--json", **a)
        time.sleep(SECONDS)
        for source in sources:
            source.terminate()
        ends = [sink.finish(1).events("summary")[0] for sink in sinks]
        rates = ([each["rate_pps"] for each in sink.events("interval")] for sink in sinks)
        waits = [json.loads(line)["links"][0]["queue_delay_seconds"] for line in watch.out.split()]
        goodput = 8 * sum(end["bytes"] for end in ends) / max(end["time"] for end in ends)
        return row("OFC", list(zip(*rates, strict=False)), pings, statistics.median(waits), goodput)


def lossy_line():
    with long_line(delay=0.05, loss=0.02) as sites, scratch() as hosts:
        report = iperf3(hosts, sites, "-C", "cubic", "-t", 20)
        start_daemons(hosts, sites, "100Mbit")
        goodputs = {
            "cubic": report["end"]["sum_received"]["bits_per_second"],
            "OFC, a 250 MB file": 8 * send_file(hosts, sites, 250 * 10**6),
        }
    rows = [(name, f"{bits / 1e6:.1f} Mbit/s") for name, bits in goodputs.items()]
    print_table(("", "goodput"), rows, "A 100 ms round trip, and 2% loss each way")


def main():
    rows = [three_tcp("cubic"), three_tcp("bbr"), three_files()]
    heads = "", "median error of the worst flow", "median queue", "95th percentile", "goodput"
    print_table(heads, rows, "Three flows through 16 Mbit/s with a 100 ms buffer")
    lossy_line()


if __name__ == "__main__":
    main()
