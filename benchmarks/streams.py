"""Files, pipes and tunnels: goodput, memory, shares and delay."""

import json
import socket
import statistics
import subprocess
import time
from contextlib import suppress
from socketserver import ThreadingTCPServer

from benchmarks.rig import megabytes, percentile, scratch, send_file
from benchmarks.sites import LOOPBACK, start_daemons
from ofc.cli.tables import print_table
from tests.rigs.hosts import free_port, server

SECONDS = 10


def goodput():
    with scratch() as hosts:
        start_daemons(hosts, LOOPBACK, "100Mbit")
        share = 8 * send_file(hosts, LOOPBACK, 125 * 10**6) / 100e6
    print(f"A file's goodput on a 100 Mbit/s link is {share:.1%} of the capacity.\n")


def peak_megabytes(size):
    """Of the source and the sink."""
    with scratch() as hosts:
        start_daemons(hosts, LOOPBACK, "1Gbit")
        sink = hosts.ofc("b", "sink", 7, "--output", "-", stdout=subprocess.PIPE)
        count = hosts.start("wc", "-c", stdin=sink.stdout)
        zeros = hosts.start("head", "-c", size, "/dev/zero", stdout=subprocess.PIPE)
        source = hosts.ofc("a", "source", "b:7", "--input", "-", stdin=zeros.stdout)
        peaks = dict.fromkeys([source, sink], 0.0)
        while source.poll() is None:
            for end in peaks:
                with suppress(OSError, StopIteration):  # it has just gone
                    peaks[end] = megabytes(end, "VmHWM")
            time.sleep(0.05)
        assert source.returncode == 0 and int(count.finish().out) == size
    return [f"{peak:.0f} MB" for peak in peaks.values()]


def start_iperf3(hosts, port, weight, connections):
    """Returns the receiver."""
    target = free_port()
    receiver = hosts.start("iperf3", "-s", "-1", "-J", "-B", "127.0.0.1", "-p", target)
    entry, _ = hosts.tunnel("tcp", target, port, weight)
    hosts.start("iperf3", "-c", "127.0.0.1", "-p", entry, "-P", connections, "-t", SECONDS)
    return receiver


def shares(connections):
    with scratch() as hosts:
        hosts.network("ab bc", "40Mbit")
        receivers = [start_iperf3(hosts, w, w, n) for w, n in zip((1, 3), connections, strict=True)]
        light, heavy = (
            statistics.mean(
                row["sum"]["bits_per_second"]
                for row in json.loads(r.finish().out)["intervals"][3:8]
            )
            for r in receivers
        )
    return (
        *(" and ".join(map(str, connections)),),
        *(f"{light / 1e6:.2f} Mbit/s", f"{heavy / 1e6:.2f} Mbit/s", f"1:{heavy / light:.2f}"),
    )


def echo(handler):
    while data := handler.request.recv(1 << 16):
        if data.startswith(b"?"):
            handler.request.sendall(data)


def request_times(entry):
    """Each is 100 bytes there and back, on a new connection."""
    times = []
    for _ in range(100):
        time.sleep(0.05)
        began = time.perf_counter()
        with socket.create_connection(("127.0.0.1", entry), 10) as sock:
            sock.sendall(b"?" * 100)
            assert sock.recv(100)
            times.append(time.perf_counter() - began)
    return [f"{percentile(times, share) * 1e3:.1f} ms" for share in (0.5, 0.95)]


def delays(capacity):
    with scratch() as hosts, server(ThreadingTCPServer, echo) as target:
        hosts.network("ab bc", capacity)
        entry, _ = hosts.tunnel("tcp", target)
        time.sleep(2)
        yield capacity, "idle", *request_times(entry)
        hosts.ofc("c", "sink", 8)
        bulk = hosts.ofc("a", "source", "c:8", "--json").says("interval")
        yield capacity, "filled by another flow", *request_times(entry)
        bulk.terminate()
        for _ in range(8):
            hosts.start("socat", "-u", "/dev/zero", f"TCP:127.0.0.1:{entry}")
        time.sleep(2)
        yield capacity, "filled by 8 copies in the same tunnel", *request_times(entry)


def main():
    goodput()
    rows = [(f"{size // 10**6} MB", *peak_megabytes(size)) for size in (2 * 10**8, 2 * 10**9)]
    print_table(("pipe", "source", "sink"), rows, "Peak memory")
    rows = [shares((1, 1)), shares((16, 1)), shares((1, 16))]
    print_table(("connections", "weight 1", "weight 3", "ratio"), rows, "Two tunnels on 40 Mbit/s")
    rows = [*delays("16Mbit"), *delays("100Mbit")]
    print_table(("link", "state", "median", "95th percentile"), rows, "A request through a tunnel")


if __name__ == "__main__":
    main()
