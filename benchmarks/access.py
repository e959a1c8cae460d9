"""Networks of sites behind access lines, beside wireguard-go with CUBIC. It needs root.

python -m benchmarks.access [--plain] [--alone] [--trace=FILE] [WORD...]

Words are regular expressions that choose cases by name. `--alone` leaves wireguard-go out.
`--trace` adds a hub whose uplink follows a Mahimahi trace.
"""

import json
import re
import signal
import sys
from contextlib import contextmanager
from dataclasses import replace
from itertools import product
from pathlib import Path
from random import Random

from benchmarks import vpns
from benchmarks.calls import Call, quality
from benchmarks.lines import until
from benchmarks.rig import mean_rate, scratch
from benchmarks.sites import write_network
from ofc.cli.tables import print_table
from tests.rigs.fakenet import tunnel_text
from tests.rigs.lines import cellular
from tests.rigs.namespaces import Namespaces
from tests.rigs.sites import Flow, hub, named

START, SETTLING, SPAN = 9.0, 6.0, 15.0  # seconds: the flows start, settle and are measured
BEGIN, END = START + SETTLING, START + SETTLING + SPAN
# Bytes on the line for each 500 that a flow counts. The optimum allows for these headers alone.
HEADERS = {"encrypted": 526, "plain": 528, "wireguard-go": 500 * 1480 / 1368}
BUFFER = 0.25  # seconds of a narrow line's rate

CASES = named() | {
    "hub, inbound on 2 Mbit/s": hub("2Mbit", inbound=True),
    "hub on a radio": hub("50Mbit", **{"a*": cellular(2500, END + 5, Random(1))}),
}


@contextmanager
def stage(case):
    rates = {name: line.capacity.carried(END) / END for name, line in case.fake_lines().items()}
    buffers = {name: {"buffer": max(BUFFER * 500 * rates[name], 100_000)} for name in case.lines}
    with Namespaces() as spaces, scratch() as hosts:
        yield hosts, *spaces.internet(case.nodes, replace(case, impairments=buffers).fake_lines())


class OfcFlow:
    """Python starts slowly, so its source waits for a cue."""

    def __init__(self, hosts, sites, flow, port):
        a, b = flow.ends
        self._sink = hosts.ofc(b, "sink", port, "--json", within=sites[b].within)
        words = "source", f"{b}:{port}", "--cued", "--json"
        self._source = hosts.ofc(a, *words, within=sites[a].within, stdin=-1, text=True)
        self._weight = flow.weight

    def start(self, now):
        print(json.dumps({"weight": str(self._weight)}), file=self._source.stdin, flush=True)
        self._began = now

    def stop(self):
        self._source.send_signal(signal.SIGINT)

    def rate_pps(self, start, end):
        rows = self._sink.events("interval")
        return mean_rate([row for row in rows if start <= self._began + row["time"] <= end])


class TcpFlow:
    """A flow of weight w is w connections, which is the best that TCP can do."""

    def __init__(self, hosts, sites, flow, port):
        a, b = (sites[node] for node in flow.ends)
        self._server = hosts.start("iperf3", "-s1J", "-p", port, within=b.within)
        flags = "-C", "cubic", "-P", flow.weight, "-t", int(END - START + 1), "-p", port
        self._start = lambda: hosts.start("iperf3", "-c", b.address, *flags, within=a.within)

    def start(self, now):
        self._start()
        self._began = now

    def rate_pps(self, start, end):
        rows = [row["sum"] for row in json.loads(self._server.finish().out)["intervals"]]
        rows = [row for row in rows if start < self._began + row["end"] <= end]
        return sum(row["bytes"] for row in rows) / 500 / sum(row["seconds"] for row in rows)


def start(case, kind, hosts, sites, tunnels=""):
    """Returns the flows, which are ready to start, and the sites as they see them.

    Any `tunnels` are between a and b.
    """
    if kind == "wireguard-go":
        sites, sender = vpns.wireguard(hosts, sites, case.links), TcpFlow
    else:
        write_network(hosts, sites, "auto", kind == "encrypted", tunnels, links=case.links)
        for node, site in sites.items():
            (hosts.up if tunnels and node in "ab" else hosts.daemon)(node, within=site.within)
        for program in hosts.programs:
            program.says("listening")
        sender = OfcFlow
    return [sender(hosts, sites, flow, 5201 + n) for n, flow in enumerate(case.flows)], sites


