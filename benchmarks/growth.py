"""What a node costs with the usual numbers of tunnels and of nodes, and with ten times as many."""

import time
from random import Random
from types import SimpleNamespace

from benchmarks.rig import cpu_seconds, megabytes, scratch
from ofc.cli.tables import print_table
from tests.rigs.fakenet import tunnel_text
from tests.rigs.hosts import free_port

SETTLING, SECONDS = 8, 10


def costs(programs):
    time.sleep(SETTLING)
    start = sum(map(cpu_seconds, programs))
    time.sleep(SECONDS)
    idle = (sum(map(cpu_seconds, programs)) - start) / SECONDS
    return f"{start:.1f} s", f"{idle:.1%}", f"{sum(map(megabytes, programs)):.0f} MB"


def tunnels(number):
    with scratch() as hosts:
        ports = set()
        while len(ports) < number:
            ports.add(free_port())
        text = "".join(tunnel_text(f"t{n}", port, 9) for n, port in enumerate(ports))
        hosts.write("ab", "auto", keyed="ab", end=text)
        hosts.up("b").says("is running")
        node = hosts.up("a").says(f"tunnel t{number - 1} is up")
        return costs([node, SimpleNamespace(pid=node.child)])


def nodes(number):
    """A ring with as many chords, of which only node 0 and its two neighbours on the ring run."""
    random, port = Random(0), free_port()
    edges = {frozenset((n, (n + 1) % number)) for n in range(number)}
    while len(edges) < 2 * number:
        edges.add(frozenset(random.sample(range(1, number), 2)))
    text = ""
    for n in range(number):
        text += (
            f'[nodes.n{n}]\nid = {n + 1}\naddress = "127.1.{n // 250}.{n % 250 + 1}:{port + n}"\n'
        )
    for one, other in sorted(map(sorted, edges)):
        text += f'[[links]]\nbetween = ["n{one}", "n{other}"]\n'
    with scratch() as hosts:
        hosts.file.write_text(text)
        daemons = [hosts.daemon(f"n{n}").says("listening") for n in (0, 1, number - 1)]
        return costs(daemons[:1])


def main():
    rows = [(f"{n} tunnels", *tunnels(n)) for n in (50, 500)]
    rows += [(f"{n:,} nodes", *nodes(n)) for n in (100, 1000)]
    print_table(("size", "CPU to start", "CPU when idle", "memory"), rows)


if __name__ == "__main__":
    main()
