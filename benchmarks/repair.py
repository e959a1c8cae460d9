"""Unchanged programs on lossy lines, through the gateway and wireguard-go. It needs root.

python -m benchmarks.repair [--alone] [WORD...]

Words are regular expressions that choose rows by name. `--alone` leaves wireguard-go out.
"""

import json
import re
import statistics
import sys
import time
from contextlib import contextmanager
from functools import partial

from benchmarks import vpns
from benchmarks.calls import Call, quality
from benchmarks.rig import scratch
from tests.rigs.lines import FakeLine
from tests.rigs.namespaces import Namespaces

LINE_BITS, SETTLING, SECONDS, PAGES = 16e6, 10, 30, 5
CLASSES = "[classes.heavy]\nports = 5201\nweight = 3\n"
WEB = """
import socket, threading
def serve(caller):
    caller.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
    caller.recv(400), caller.sendall(bytes(200_000)), caller.close()
server = socket.create_server(("", 80))
server.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
while True: threading.Thread(target=serve, args=server.accept()[:1]).start()
"""
BROWSER = """
import socket, sys, threading, time
def fetch():
    with socket.create_connection((sys.argv[1], 80)) as server:
        server.sendall(bytes(400))
        assert len(server.makefile("rb").read(200_000)) == 200_000
began, threads = time.monotonic(), [threading.Thread(target=fetch) for _ in range(6)]
[each.start() for each in threads], [each.join() for each in threads]
print(time.monotonic() - began)
"""
FRAME_PARTS, FRAMES = 14, 30 * SECONDS  # of 1,200 bytes, at 30 frames a second
CAMERA = f"""
import socket, sys, time
sock, began = socket.socket(type=socket.SOCK_DGRAM), time.monotonic()
for frame in range({FRAMES}):
    time.sleep(max(began + frame / 30 - time.monotonic(), 0))
    for _ in range({FRAME_PARTS}):
        sock.sendto(str(frame).encode().ljust(1200), (sys.argv[1], 5004))
"""
SCREEN = """
import socket
sock = socket.socket(type=socket.SOCK_DGRAM)
sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20), sock.bind(("", 5004))
while True: print(int(sock.recv(1200)), flush=True)
"""


@contextmanager
def through(vpn, trip, **impairments):
    """Both directions have 16 Mbit/s, a buffer of 250 ms and these impairments."""
    lines = (FakeLine("16Mbit", trip / 2, 500_000, seed=seed, **impairments) for seed in (1, 2))
    with Namespaces() as spaces, scratch() as hosts:
        yield hosts, *vpn(hosts, spaces.pair(*lines)[0]).values()


def start_cubic(hosts, a, b, port=5201):
    """Returns what gives its goodput, as a share of the line."""
    server = hosts.start("iperf3", "-s1J", "-p", port, within=b.within)
    time.sleep(0.3)
    flags = "-p", port, "-C", "cubic", "-t", SECONDS
    hosts.start("iperf3", "-c", b.address, *flags, within=a.within)

    def goodput():
        rows = [row["sum"] for row in json.loads(server.finish().out)["intervals"]]
        return statistics.mean(row["bits_per_second"] for row in rows[SETTLING:SECONDS]) / LINE_BITS

    return goodput


def cubic(vpn, trip, **impairments):
    with through(vpn, trip, **impairments) as (hosts, a, b):
        return f"{start_cubic(hosts, a, b)():.2f}"


def page(vpn, trip, **impairments):
    """The first on a new link, and the median of those that follow, each after a pause."""
    with through(vpn, trip, **impairments) as (hosts, a, b):
        hosts.start(sys.executable, "-c", WEB, within=a.within)
        seconds = []
        for _ in range(1 + PAGES):
            time.sleep(3)
            browser = hosts.start(sys.executable, "-c", BROWSER, a.address, within=b.within)
            seconds.append(float(browser.finish().out))
        return f"{statistics.median(seconds[1:]):.2f} s, first {seconds[0]:.2f}"


def call(vpn, is_beside_bulk, trip=0.07, **impairments):
    with through(vpn, trip, **impairments) as (hosts, a, b):
        began, voice = time.monotonic(), Call(hosts, a, b, (b.address, 5060), SECONDS)
        start_cubic(hosts, a, b)() if is_beside_bulk else time.sleep(SECONDS)
        lost, added = quality(voice.delays(began + 3, began + SECONDS - 1).values(), trip / 2)
        return f"{lost:.1%} lost, {added * 1e3:.0f} ms added"


def video(vpn):
    with through(vpn, 0.07, loss=0.02) as (hosts, a, b):
        screen = hosts.start(sys.executable, "-c", SCREEN, within=b.within)
        time.sleep(0.3)
        hosts.start(sys.executable, "-c", CAMERA, b.address, within=a.within).finish()
        time.sleep(1)
        parts, frames = screen.out.split(), range(90, FRAMES)
        return f"{statistics.mean(parts.count(str(n)) == FRAME_PARTS for n in frames):.1%} whole"


def weights(vpn):
    vpn = partial(vpn, classes=CLASSES) if vpn is vpns.gateway else vpn
    with through(vpn, 0.07, loss=0.025) as (hosts, a, b):
        heavy, light = start_cubic(hosts, a, b), start_cubic(hosts, a, b, 5202)
        return f"{heavy() / light():.2f}"


LINES = {
    f"{loss:.1%} at {trip * 1e3:.0f} ms": {"trip": trip, "loss": loss}
    for loss, trip in [
        (0, 0.07),
        (0.01, 0.02),
        (0.05, 0.02),
        (0.025, 0.07),
        (0.01, 0.15),
        (0.05, 0.15),
    ]
} | {"3% in bursts": {"trip": 0.07, "loss": 0.03, "burst": 0.03}}
MEASURES = {
    **{f"CUBIC, {name}": partial(cubic, **line) for name, line in LINES.items()},
    **{f"page, {name}": partial(page, **line) for name, line in LINES.items()},
    "call alone, no loss": partial(call, is_beside_bulk=False),
    "call alone, 5%": partial(call, is_beside_bulk=False, loss=0.05),
    "call beside bulk, no loss": partial(call, is_beside_bulk=True),
    "call beside bulk, 5%": partial(call, is_beside_bulk=True, loss=0.05),
    "video, 2%": video,
    "weight 3 / weight 1, 2.5%": weights,
}


def main(*words):
    kinds = [vpns.gateway] + [vpns.wireguard] * ("--alone" not in words)
    words = [word for word in words if word != "--alone"]
    print(f"{'':28}{'OFC':28}{'wireguard-go' * (len(kinds) - 1)}")
    for name, measure in MEASURES.items():
        if not words or any(re.search(word, name) for word in words):
            print("".join(f"{cell:28}" for cell in (name, *map(measure, kinds))), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
