"""A test flow and a file through two daemons, beside iperf3 with no relay at all."""

import os
import statistics

from benchmarks.rig import iperf3, mean_rate, scratch, send_file, tool
from benchmarks.sites import LOOPBACK, start_daemons
from ofc.cli.tables import print_table
from protocol.wire.packet import SIZE

ROUNDS, SECONDS, MAX_LOSS = 3, 3, 0.001
FIRST_PPS, STEP = 25_000, 2**0.5


def flow_at(hosts, sites, rate_pps, env):
    """The rate that arrives, or 0 if too much is lost."""
    sink = hosts.ofc("b", "sink", 7, "--once", "--json", within=sites["b"].within, env=env)
    flags = "--max-rate", f"{rate_pps}pps", "-t", SECONDS, "--json"
    source = hosts.ofc("a", "source", "b:7", *flags, within=sites["a"].within, env=env)
    [sent], [received] = (program.finish().events("summary") for program in (source, sink))
    lost = 1 - received["packets"] / sent["packets"]
    return mean_rate(sink.events("interval")) if lost < MAX_LOSS else 0


def fastest_flow(hosts, sites, rate_pps, env):
    """Raise the rate until packets are lost or the source cannot keep up."""
    while not (best := flow_at(hosts, sites, rate_pps, env)) and rate_pps > 1000:
        rate_pps /= 2
    while (arrived := flow_at(hosts, sites, rate_pps := rate_pps * STEP, env)) > 1.05 * best:
        best = arrived
    return best


def bare_rate(hosts, sites, buffer):
    """What arrives when iperf3 sends as fast as it can, whatever it loses."""
    report = iperf3(hosts, sites, "-u", "-l", SIZE, "-b", 0, "-t", SECONDS, "-w", buffer // 2)
    return (
        statistics.median(row["sum"]["bits_per_second"] for row in report["intervals"]) / 8 / SIZE
    )


def measure(title, sites=LOOPBACK, buffer=8 << 20, offload=1):
    env = os.environ | {"OFC_SOCKET_BUFFER": str(buffer), "OFC_OFFLOAD": str(offload)}
    with scratch() as hosts:
        start_daemons(hosts, sites, "100Gbit", env=env)
        rounds, flow = [], 2 * FIRST_PPS
        for _ in range(ROUNDS):
            flow = fastest_flow(hosts, sites, flow / STEP, env)
            size, limit = int(flow * SIZE * 2), ("--max-rate", f"{flow}pps")
            file = send_file(hosts, sites, size, *limit, env=env) / SIZE
            rounds.append((flow, file, bare_rate(hosts, sites, buffer) if tool("iperf3") else 0))
    flow, file, bare = map(statistics.median, zip(*rounds, strict=True))
    beside = (f"{bare:,.0f}", f"{flow / bare:.1f} x") if bare else ("iperf3 is missing", "")
    return title, f"{flow:,.0f}", *beside, f"{file * SIZE / 1e6:.0f} MB/s", f"{file / flow:.2f} x"


def main():
    rows = [
        measure("loopback"),
        measure("400 KiB buffers", buffer=400 << 10),
        measure("no offload", offload=0),
    ]
    heads = "path", "test flow", "iperf3", "flow / iperf3", "file", "file / flow"
    print_table(heads, rows, "Packets a second through two daemons")


if __name__ == "__main__":
    main()
