"""What encryption costs: forwarding beside nginx, and goodput beside two VPNs. It needs root."""

import time
from collections import Counter
from contextlib import ExitStack, closing
from functools import partial
from random import Random
from select import select

from benchmarks import relays, vpns
from benchmarks.lines import Case, stage
from benchmarks.rig import cpu_seconds, iperf3, medians, scratch, send_file
from benchmarks.sites import start_daemons
from ofc.cli.tables import print_table
from ofcd.routing.router import Router
from ofcd.routing.tables import Settings
from protocol.io.udp import BatchSocket
from protocol.wire.packet import Envelope, Kind, build
from tests.rigs.fakenet import parse, private_key
from tests.rigs.hosts import free_port

ROUNDS, BATCHES, WINDOW = 5, 4000, 16
LINE = Case("20Mbit", impairments={"buffer": 250_000})


class Ends:
    """This process as the daemons a and c, on either side of a real one."""

    def __init__(self, hosts, stack):
        hosts.write("ab bc", "100Gbit", 'min_capacity = "100Gbit"', keyed="abc")
        self.daemon = hosts.daemon("b", "--metrics", free_port()).says("listening")
        network, self.sides = parse(hosts.file.read_text()), {}
        for node in "ac":
            sock = stack.enter_context(closing(BatchSocket(network.nodes[node].address, Counter())))
            router = Router(
                Settings(network, private_key=private_key(node)),
                node,
                time.monotonic(),
                Random(),
                1,
            )
            self.sides[sock] = router
        ends = Envelope(network.nodes["c"].id, 1, network.nodes["a"].id, 1)
        self.batch = build(Kind.DATA, ends) * 64

    def _greet(self):
        for sock, router in [*self.sides.items()] * 30:
            for sealed, sender in sock.receive():
                router.receive(sealed, sender, time.monotonic(), sock.waited)
            for peer, sealed in router.poll(time.monotonic()):
                sock.send(sealed, peer)
            time.sleep(0.005)

    def per_cpu_second(self):
        self._greet()
        (entrance, a), (way_out, _) = self.sides.items()
        sends = [a.neighbours["b"].first.transmit([self.batch])[0] for _ in range(BATCHES)]
        cpu, arrived = cpu_seconds(self.daemon), 0
        for sent, (peer, sealed) in enumerate(sends, 1):
            entrance.send(sealed, peer)
            while sent - arrived / 64 >= WINDOW and select([way_out.socket], [], [], 0.1)[0]:
                arrived += sum(len(got.data) // 512 for got, _ in way_out.receive())
        return arrived / (cpu_seconds(self.daemon) - cpu)


def ofc_goodput():
    with stage(LINE) as (hosts, sites, _):
        start_daemons(hosts, sites, "auto", encrypted=True)
        return 8 * send_file(hosts, sites, 60_000_000)


def tcp_goodput(vpn):
    with stage(LINE) as (hosts, sites, _):
        report = iperf3(hosts, vpn(hosts, sites), "-t", 25, "-C", "cubic")
        return report["end"]["sum_received"]["bits_per_second"]


def forwarding():
    with relays.loads() as found, scratch() as hosts, ExitStack() as stack:
        measures = {
            name: partial(found[name].per_cpu_second, "batches") for name in ("nginx", "ofcd")
        }
        rates = medians(ROUNDS, measures | {"ofcd, encrypted": Ends(hosts, stack).per_cpu_second})
    rows = [(name, f"{rate:,.0f}", f"{rate / rates['nginx']:.1f}") for name, rate in rates.items()]
    print_table(("relay", "packets per CPU-second", "/ nginx"), rows)


def goodput():
    rates = {
        "wireguard-go": tcp_goodput(vpns.wireguard),
        "nebula": tcp_goodput(vpns.nebula),
        "OFC": ofc_goodput(),
    }
    rows = [(n, f"{r / 1e6:.1f}", f"{r / rates['wireguard-go']:.2f}") for n, r in rates.items()]
    print_table(("on 20 Mbit/s", "goodput, Mbit/s", "/ wireguard-go"), rows)


if __name__ == "__main__":
    forwarding()
    goodput()
