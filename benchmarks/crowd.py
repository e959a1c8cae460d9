"""One link with 200 flows and with 2,000: the daemon's CPU, memory and pauses, and the shares.

One process holds all the sources and one all the sinks. Each flow's share is 6 packets a second on
average, and the weights are 1 and 2 by turns.
"""

import gc
import os
import socket
import struct
import sys
import time
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from select import select
from statistics import median

import trio

from benchmarks.rig import cpu_seconds, megabytes, scratch
from benchmarks.sites import LOOPBACK, start_daemons
from ofc.cli.tables import print_table
from ofc.session import attach
from protocol.schemes.preferences import Preferences
from protocol.wire.messages import Message, Topic
from protocol.wire.packet import SIZE, Kind
from protocol.wire.probe import Service
from tests.rigs.hosts import wait_for

ROUNDS, EACH_PPS, SO_TIMESTAMP = 3, 6, 29
JOINING, SETTLE, SECONDS = 10, 15, 30


async def sources(daemon, flows):
    """Print each flow's weight and the rate that arrived."""
    async with attach(daemon) as session:
        opened, began = [], trio.current_time()
        for number in range(flows):
            if (due := began + number * JOINING / flows) > trio.current_time():
                await trio.sleep_until(due)
            wishes, now = Preferences(weight=1 + number % 2), trio.current_time()
            opened.append(session.endpoint.open("b", 7, Service.TEST, wishes, now))
            session.wake(opened[-1])
        await trio.sleep(SETTLE)
        print("settled", flush=True)
        before = [flow.source.packets - flow.source.lost for flow in opened]
        await trio.sleep(SECONDS)
        for flow, packets in zip(opened, before, strict=True):
            arrived = flow.source.packets - flow.source.lost - packets
            print(flow.source.controller.preferences.weight, arrived / SECONDS)


async def sinks(daemon):
    async with attach(daemon, 7) as session:
        async for _ in session.listen(Service.TEST):
            pass


def longest_pause(port):
    """Ask the daemon something every 2 ms. A pause is a silence while it owes an answer."""
    request, asked, answered = Message(Topic.ATTACH, 1).build(Kind.REQUEST), [], [0.0]
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.connect(("127.0.0.1", port))
        sock.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMP, 1)
        end = time.time() + SECONDS - 1  # before the flows close
        while time.time() < end:
            sock.send(request)
            asked.append(time.time())
            time.sleep(0.002)
            while select([sock], [], [], 0)[0]:
                seconds, microseconds = struct.unpack("qq", sock.recvmsg(SIZE, 64)[1][0][2])
                answered.append(seconds + microseconds / 1e6)
    assert len(answered) > len(asked) - 50
    pairs = zip(asked, pairwise(answered), strict=False)
    return max(answer - max(question, before) for question, (before, answer) in pairs)


def measure(flows):
    with scratch() as hosts:
        start_daemons(hosts, LOOPBACK, f"{EACH_PPS * flows}pps")
        itself = sys.executable, "-m", "benchmarks.crowd"
        hosts.start(*itself, hosts.address("b"), cwd=Path.cwd())
        load = hosts.start(*itself, hosts.address("a"), flows, cwd=Path.cwd())
        # The daemons have a core to themselves, so that a pause is not the scheduler's.
        daemon, (own, *others) = hosts.daemons["a"], range(os.cpu_count())
        for program in hosts.programs:
            cores = [own] if program in hosts.daemons.values() else others
            for thread in os.listdir(f"/proc/{program.pid}/task"):
                with suppress(ProcessLookupError):
                    os.sched_setaffinity(int(thread), cores)
        wait_for(lambda: load.out or load.poll(), 120)
        began, before = time.monotonic(), cpu_seconds(daemon)
        pause = longest_pause(hosts.ports["a"])
        cpu = (cpu_seconds(daemon) - before) / (time.monotonic() - began)
        rates = [map(float, line.split()) for line in load.finish().out.splitlines()[1:]]
        error = max(abs(rate / (weight * EACH_PPS / 1.5) - 1) for weight, rate in rates)
        memory = megabytes(daemon, "VmHWM")
    return cpu, memory, error, pause


def row(flows):
    cpu, memory, errors, pauses = zip(*(measure(flows) for _ in range(ROUNDS)), strict=True)
    return (
        *(flows, f"{median(cpu):.1%}", f"{max(memory):.0f} MB"),
        " ".join(f"{error:.1%}" for error in errors),
        " ".join(f"{pause * 1e3:.0f} ms" for pause in pauses),
    )


def main():
    heads = "flows", "CPU", "memory", "worst share in each round", "longest pause"
    print_table(heads, [row(200), row(2000)], "The daemon that prices the link")


if __name__ == "__main__":
    gc.disable()  # a collection would stall every source at once, and then they would all burst
    match sys.argv[1:]:
        case [daemon, flows]:
            trio.run(sources, daemon, int(flows))
        case [daemon]:
            trio.run(sinks, daemon)
        case _:
            main()
