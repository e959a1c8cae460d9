"""What the benchmarks share: a scratch folder of processes, and readings from /proc."""

import filecmp
import json
import os
import shutil
import statistics
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from tests.rigs.hosts import Hosts, free_port


@contextmanager
def scratch():
    with tempfile.TemporaryDirectory(prefix="ofc-") as folder, Hosts(folder) as hosts:
        yield hosts


def tool(name):
    return shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin:/sbin")


def cpu_seconds(program):
    tasks = Path(f"/proc/{program.pid}/task").glob("*/schedstat")
    return sum(int(task.read_text().split()[0]) for task in tasks) / 1e9


def megabytes(program, field="VmRSS"):
    lines = Path(f"/proc/{program.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1.024 / 1000


def percentile(values, share):
    return sorted(values)[min(int(share * len(values)), len(values) - 1)]


def medians(rounds, measures):
    """Each round takes every measure in turn, so that a noisy spell falls on all of them."""
    results = [{name: measure() for name, measure in measures.items()} for _ in range(rounds)]
    return {name: statistics.median(result[name] for result in results) for name in measures}


def iperf3(hosts, sites, *flags):
    """The receiver's report."""
    port, (a, b) = free_port(), sites.values()
    server = hosts.start(
        "iperf3", "-s", "-1", "-J", "-i", 0.5, "-B", b.address, "-p", port, within=b.within
    )
    time.sleep(0.3)
    hosts.start("iperf3", "-c", b.address, "-p", port, *flags, within=a.within).finish()
    return json.loads(server.finish().out)


def mean_rate(rows):
    """Packets a second from the first of a flow's interval reports to the last."""
    return (rows[-1]["packets"] - rows[0]["packets"]) / (rows[-1]["time"] - rows[0]["time"])


def send_file(hosts, sites, size, *flags, env=None):
    """Bytes a second from the source's first probe to the sink's confirmation."""
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        original, copy = Path(folder, "original"), Path(folder, "copy")
        original.write_bytes(os.urandom(10**6) * (size // 10**6))
        sink = hosts.ofc("b", "sink", 9, "--output", copy, within=sites["b"].within, env=env)
        sink.says("waiting")
        words = "source", "b:9", "--input", original, "--json", *flags
        source = hosts.ofc("a", *words, within=sites["a"].within, env=env)
        [summary] = source.finish().events("summary")
        sink.finish()
        assert filecmp.cmp(original, copy, shallow=False)
    return summary["bytes"] / summary["time"]
