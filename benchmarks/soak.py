"""A ring of five daemons under abuse. It fails on a failed transfer, a traceback or growth.

Links are encrypted. Every node runs `ofc up`, and one connection through a tunnel from a to c must
last the whole time. Node a and the test sinks are watched for growth.
Usage: python -m benchmarks.soak [SECONDS]
"""

import logging
import os
import signal
import socket
import socketserver
import sys
import time
from collections import Counter
from random import Random
from types import SimpleNamespace

from benchmarks.rig import megabytes, scratch
from ofc.cli.tables import print_table
from tests.rigs.fakenet import tunnel_text
from tests.rigs.hosts import free_port, scrape, server, wait_for
from tests.test_hostile_packets import samples

NODES, RING = "abcde", "ab bc cd de ea"
KILL_EVERY, RELOAD_EVERY, OUTAGE_EVERY, OUTAGE, TICK = 20, 15, 100, 30, 0.25  # seconds
PATIENT = "--timeout", "none"


class Soak:
    def __init__(self, hosts, target):
        self.hosts, self.random, self.tally = hosts, Random(0), Counter()
        self.transfers, self.metrics = {}, free_port()
        self.target, self.entry = target, free_port()
        self.write("4Mbit")
        self.nodes = {node: hosts.up(node).says("is running") for node in NODES}
        self.nodes["a"].says("tunnel kept is up")
        self.connection = socket.create_connection(("127.0.0.1", self.entry), 60)
        self.watched = {
            "ofc up": self.nodes["a"],
            "its daemon": SimpleNamespace(pid=self.nodes["a"].child),
        }
        self.watched |= {
            f"sink on {node}": hosts.ofc(node, "sink", 1, "--json", *PATIENT) for node in NODES
        }

    def write(self, capacity):
        tunnels = tunnel_text(
            "kept", self.entry, self.target, "ac", weight=self.random.randint(1, 4)
        )
        tunnels += tunnel_text("passing", free_port(), self.target, "ad")
        nodes = {"a": f'metrics = ":{self.metrics}"'}
        self.hosts.write(RING, capacity, nodes=nodes, keyed=NODES, end=tunnels)

    def signal_daemon(self, node, number):
        os.kill(self.nodes[node].child, number)

    def use_tunnel(self):
        self.connection.sendall(bytes(1000))
        self.tally["bytes into the tunnel"] += 1000

    def check_tunnel(self):
        self.connection.shutdown(socket.SHUT_WR)
        with self.connection, self.connection.makefile("rb") as echoes:
            assert len(echoes.read()) == self.tally["bytes into the tunnel"]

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
        self.hosts.ofc(other, "sink", port, "--output", copy, *PATIENT)
        source = self.hosts.ofc(one, "source", f"{other}:{port}", "--input", original, *PATIENT)
        self.transfers[source] = original, copy

    def check_transfers(self):
        for source in [source for source in self.transfers if source.poll() is not None]:
            original, copy = self.transfers.pop(source)
            if source.returncode == 0 or copy.exists():
                assert original.read_bytes() == copy.read_bytes(), copy
                copy.unlink()
            failure = source.returncode and source.err.splitlines()[-1]
            self.tally[failure or "transfers confirmed and intact"] += 1
            original.unlink()

    def reload(self):
        """Node a is first given a bad file."""
        self.write("-1pps")
        self.nodes["a"].send_signal(signal.SIGHUP)
        wait_for(lambda: self.nodes["a"].err.count("stays in force") > self.tally["reloads"])
        self.write(f"{self.random.randint(2, 6)}Mbit")
        for node in self.nodes.values():
            node.send_signal(signal.SIGHUP)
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
                self.use_tunnel()
            if now % 3 == 1:
                self.start_transfer()
            if now % KILL_EVERY == 6:
                self.signal_daemon(self.random.choice("bde"), signal.SIGKILL)
                self.tally["daemons killed"] += 1
            if now % OUTAGE_EVERY == 30:
                self.signal_daemon("c", signal.SIGSTOP)
            if now % OUTAGE_EVERY == 30 + OUTAGE or tick == ticks:
                self.signal_daemon("c", signal.SIGCONT)
            self.tally[f"outages of {OUTAGE} s"] += now % OUTAGE_EVERY == 30
            if now % RELOAD_EVERY == 0:
                self.reload()
            if tick == ticks // 5:
                early = self.usage()
        for source in self.transfers:
            source.wait(120)
        self.check_transfers()
        self.check_tunnel()
        return early, self.usage()


def echo(self):
    while data := self.request.recv(1 << 16):
        self.request.sendall(data)


def main(seconds=600):
    logging.disable()  # of the in-memory network that makes the junk
    with (
        scratch() as hosts,
        socket.socket(type=socket.SOCK_DGRAM) as sock,
        server(socketserver.ThreadingTCPServer, echo) as target,
    ):
        soak = Soak(hosts, target)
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
