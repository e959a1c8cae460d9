"""One TCP connection between two hosts on a veth pair, by each way there is. It needs root.

It also says where OFC's time goes, and how fast a way could be if only the cipher and the kernel
took any. The peer to beat is a wireguard-go with offloads, which is 0.0.20231211 or later.
"""

import json
import os
import sys
import time
import timeit
from pathlib import Path
from statistics import median
from typing import NamedTuple

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from benchmarks import vpns
from benchmarks.rig import scratch
from benchmarks.sites import write_network
from ofc.cli.tables import print_table
from tests.rigs.fakenet import tunnel_text
from tests.rigs.namespaces import Namespaces, Site

ROUNDS, SECONDS, WARM_UP = 5, 6, 3
PEER, PORT = "wireguard-go", 5201


class Run(NamedTuple):
    bits_per_second: float
    costs: dict  # by stage: microseconds of CPU for a kilobyte, in the program and in the kernel


def through_tunnel(hosts, sites):
    """Each way returns the address to call, and the one to listen on."""
    write_network(hosts, sites, "auto", True, tunnel_text("t", 2000, PORT))
    for node in [hosts.up(node, within=site.within) for node, site in sites.items()]:
        node.says("is running")
    return ("127.0.0.1", "-p", 2000), "127.0.0.1"


def through(vpn):
    def start(hosts, sites):
        address = vpn(hosts, sites)["b"].address
        return (address,), address

    return start


VPNS = {PEER: through(vpns.wireguard), "nebula": through(vpns.nebula)}
OURS = {"tunnel": through_tunnel, "gateway": through(vpns.gateway)}


def cpu_times(pids):
    rows = [Path(f"/proc/{pid}/stat").read_text().rsplit(")")[-1].split() for pid in pids]
    return [sum(int(row[at]) for row in rows) / os.sysconf("SC_CLK_TCK") for at in (11, 12)]


def run(way):
    with Namespaces() as spaces, scratch() as hosts:
        a, b = spaces.add("10.9.0.1"), spaces.add("10.9.0.2")
        spaces.wire(a, a.address, b, b.address)
        call, listen = (VPNS | OURS)[way](hosts, {"a": a, "b": b})
        first, last = hosts.programs[:2]
        server = hosts.start("iperf3", "-s", "-1", "-J", "-B", listen, within=b.within)
        time.sleep(1)
        flags = "-t", SECONDS + 1, "-O", WARM_UP, "-C", "cubic"
        client = hosts.start("iperf3", "-c", *call, *flags, within=a.within)
        stages = {"sending": [first.pid]}
        if way in OURS:
            stages |= {"sealing": [first.child], "opening": [last.child]}
        stages |= {"receiving": [last.pid], "iperf3": [client.pid, server.pid]}
        time.sleep(WARM_UP + 0.3)
        before = {stage: cpu_times(pids) for stage, pids in stages.items()}
        time.sleep(SECONDS)
        after = {stage: cpu_times(pids) for stage, pids in stages.items()}
        client.finish()
        rate = json.loads(server.finish().out)["end"]["sum_received"]["bits_per_second"]
    kilobytes = rate * SECONDS / 8000
    spent = {s: zip(before[s], after[s], strict=True) for s in stages}
    return Run(rate, {s: [(new - old) / kilobytes * 1e6 for old, new in spent[s]] for s in stages})


def cipher_alone():
    """Microseconds to seal a kilobyte and to open it, in a loop that does nothing else."""
    cipher, nonce, plain = AESGCM(bytes(32)), bytes(12), bytes(1000)
    names = {"seal": cipher.encrypt, "open": cipher.decrypt, "nonce": nonce, "plain": plain}
    names["sealed"] = cipher.encrypt(nonce, plain, None)
    calls = {"sealing": "seal(nonce, plain, None)", "opening": "open(nonce, sealed, None)"}
    return {s: timeit.timeit(call, number=10**5, globals=names) * 10 for s, call in calls.items()}


def print_stages(way, rounds, ciphers):
    rows = []
    for stage in rounds[0][way].costs:
        costs = [each[way].costs[stage] for each in rounds]
        total, kernel = median(map(sum, costs)), median(kernel for _, kernel in costs)
        cipher = median(each.get(stage, 0) for each in ciphers) * (way in OURS)
        rows.append((stage, total, kernel, cipher))
    total, kernel, cipher = (sum(row[at] for row in rows) for at in (1, 2, 3))
    rows.append(("all", total, kernel, cipher))
    title = f"{way}: microseconds of CPU for a kilobyte"
    if way in OURS:
        limit = len(os.sched_getaffinity(0)) * 8000 / (kernel + cipher)
        title += f". The kernel and the cipher alone would allow {limit:.0f} Mbit/s."
    rows = [(stage, *(f"{cost:.2f}" for cost in costs)) for stage, *costs in rows]
    print_table(("stage", "in all", "in the kernel", "AES-GCM alone"), rows, title)


def main(ways):
    """Each round runs every way in turn, so that a noisy spell falls on all of them."""
    ways, rounds, ciphers = dict.fromkeys([PEER, *ways]), [], []
    for _ in range(ROUNDS):
        rounds.append({way: run(way) for way in ways})
        ciphers.append(cipher_alone())
    rows = []
    for way in ways:
        rate = median(each[way].bits_per_second for each in rounds)
        ratios = sorted(each[way].bits_per_second / each[PEER].bits_per_second for each in rounds)
        shown = median(ratios), ratios[0], ratios[-1]
        rows.append((way, f"{rate / 1e6:.0f}", *(f"{ratio:.2f}" for ratio in shown)))
    version = Site().run(f"dpkg-query -W {PEER} || true").strip()  # its own --version can be stale
    print_table(("way", "goodput, Mbit/s", f"/ {PEER}", "least", "most"), rows, version)
    for way in ways:
        print_stages(way, rounds, ciphers)


if __name__ == "__main__":
    main(sys.argv[1:] or VPNS | OURS)
