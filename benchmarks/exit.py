"""The guide for two providers, beside the better line alone and wireguard-go. It needs root.

python -m benchmarks.exit DOWNLINK_TRACE [UPLINK_TRACE] [WORD...]
"""

import json
import sys
import time
from contextlib import contextmanager
from pathlib import Path

from benchmarks import vpns
from benchmarks.calls import GAP, Conversation, quality
from benchmarks.rig import scratch
from ofc.cli.tables import print_table
from ofc.lab.imposed import mean_pps
from tests.rigs.exits import SERVER, WEB, Exits
from tests.rigs.guides import follow
from tests.rigs.lines import FakeLine
from tests.rigs.namespaces import Namespaces, Site

SETTLING, SECONDS, DELAY, CELL_DELAY, BUFFER = 6, 60, 0.01, 0.02, 500_000
CUTS, CUT_FOR = (7, 19, 31), 6  # seconds


def masquerade(site, device):
    site.run(
        "sysctl -qw net.ipv4.ip_forward=1; nft add table ip nat;"
        " nft add chain ip nat out '{ type nat hook postrouting priority 100; }';"
        f" nft add rule ip nat out oif {device} masquerade"
    )


def ofc(net):
    follow("docs/exit.md", net.hosts, {"server": net.server, "home": net.home})
    net.works()


def better_line(net):
    masquerade(net.home, "dsl")


def wireguard(net):
    """Over the better line, as it cannot use two."""
    vpns.wireguard(
        net.hosts,
        {"a": Site("198.18.0.2", net.home.within), "b": net.server._replace(address=SERVER)},
    )
    device = vpns.allow_also(net.home, "10.201.0.2", "0.0.0.0/0")
    net.home.run(f"ip route add {WEB} dev {device}")
    masquerade(net.home, device), masquerade(net.server, "wan")
    net.works()


@contextmanager
def downloading(start, traces, seconds):
    """Yields the lines, the call, and what gives the bytes that arrived in each second."""
    down, up = (*traces, "5Mbit")[:2]
    lines = {
        "dsl": [FakeLine("20Mbit", DELAY, BUFFER) for _ in "du"],
        "lte": [FakeLine(each, CELL_DELAY, BUFFER) for each in (down, up)],
    }
    with Namespaces() as spaces, scratch() as hosts:
        start(net := Exits(hosts, spaces, lines))
        hosts.start("iperf3", "-s", "-1", "--forceflush", within=net.web.within).says("listening")
        flags = "-R", "-P", 8, "-C", "cubic", "-J", "-t", seconds
        client = hosts.start("iperf3", "-c", WEB, *flags, within=net.pc.within)

        def intervals():
            return json.loads(client.finish(seconds=seconds + 60).out)["intervals"]

        yield net.running, Conversation(hosts, net.pc, net.web, WEB, seconds), intervals


def steady(start, traces):
    with downloading(start, traces, SECONDS) as (running, call, intervals):
        first, last = (began := time.monotonic()) + SETTLING, began + SECONDS - 1
        bits = 8 * sum(row["sum"]["bytes"] for row in intervals()[SETTLING : SECONDS - 1])
        rates = (
            mean_pps(line.records()[0].capacity, first - line.began, last - line.began)
            for line in running.values()
        )
        ways = [quality(way.values(), DELAY) for way in call.delays(first, last)]
        lost, added = map(max, zip(*ways, strict=True))
        share = bits / (last - first) / (4000 * sum(rates))
        return f"{share:.2f}", f"{added * 1e3:.0f} ms, {lost:.1%} lost"


def cut(start, traces, line):
    """A connection has gone on if it moves in the second half of every cut."""
    with downloading(start, traces, CUTS[-1] + CUT_FOR + 3) as (running, call, intervals):
        began = time.monotonic()
        for at in CUTS:
            time.sleep(began + at - time.monotonic()), running[line].change(loss=1.0)
            time.sleep(CUT_FOR), running[line].change(loss=0.0)
        rows, moving, losses = intervals(), [], []
        for at in CUTS:
            streams = (e for row in rows[at + CUT_FOR // 2 : at + CUT_FOR] for e in row["streams"])
            moving.append(len({each["socket"] for each in streams if each["bytes"]}))
            ways = call.delays(began + at - 1, began + at + CUT_FOR + 2)
            losses.append(f"{max([*way.values()].count(None) for way in ways) * GAP:.2f}")
        return f"{min(moving)} of 8 go on; the call loses {', '.join(losses)} s"


def main(*words):
    traces = [word for word in words if Path(word).is_file()]
    if not traces:
        sys.exit(__doc__)
    chosen, rows = {*words} - {*traces}, []
    for start in ofc, better_line, wireguard:
        if not chosen or start.__name__ in chosen:
            cuts = (cut(start, traces, line) for line in ("dsl", "lte"))
            rows.append((start.__name__, *steady(start, traces), *cuts))
    print_table(("", "downloads", "a call", "DSL cut", "LTE cut"), rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
