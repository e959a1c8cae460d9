"""Many flows: how many a core can price, and the shares and pauses of a crowd on one link.

Whole clients for so many would fill the machine. So this process runs only each flow's controller,
sends blank data at the rate that it gives, and is also the far end, which counts and echoes.
"""

import gc
import heapq
import os
import socket
import struct
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, closing, suppress
from functools import partial
from itertools import chain, pairwise
from select import select
from statistics import median

from benchmarks.rig import cpu_seconds, medians, megabytes, scratch
from ofc.cli.tables import print_table
from protocol.io.udp import BatchSocket
from protocol.schemes.controller import Controller
from protocol.schemes.preferences import Preferences
from protocol.wire import packet
from protocol.wire.batch import classify, cut, join
from protocol.wire.messages import Message, Topic
from protocol.wire.packet import BODY_AT, SIZE, Envelope, Kind, kind_of
from protocol.wire.probe import Probe, Slowdown
from tests.rigs.fakenet import parse
from tests.rigs.hosts import free_port

TRANSIT_PPS, EACH_PPS = 100, 4.5  # a flow's mean share; the weights are 1 and 2 by turns
PER_CLIENT, SO_TIMESTAMP, SECONDS = 2500, 29, 60
SLOWEST_PPS = 2  # a slower flow is still looked at this often, since its rate may have risen
KNOWN_AT = 41  # of a probe's `hops_known`


class Crowd(ExitStack):
    """Flows through node b to node c. They come from node a, or are b's own clients."""

    def __init__(self, network, are_clients, spaces_probes=True):
        super().__init__()
        self.network, self.are_clients, self._spaces_probes = network, are_clients, spaces_probes
        self.daemon, self.far = network.nodes["b"].address, self._bind(network.nodes["c"].address)
        self.near = {} if are_clients else {1: self._bind(network.nodes["a"].address)}
        self.flows, self.ports, self.data, self.credit = [], [], [], []
        self.arrived = Counter()
        self._due, self._alarms, self._turns, self._attached = [], {}, [], 0

    def _bind(self, address):
        return self.enter_context(closing(BatchSocket(address, Counter())))

    def add(self, number, seconds):
        nodes, now = self.network.nodes, time.monotonic()
        for step, flow in enumerate(range(len(self.flows), len(self.flows) + number)):
            port = 1 + flow // PER_CLIENT * self.are_clients
            if port not in self.near:
                self.near[port], self._attached = self._bind(("127.0.0.1", 0)), 0
            envelope = Envelope(nodes["c"].id, 1, nodes["ab"[self.are_clients]].id, port)
            units, start = (
                (self.network.interval, self.network.rate_unit_pps),
                now + seconds * step / number,
            )
            self.flows.append(
                Controller(Preferences(weight=1 + flow % 2), envelope, flow, *units, start)
            )
            self.data.append(packet.build(Kind.DATA, envelope, flow.to_bytes(4)))
            self.ports.append(port), self.credit.append(0.0)
            self._set_alarm(flow)
            if self.are_clients:
                heapq.heappush(self._turns, (start, flow))

    def _set_alarm(self, number):
        self._alarms[number] = due = self.flows[number].next_probe
        heapq.heappush(self._due, (due, number))

    def run(self, seconds):
        end = time.monotonic() + seconds
        while (now := time.monotonic()) < end:
            if self.are_clients and now > self._attached + 0.5:
                self._attached = now
                for port, sock in self.near.items():
                    sock.send(Message(Topic.ATTACH, 1, port).build(Kind.REQUEST), self.daemon)
            self._send(now), self._echo(), self._listen()
            time.sleep(0.001)

    def _send(self, now):
        out = {port: [] for port in self.near}
        for number, each in chain(self._probes(now), self._data(now)):
            out[self.ports[number]].append(each)
        for port, parts in out.items():
            self.near[port].send(join(parts), self.daemon)

    def _probes(self, now):
        for _ in range(500):
            if not self._due or self._due[0][0] > now:
                break
            due, number = heapq.heappop(self._due)
            if due != self._alarms[number]:
                continue
            if now >= (flow := self.flows[number]).next_probe:
                self.credit[number] = max(self.credit[number] - 1, -2)  # it is part of the rate
                yield number, flow.probe(now).build()
            self._set_alarm(number)

    def _data(self, now):
        """Evenly spaced, as a client sends it. Lumps that came at a fixed period would overflow
        the link's queue at the same point of each period, and always cost the same flows."""
        while self._turns and self._turns[0][0] <= now:
            due, number = self._turns[0]
            rate = self.flows[number].rate_pps(now)
            gap = 1 / max(rate, SLOWEST_PPS)
            self.credit[number] += rate * gap
            if self.credit[number] > 0.5:
                self.credit[number] -= 1
                yield number, self.data[number]
            heapq.heapreplace(self._turns, (due + gap, number))

    def _echo(self):
        for batch, _ in self.far.receive():
            data, control, _ = classify(batch)
            probes = [each for each in control if kind_of(each) is Kind.PROBE]
            self.arrived.update(cut(join([data, *probes]), BODY_AT, 4, SIZE))
            for each in probes:  # the least that makes an echo
                each[0], each[1], each[KNOWN_AT] = packet.TYPE_OF[Kind.ECHO], packet.DAEMONS, 1
                each[2:4], each[10:16] = each[12:14], each[14:16] + each[2:4] + each[10:12]
            self.far.send(join(probes), self.daemon)

    def _listen(self):
        for batch, _ in (each for sock in self.near.values() for each in sock.receive()):
            now = time.monotonic()
            for each in classify(batch)[1]:
                if (kind := kind_of(each)) not in (Kind.ECHO, Kind.NOTICE):
                    continue
                flow = self.flows[number := packet.flow_of(each)]
                if kind is Kind.ECHO:
                    echo = Probe.read(each)
                    echo.crowd *= self._spaces_probes
                    flow.on_echo(echo, now)
                elif slowdown := Slowdown.read(each):
                    flow.on_slowdown(slowdown, now)
                if flow.next_probe < self._alarms[number]:
                    self._set_alarm(number)


