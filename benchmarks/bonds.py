"""Bonded links beside kernel MPTCP and the best line alone. It needs root.

python -m benchmarks.bonds [WORD...] [TRACE]
"""

import signal
import sys
import time
from contextlib import contextmanager
from pathlib import Path

from benchmarks import vpns
from benchmarks.calls import GAP, Call, quality
from benchmarks.gateway import LINE_BITS, start_tcp
from benchmarks.lines import seconds_to_fill
from benchmarks.rig import scratch
from benchmarks.sites import write_network
from ofc.cli.tables import print_table
from ofc.lab.imposed import mean_pps
from ofc.transport.reliable import PAYLOAD
from tests.rigs.lines import FakeLine
from tests.rigs.namespaces import Namespaces

SETTLING, SECONDS = 6, 20
CASES = {  # each line's rate and round trip
    "10 + 10": [("10Mbit", 0.04), ("10Mbit", 0.04)],
    "20 at 20 ms + 5 at 120 ms": [("20Mbit", 0.02), ("5Mbit", 0.12)],
    "50 + 1": [("50Mbit", 0.04), ("1Mbit", 0.04)],
}
MPTCP = """
import socket, sys
sock = socket.socket(proto=262)
if sys.argv[1] == "listen":
    sock.bind(("", 5001)), sock.listen()
    caller = sock.accept()[0]  # the listener must stay, or further subflows are refused
    while caller.recv(1 << 20): pass
sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
sock.connect(("10.9.0.2", 5001))
while True: sock.sendall(bytes(1 << 16))
"""


@contextmanager
def stage(lines):
    with Namespaces() as spaces, scratch() as hosts:
        sites = {"a": spaces.add("10.9.0.1"), "b": spaces.add("10.9.0.2")}
        running = [
            spaces.line(*sites.values(), FakeLine(rate, trip / 2), FakeLine("100Mbit", trip / 2), n)
            for n, (rate, trip) in enumerate(lines)
        ]
        yield hosts, sites, running


def lines_key(running):
    ends = (f'{{ends = ["10.9.{n}.1", "10.9.{n}.2"]}}' for n in range(len(running)))
    return f"lines = [{', '.join(ends)}]\n"


def start_bond(hosts, sites, running):
    write_network(hosts, sites, "auto", True, link=lines_key(running))
    for node, site in sites.items():
        hosts.daemon(node, within=site.within).says("listening")
    return ({"within": site.within} for site in sites.values())


def use(running, owner, start, end):
    """Of the lines' sum, between two times on the monotonic clock; and that sum."""
    spans = [(line.records()[0], start - line.began, end - line.began) for line in running]
    rates = [mean_pps(record.capacity, *span) for record, *span in spans]
    used = (
        rate * record.use(*span, owner) for rate, (record, *span) in zip(rates, spans, strict=True)
    )
    return sum(used) / sum(rates), sum(rates)


def start_call(hosts, sites, a, b, seconds):
    hosts.ofc("b", "sink", 2, "--connect", "udp://127.0.0.1:5060", **b)
    hosts.ofc("a", "source", "b:2", "--listen", "udp://:5061", "-w", 10, **a).says("carrying")
    return Call(hosts, *sites.values(), ("127.0.0.1", 5061), seconds)


def send_file(lines, seconds=SECONDS, call=False):
    with stage(lines) as (hosts, sites, running):
        a, b = start_bond(hosts, sites, running)
        sink = hosts.ofc("b", "sink", 1, "--output", "/dev/null", "--json", **b)
        source = hosts.ofc("a", "source", "b:1", "--input", "/dev/zero", "--json", **a)
        voice, began = call and start_call(hosts, sites, a, b, seconds), time.monotonic()
        time.sleep(seconds)
        source.send_signal(signal.SIGINT)
        source.wait(), sink.wait()
        [summary] = source.events("summary")
        twice = 1 - summary["bytes"] / PAYLOAD / summary["packets"]
        used, whole = use(running, "udp", began + SETTLING, began + seconds - 1)
        note = f"{twice:.1%} are probes or sent twice"
        if voice:
            lost, added = quality(
                voice.delays(began + SETTLING, began + seconds - 1).values(), 0.02
            )
            note = f"call loses {lost:.1%}, is delayed {added * 1e3:.0f} ms"
        return used, used * whole, note


def mptcp(lines):
    with stage(lines) as (hosts, sites, running):
        a, b = sites.values()
        for site in a, b:
            site.run("ip mptcp limits set subflows 2 add_addr_accepted 2")
        b.run("ip mptcp endpoint add 10.9.1.2 signal")
        hosts.start(sys.executable, "-c", MPTCP, "listen", within=b.within)
        time.sleep(0.5)
        hosts.start(sys.executable, "-c", MPTCP, "send", within=a.within)
        time.sleep(SECONDS)
        return use(running, "tcp", time.monotonic() - SECONDS + SETTLING, time.monotonic() - 1)[0]


def through_gateway(lines):
    with stage(lines) as (hosts, sites, running):
        inside = vpns.gateway(hosts, sites, link=lines_key(running))
        share = start_tcp(hosts, inside, 5201)()
        return share * LINE_BITS / sum(float(rate.removesuffix("Mbit")) * 1e6 for rate, _ in lines)


def cut():
    with stage([("10Mbit", 0.02), ("10Mbit", 0.06)]) as (hosts, sites, running):
        a, b = start_bond(hosts, sites, running)
        hosts.ofc("b", "sink", 1, "-q", **b), hosts.ofc("a", "source", "b:1", "-q", **a)
        voice, began = start_call(hosts, sites, a, b, 20), time.monotonic()
        time.sleep(7)
        running[0].change(loss=1.0)
        time.sleep(5)
        running[0].change(loss=0.0)
        back = running[0].now
        time.sleep(7)
        lost = [*voice.delays(began + 5, began + 18).values()].count(None) * GAP
        refilled = seconds_to_fill(running[0].records()[0], "udp", back)
        return f"the call loses {lost * 1e3:.0f} ms; the line is refilled in {refilled:.1f} s"


def main(*words):
    rows, traces = [], [word for word in words if Path(word).is_file()]
    cases = CASES | {
        f"10 + the trace {Path(path).name}": [("10Mbit", 0.04), (path, 0.04)] for path in traces
    }
    chosen = [word for word in words if word not in traces]
    for name, lines in cases.items():
        if not chosen or any(word in name for word in chosen):
            used, rate, note = send_file(lines, *(60, True) * ("trace" in name))
            if "120" in name:
                note += f"; CUBIC through the gateway gets {through_gateway(lines):.2f}"
            best = send_file(lines[:1])[1]
            rows.append((name, f"{used:.2f}", f"{mptcp(lines):.2f}", f"{rate / best:.2f}", note))
    print_table(("lines", "use", "MPTCP's use", "/ the first alone", ""), rows)
    if not chosen or "cut" in chosen:
        print("With the quicker line cut for 5 s,", cut())


if __name__ == "__main__":
    main(*sys.argv[1:])
