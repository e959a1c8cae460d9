"""Routes by price in a triangle on real sockets, beside routes by cost. It needs root.

python -m benchmarks.paths [--alone] [WORD...]

Words are regular expressions that choose rows by name. `--alone` leaves routes by cost out.
"""

import json
import re
import sys
import time
from contextlib import contextmanager
from functools import partial

from benchmarks import vpns
from benchmarks.calls import GAP, Call, quality
from benchmarks.rig import scratch
from tests.rigs.lines import FakeLine
from tests.rigs.namespaces import Namespaces

FILE_BYTES, SETTLING, SECONDS = 15_000_000, 5, 20
BOTH_BITS = 12e6


@contextmanager
def triangle(routes, direct="3Mbit", detour="9Mbit", delay=0.02, **access):
    """From a to b, directly in 10 ms or by c in `delay`. Lines have buffers of 250 kB."""
    lines = {name: FakeLine(rate, 0, 250_000) for name, rate in access.items()}
    legs = {"ab": (direct, 0.01), "ac": (detour, delay / 2), "cb": (detour, delay / 2)}
    for link, (rate, seconds) in legs.items():
        lines |= {ends: FakeLine(rate, seconds, 250_000) for ends in (link, link[::-1])}
    with Namespaces() as spaces, scratch() as hosts:
        sites, running = spaces.internet("abc", lines)
        inside = vpns.gateway(hosts, sites, links="ab ac cb", top=f'routes = "{routes}"')
        yield hosts, inside["a"], inside["b"], running


def send_file(hosts, a, b):
    """Returns the seconds from the start of the source's program to its end."""
    (hosts.folder / "sent").write_bytes(data := bytes(range(250)) * (FILE_BYTES // 250))
    sink = hosts.ofc("b", "sink", 5001, "--output", "received", within=b.within)
    time.sleep(1)
    began = time.monotonic()
    hosts.ofc("a", "source", "b:5001", "--input", "sent", within=a.within).finish(seconds=90)
    seconds = time.monotonic() - began
    sink.finish()
    assert (hosts.folder / "received").read_bytes() == data
    return seconds


def file(routes, **shape):
    with triangle(routes, **shape) as (hosts, a, b, _):
        return f"{8 * FILE_BYTES / send_file(hosts, a, b) / BOTH_BITS:.2f} of both ways"


def uplink(routes):
    with triangle(routes, "100Mbit", "100Mbit", **{"a*": "6Mbit"}) as (hosts, a, b, lines):
        began = lines.now + 1
        end, records = began + send_file(hosts, a, b), lines.records()
        shares = []
        for start in began, began + SETTLING:
            direct, detour = (records[name].use(start, end, "udp") for name in ("ab", "ac"))
            shares.append(detour / (direct + detour))
        return f"{shares[0]:.1%} by c, {shares[1]:.1%} after {SETTLING} s"


def tcp(routes, connections, **shape):
    """With the delay that a call beside them has."""
    with triangle(routes, **shape) as (hosts, a, b, _):
        server = hosts.start("iperf3", "-s1J", within=b.within)
        began, voice = time.monotonic(), Call(hosts, a, b, (b.address, 5060), SECONDS)
        time.sleep(0.3)
        flags = "-C", "cubic", "-P", connections, "-t", SECONDS
        hosts.start("iperf3", "-c", b.address, *flags, within=a.within)
        bits = json.loads(server.finish().out)["end"]["sum_received"]["bits_per_second"]
        _, added = quality(voice.delays(began + SETTLING, began + SECONDS - 1).values(), 0.01)
        return f"{bits / 1e6:.1f} Mbit/s, call +{added * 1e3:.0f} ms"


def call(routes, **trouble):
    """The direct way changes under a call. It has moved once the detour carries most of it."""
    with triangle(routes) as (hosts, a, b, lines):
        voice = Call(hosts, a, b, (b.address, 5060), SECONDS)
        time.sleep(8)
        changed = lines.now
        lines.change("ab", "ba", **trouble)
        time.sleep(SECONDS - 7)
        detour, starts = lines.records()["ac"], (changed + n / 4 for n in range(44))
        moved = next((at for at in starts if len(detour.waits(at, at + 0.25)) > 10), None)
        delays = voice.delays(lines.began + changed, lines.began + changed + SECONDS).values()
        where = f"moved in {moved - changed:.2f} s" if moved else "stayed"
        return f"{where}, lost {GAP * [*delays].count(None):.2f} s"


THIN = {"direct": "6Mbit", "detour": "2Mbit"}
MEASURES = {
    "a file": file,
    "a file, detour 100 ms longer": partial(file, delay=0.11),
    "8 TCP": partial(tcp, connections=8),
    "1 TCP": partial(tcp, connections=1),
    "1 TCP, 6 + 2, 35 ms longer": partial(tcp, connections=1, delay=0.045, **THIN),
    "1 TCP, 6 + 2, 100 ms longer": partial(tcp, connections=1, delay=0.11, **THIN),
    "call, 100 ms more": partial(call, delay=0.11),
    "call, 15% loss": partial(call, loss=0.15),
    "uplink full": uplink,
}


def main(*words):
    kinds = ["price"] + ["cost"] * ("--alone" not in words)
    words = [word for word in words if word != "--alone"]
    print("".join(f"{head:32}" for head in ("", *kinds)))
    for name, measure in MEASURES.items():
        if not words or any(re.search(word, name) for word in words):
            print("".join(f"{cell:32}" for cell in (name, *map(measure, kinds))), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