def distance(flows, optimum, kind, start, end):
    """Of the worst flow from its optimum."""
    rates = [flow.rate_pps(start, end) * HEADERS[kind] / 500 for flow in flows]
    return max((rate / best - 1 for rate, best in zip(rates, optimum, strict=True)), key=abs)


def steady(case, kind):
    with stage(case) as (hosts, sites, lines):
        flows, _ = start(case, kind, hosts, sites)
        until(lines, START)
        for flow in flows:
            flow.start(lines.now)
        until(lines, END + 1)
        optimum, full = case.optimum(None, BEGIN, END)
        rates, records = [flow.rate_pps(BEGIN, END) for flow in flows], lines.records()
        scale = sum(optimum) / sum(rates)
        shares = max(abs(scale * r / best - 1) for r, best in zip(rates, optimum, strict=True))
        return (
            f"{distance(flows, optimum, kind, BEGIN, END):+.1%}",
            f"{shares:.1%}",
            f"{min(records[name].use(BEGIN, END, 'udp') for name in full):.2f}",
            f"{max(records[name].wait(BEGIN, END) for name in full) * 1e3:.0f} ms",
            f"{max(records[name].dropped(BEGIN, END) for name in full):.2%}",
        )


def changes(kind, inbound):
    """How far the worst flow is from its share, in the second around 3 s after each change."""
    case = hub([["0s", "16Mbit"], [f"{START + 20}s", "8Mbit"]], inbound)
    with stage(case) as (hosts, sites, lines):
        (heavy, *light), _ = start(case, kind, hosts, sites)
        until(lines, START)
        for flow in light:
            flow.start(lines.now)
        until(lines, START + 8)
        heavy.start(lines.now)
        until(lines, START + 14)
        heavy.stop()
        until(lines, START + 25)
        figures = []
        for name, flows, at in (
            ("starts", [heavy, *light], 8),
            ("stops", light, 14),
            ("halves", light, 20),
        ):
            span = START + at + 2.25, START + at + 3.75
            optimum, _ = case.optimum(case.flows[-len(flows) :], *span)
            figures.append(f"{name} {distance(flows, optimum, kind, *span):+.1%}")
        return ", ".join(figures)


def call(kind, rate):
    """From the hub to a branch, beside bulk to and from three others."""
    bulk = (Flow(ends) for branch in "cde" for ends in ("a" + branch, branch + "a"))
    case = replace(hub(rate), flows=(*bulk,))
    with stage(case) as (hosts, sites, lines):
        ports = {"ab": 5060, "ba": 5061}
        tunnels = "".join(tunnel_text(e, port + 10, port, e, "udp") for e, port in ports.items())
        flows, sites = start(case, kind, hosts, sites, tunnels)
        until(lines, START)
        for flow in flows:
            flow.start(lines.now)
        calls = []
        for (a, b), port in ports.items():
            entry = (sites[b].address, port) if kind == "wireguard-go" else ("127.0.0.1", port + 10)
            calls.append(Call(hosts, sites[a], sites[b], entry, END - START, port))
        until(lines, END + 1)
        span = lines.began + BEGIN, lines.began + END
        figures = (quality([*each.delays(*span).values()], case.delays["ab"]) for each in calls)
        return ", ".join(
            f"{way}: {lost:.1%} lost, {added * 1e3:.0f} ms added"
            for way, (lost, added) in zip(("out", "in"), figures, strict=True)
        )


def main(*words):
    flags, words = {*words}, [word for word in words if not word.startswith("--")]
    own = "plain" if "--plain" in flags else "encrypted"
    kinds = [own] + ["wireguard-go"] * ("--alone" not in flags)

    def is_chosen(name):
        return not words or any(re.search(word, name) for word in words)

    traces = (flag.partition("=")[2] for flag in flags if flag.startswith("--trace="))
    cases = CASES | {f"hub on {Path(path).name}": hub("50Mbit", **{"a*": path}) for path in traces}
    rows = [
        (name, kind, *steady(case, kind))
        for name, case in cases.items()
        for kind in kinds
        if is_chosen(name)
    ]
    print_table(("network", "sender", "worst flow", "shares", "use", "wait", "dropped"), rows)
    for inbound in (False, True) if is_chosen("changes") else ():
        print(f"changes, {'in' if inbound else 'out'}bound:", changes(own, inbound), flush=True)
    for rate, kind in product(("3Mbit", "16Mbit"), kinds) if is_chosen("call") else ():
        print(f"call on {rate}, {kind}:", call(kind, rate), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
