"""A ring of five daemons under abuse. It fails on a failed transfer, a traceback or growth.

Daemon a and the test sinks run throughout, so they are the ones watched for growth.
Usage: python -m benchmarks.soak [SECONDS]
"""

import logging
import os
import signal
import socket
import sys
import time
from collections import Counter
from random import Random

from benchmarks.rig import megabytes, scratch
from ofc.cli.tables import print_table
from tests.rigs.hosts import free_port, scrape, wait_for
from tests.test_hostile_packets import samples

NODES, RING, KEYED = "abcde", "ab bc cd de ea", 'key_file = "key"'
KILL_EVERY, RELOAD_EVERY, TICK = 20, 15, 0.25  # seconds


class Soak:
    def __init__(self, hosts):
        self.hosts, self.random, self.tally = hosts, Random(0), Counter()
        self.transfers, self.metrics = {}, free_port()
        (hosts.folder / "key").write_text(os.urandom(16).hex())
        hosts.network(RING, "4Mbit", top=KEYED)
        self.kill("a")
        self.watched = {"daemon a": hosts.daemon("a", "--metrics", self.metrics)}
        self.watched |= {f"sink on {node}": hosts.ofc(node, "sink", 1, "--json") for node in NODES}

    def kill(self, node):
        self.hosts.daemons[node].kill()
        self.hosts.daemons[node].wait()

    def start_flow(self):
        one, other = self.random.sample(NODES, 2)
        flags = "-t", self.random.uniform(1, 10), "-w", self.random.randint(1, 4)
        self.hosts.ofc(one, "source", f"{other}:1", *flags)
        self.tally["test flows"] += 1

    def start_transfer(self):
        self.tally["transfers"] += 1
        (one, other), port = self.random.sample(NODES, 2), 1 + self.tally["transfers"]
        original, copy = (self.hosts.folder / f"{port}.{end}" for end in ("in", "out"))
        original.write_bytes(self.random.randbytes(int(10 ** self.random.uniform(4, 6.5))))
        self.hosts.ofc(other, "sink", port, "--output", copy)
        source = self.hosts.ofc(one, "source", f"{other}:{port}", "--input", original)
        self.transfers[source] = original, copy

    def check_transfers(self):
        for source in [source for source in self.transfers if source.poll() is not None]:
            original, copy = self.transfers.pop(source)
            if source.returncode == 0 or copy.exists():
                assert original.read_bytes() == copy.read_bytes(), copy
                copy.unlink()
            self.tally[source.err.strip() or "transfers confirmed and intact"] += 1
            original.unlink()

    def reload(self):
        """Daemon a is first given a bad file."""
        self.hosts.write(RING, "-1pps")
        self.hosts.daemons["a"].send_signal(signal.SIGHUP)
        wait_for(
            lambda: self.hosts.daemons["a"].err.count("stays in force") > self.tally["reloads"]
        )
        self.hosts.write(RING, f"{self.random.randint(2, 6)}Mbit", top=KEYED)
        for daemon in self.hosts.daemons.values():
            daemon.send_signal(signal.SIGHUP)
        self.tally["reloads"] += 1

    def send_junk(self, sock):
        for _ in range(50):
            junk = self.random.choice(samples())[1].copy()
            junk[self.random.randrange(60)] = self.random.randrange(256)
            noise = self.random.randbytes(self.random.choice([0, 1, 499, 500, 501, 1000]))
            port = self.hosts.ports[self.random.choice(NODES)]
            sock.sendto(self.random.choice([junk, noise]), ("127.0.0.1", port))
        self.tally["junk datagrams"] += 50

    def usage(self):
        return [(megabytes(p), len(os.listdir(f"/proc/{p.pid}/fd"))) for p in self.watched.values()]

    def run(self, seconds, sock):
        began, ticks = time.monotonic(), int(seconds / TICK)
        for tick in range(1, ticks + 1):
            time.sleep(max(began + (now := tick * TICK) - time.monotonic(), 0))
            self.send_junk(sock)
            self.check_transfers()
            if now % 3 == 0:
                self.start_flow()
                scrape(self.metrics)
            if now % 3 == 1:
                self.start_transfer()
            if now % KILL_EVERY == 6:
                self.kill(dead := self.random.choice(NODES[1:]))
                self.tally["daemons killed"] += 1
            if now % KILL_EVERY == 8:
                self.hosts.daemon(dead).says("listening")
            if now % RELOAD_EVERY == 0:
                self.reload()
            if tick == ticks // 5:
                early = self.usage()
        for source in self.transfers:
            source.wait(120)
        self.check_transfers()
        return early, self.usage()


def main(seconds=600):
    logging.disable()  # of the in-memory network that makes the junk
    with scratch() as hosts, socket.socket(type=socket.SOCK_DGRAM) as sock:
        soak = Soak(hosts)
        early, late = soak.run(float(seconds), sock)
        assert not [program.err for program in hosts.programs if "Traceback" in program.err]
    print_table(("event", "count"), soak.tally.items())
    rows = [
        (name, *(f"{size:.1f} MB, {files} descriptors" for size, files in moments))
        for name, *moments in zip(soak.watched, early, late, strict=True)
    ]
    print_table(("program", "a fifth of the way", "at the end"), rows)
    assert soak.tally["transfers confirmed and intact"] == soak.tally["transfers"]
    for (size, files), (last_size, last_files) in zip(early, late, strict=True):
        assert last_size < 1.05 * size and last_files <= files + 1


if __name__ == "__main__":
    main(*sys.argv[1:])
