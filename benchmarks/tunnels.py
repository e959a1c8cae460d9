"""`ofc up`: what idle tunnels cost, and how soon one answers. It needs root."""

import statistics
import sys
import time
from types import SimpleNamespace

from benchmarks.lines import Case, stage
from benchmarks.rig import cpu_seconds, megabytes
from benchmarks.sites import write_network
from ofc.cli.tables import print_table
from tests.rigs.fakenet import tunnel_text

TUNNELS, IDLE_SECONDS, TRIES = 50, 30, 5

SERVER = """
import socketserver
class Answer(socketserver.StreamRequestHandler):
    disable_nagle_algorithm = True
    def handle(self):
        for line in self.rfile:
            self.wfile.write(bytes(int(line)))
class Server(socketserver.ThreadingTCPServer):
    request_queue_size = 100
Server(("127.0.0.1", 80), Answer).serve_forever()
"""
CLIENT = f"""
import socket, time
def call(number):
    return socket.create_connection(("127.0.0.1", 2000 + number))
def timed(connect, request, size):
    time.sleep(1)
    began, sock = time.monotonic(), connect()
    sock.sendall(request + b"%d\\n" % size)
    assert len(sock.makefile("rb").read(size)) == size
    return time.monotonic() - began
kept = [call(number) for number in range({TUNNELS})]
print("connected", flush=True)
input()
for n in range({TRIES}):
    print(timed(lambda: kept[n], b"", 1), timed(lambda: call(10 + n), b"", 100_000),
          timed(lambda: call(20 + n), b" " * 100_000, 1))
"""


def measure(encrypted):
    with stage(Case("100Mbit")) as (hosts, sites, line):
        tunnels = "".join(tunnel_text(f"t{n}", 2000 + n, 80) for n in range(TUNNELS))
        write_network(hosts, sites, "16Mbit", encrypted, tunnels)
        a, b = ({"within": site.within} for site in sites.values())
        hosts.start(sys.executable, "-c", SERVER, **b)
        node, _ = hosts.up("a", **a), hosts.up("b", **b)
        node.says(f"tunnel t{TUNNELS - 1} is up")
        client = hosts.start(sys.executable, "-c", CLIENT, stdin=-1, **a).says("connected")
        time.sleep(6)
        programs, began = (node, SimpleNamespace(pid=node.child)), line.now
        cpu = sum(map(cpu_seconds, programs))
        time.sleep(IDLE_SECONDS)
        cpu, memory = sum(map(cpu_seconds, programs)) - cpu, sum(map(megabytes, programs))
        bits = line.records()[0].use(began, line.now, "udp") * 100e6

        for one, other, here, there in ("a", "b", a, b), ("b", "a", b, a):
            hosts.ofc(other, "sink", 1, "-q", **there)
            hosts.ofc(one, "source", f"{other}:1", "-q", **here)
        time.sleep(3)
        client.communicate(b"\n")
        rows = [map(float, row.split()) for row in client.finish().out.splitlines()[1:]]
        times = (
            f"{statistics.median(column) * 1e3:.0f} ms, {max(column) * 1e3:.0f} ms"
            for column in zip(*rows, strict=True)
        )
        return f"{memory:.0f} MB", f"{cpu / IDLE_SECONDS:.1%}", f"{bits / 1e3:.1f} kbit/s", *times


def main():
    heads = "memory", "CPU", "line", "keystroke", "100 kB down", "100 kB up"
    rows = [("encrypted", *measure(True)), ("plain", *measure(False))]
    print_table(("link", *heads), rows, f"{TUNNELS} idle tunnels; then medians and worst times")


if __name__ == "__main__":
    main()
