"""One TCP connection between two hosts on a veth pair, by each way there is. It needs root."""

import json
import sys
import time
from functools import partial

from benchmarks import vpns
from benchmarks.rig import iperf3, medians, scratch
from benchmarks.sites import write_network
from ofc.cli.tables import print_table
from tests.rigs.fakenet import tunnel_text
from tests.rigs.namespaces import Namespaces

ROUNDS, SECONDS, WARM_UP = 3, 8, 3
FLAGS = "-t", SECONDS, "-O", WARM_UP, "-C", "cubic"


def through_tunnel(hosts, sites):
    write_network(hosts, sites, "auto", True, tunnel_text("t", 2000, 5201))
    for node in [hosts.up(node, within=site.within) for node, site in sites.items()]:
        node.says("is running")
    server = hosts.start("iperf3", "-s", "-1", "-J", "-B", "127.0.0.1", within=sites["b"].within)
    time.sleep(1)
    hosts.start("iperf3", "-c", "127.0.0.1", "-p", 2000, *FLAGS, within=sites["a"].within).finish()
    return json.loads(server.finish().out)


def through_vpn(vpn, hosts, sites):
    return iperf3(hosts, vpn(hosts, sites), *FLAGS)


WAYS = {
    "wireguard-go": partial(through_vpn, vpns.wireguard),
    "nebula": partial(through_vpn, vpns.nebula),
    "tunnel": through_tunnel,
    "gateway": partial(through_vpn, vpns.gateway),
}


def goodput(way):
    with Namespaces() as spaces, scratch() as hosts:
        a, b = spaces.add("10.9.0.1"), spaces.add("10.9.0.2")
        spaces.wire(a, a.address, b, b.address)
        return WAYS[way](hosts, {"a": a, "b": b})["end"]["sum_received"]["bits_per_second"]


def main(ways):
    rates = medians(ROUNDS, {way: partial(goodput, way) for way in ["wireguard-go", *ways]})
    rows = [(w, f"{r / 1e6:.0f}", f"{r / rates['wireguard-go']:.2f}") for w, r in rates.items()]
    print_table(("way", "goodput, Mbit/s", "/ wireguard-go"), rows, "All are encrypted")


if __name__ == "__main__":
    main(sys.argv[1:] or WAYS)