def start(hosts, flows, each_pps):
    hosts.write("ab bc", f"{flows * each_pps}pps")
    daemon = hosts.daemon("b", "--metrics", free_port()).says("listening")
    return daemon, parse(hosts.file.read_text())


def flows_a_core(flows, spaces_probes):
    """Probes and echoes alone."""
    with scratch() as hosts:
        daemon, network = start(hosts, flows, TRANSIT_PPS)
        with Crowd(network, are_clients=False, spaces_probes=spaces_probes) as crowd:
            crowd.add(flows, 4)
            crowd.run(12)
            before = cpu_seconds(daemon)
            crowd.run(8)
            assert abs(crowd.flows[0].share_pps / (TRANSIT_PPS / 1.5) - 1) < 0.02
            return flows * 8 / (cpu_seconds(daemon) - before)


def transit():
    """The two crowds send about as many probes."""
    cases = {"space their probes": (6000, True), "do not, as in an old release": (1500, False)}
    found = medians(3, {name: partial(flows_a_core, *case) for name, case in cases.items()})
    rows = [(name, f"{flows:,.0f}") for name, flows in found.items()]
    print_table(("clients that", "steady flows a core"), rows, "In transit")


def longest_pause(address, seconds):
    """Ask the daemon something every 2 ms. A pause is a silence while it owes an answer."""
    request, asked, answered = Message(Topic.ATTACH, 1).build(Kind.REQUEST), [], [0.0]
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.connect(address)
        sock.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMP, 1)
        end = time.time() + seconds
        while time.time() < end:
            sock.send(request)
            asked.append(time.time())
            time.sleep(0.002)
            while select([sock], [], [], 0)[0]:
                whole, microseconds = struct.unpack("qq", sock.recvmsg(SIZE, 64)[1][0][2])
                answered.append(whole + microseconds / 1e6)
    assert len(answered) > len(asked) - 50
    pairs = zip(asked, pairwise(answered), strict=False)
    return max(answer - max(question, before) for question, (before, answer) in pairs)


def one_link(flows):
    with scratch() as hosts, ProcessPoolExecutor(1) as watcher:
        watcher.submit(int).result()  # so that it is forked before there is much to copy
        daemon, network = start(hosts, flows, EACH_PPS)
        for thread in os.listdir(f"/proc/{daemon.pid}/task"):  # so no pause is the scheduler's
            with suppress(PermissionError):
                os.setpriority(os.PRIO_PROCESS, int(thread), -20)
        with Crowd(network, are_clients=True) as crowd:
            crowd.add(flows * 4 // 5, 15)
            crowd.run(25)
            joining = watcher.submit(longest_pause, crowd.daemon, 15)
            crowd.add(flows // 5, 0)
            crowd.run(15)
            steady = watcher.submit(longest_pause, crowd.daemon, SECONDS)
            before, began = cpu_seconds(daemon), time.monotonic()
            crowd.arrived.clear()
            crowd.run(SECONDS)
            fair = (time.monotonic() - began) * EACH_PPS / 1.5  # packets, for a weight of 1
        errors = [abs(crowd.arrived[n.to_bytes(4)] / fair / (1 + n % 2) - 1) for n in range(flows)]
        return (
            *(f"{flows:,}", f"{(cpu_seconds(daemon) - before) / SECONDS:.0%}"),
            *(f"{megabytes(daemon, 'VmHWM'):.0f} MB", f"{median(errors):.1%}, {max(errors):.1%}"),
            *(f"{pause.result() * 1e3:.0f} ms" for pause in (steady, joining)),
        )


def main():
    gc.disable()  # a collection would stall every source at once, and then they would all burst
    transit()
    heads = "flows", "CPU", "memory", "median, worst share", "longest pause", "as a fifth join"
    print_table(heads, [*map(one_link, (1000, 5000, 10_000))], "The daemon that prices the link")


if __name__ == "__main__":
    main()
