"""Two ways from a to b on the virtual clock: the direct one, and a detour by c."""

from collections import Counter

from protocol.wire.batch import packets
from protocol.wire.packet import DATA_KINDS, kind_of
from tests.rigs.fakenet import Net
from tests.rigs.lines import FakeLine

BY_PRICE = 'routes = "price"'


def triangle(direct="2Mbit", detour="4Mbit", delays=(0.01, 0.02), links=None, seed=0, **more):
    """The links measure their lines. `delays` are one way, of the direct way and of the detour."""
    links = dict.fromkeys(["ab", "ac", "cb"], "") | (links or {})
    impairments = more.pop("impairments", {})
    net = Net(links, "auto", top=more.pop("top", BY_PRICE), seed=seed, **more)
    for link, rate, delay in zip(
        links, (direct, detour, detour), (delays[0], delays[1] / 2, delays[1] / 2), strict=False
    ):
        for number, ends in enumerate((link, link[::-1]), 2 * len(net.lines) + 100 * seed):
            net.lines[ends] = FakeLine(rate, delay, seed=number, **impairments)
    return net


def carried(net, seconds):
    """The data packets a second on each plain link, such as "ab", over the next while."""
    counts, tap = Counter(), net.tap

    def count(sender, peer, batch):
        tap(sender, peer, batch)
        if max(sender[1], peer[1]) < 40000:
            data = sum(kind_of(packet) in DATA_KINDS for packet in packets(batch))
            counts[chr(sender[1] - 7000) + chr(peer[1] - 7000)] += data / seconds

    net.tap = count
    net.run(seconds)
    net.tap = tap
    return counts


def stated(direct=200, detour=400, **more):
    """A triangle whose links know their capacities, in packets a second."""
    rates = {"ab": direct, "ac": detour, "cb": detour}
    links = {name: f'capacity = "{rate}pps"\n' for name, rate in rates.items()}
    for name, keys in more.pop("links", {}).items():
        links[name] = links.get(name, "") + keys
    net = triangle("1Gbit", "1Gbit", links=links, **more)
    net.sink("b"), net.sink("c")
    return net


def detour_share(net, seconds=2):
    counts = carried(net, seconds)
    return counts["ac"] / (counts["ab"] + counts["ac"])
