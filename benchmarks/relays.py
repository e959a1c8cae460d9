"""Packets forwarded per CPU-second, and delay added: ofcd beside nginx and socat.

One process sends the same packets through each relay and counts those that come out, with a bounded
number in flight. To ofcd it is an attached client, which is policed, and also the next daemon,
which reports on the line.
"""

import os
import select
import statistics
import time
from collections import Counter
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path

from benchmarks.rig import cpu_seconds, medians, scratch, tool
from ofc.cli.tables import print_table
from protocol.io.udp import BatchSocket
from protocol.line.health import HELLO_GAP
from protocol.line.logs import ArrivalLog
from protocol.schemes.preferences import Demand, Preferences
from protocol.wire import batch, packet
from protocol.wire.messages import Message, Topic
from protocol.wire.packet import Envelope, Kind
from protocol.wire.probe import Probe
from protocol.wire.report import MARKER_AT, MARKER_LAYOUT
from tests.rigs.hosts import free_port, wait_for

ROUNDS, SECONDS = 5, 1.5
DESTINATIONS = range(10, 26)
NGINX_STREAM = Path("/usr/lib/nginx/modules/ngx_stream_module.so")
SMALL_BUFFER = 400 * 1024


def start_ofcd(hosts, port, exits, buffer, offload):
    """The sixteen destinations are neighbours if each has an exit, or else lie beyond node b."""
    text = f'capacity = "100Gbit"\n[nodes.a]\nid = 1\naddress = "{port}"\n'
    if len(exits) == 1:
        text += f'[nodes.b]\nid = 2\naddress = "{exits[0]}"\n[[links]]\nbetween = ["a", "b"]\n'
    for index, node in enumerate(DESTINATIONS):
        via, address = ("a", exits[index]) if exits[1:] else ("b", f"127.0.0.{node}:{port}")
        text += f'[nodes.n{node}]\nid = {node}\naddress = "{address}"\n'
        text += f'[[links]]\nbetween = ["{via}", "n{node}"]\n'
    (file := hosts.folder / f"{port}.toml").write_text(text)
    env = os.environ | {"OFC_SOCKET_BUFFER": str(buffer), "OFC_OFFLOAD": str(int(offload))}
    flags = "--config", file, "--node", "a", "--metrics", free_port()
    return hosts.start("ofcd", *flags, env=env).says("listening")


def start_nginx(hosts, port, exits, buffer, offload):
    (file := hosts.folder / f"{port}.conf").write_text(
        f"load_module {NGINX_STREAM}; daemon off; master_process off; error_log stderr;"
        f" pid {file}.pid; events {{ multi_accept on; }} stream {{ server {{"
        f" listen 127.0.0.1:{port} udp rcvbuf={buffer // 2};"
        f" proxy_pass 127.0.0.1:{exits[0]}; }} }}"
    )
    return hosts.start(tool("nginx"), "-e", "stderr", "-c", file)


def start_socat(hosts, port, exits, buffer, offload):
    listen = f"UDP4-RECV:{port},bind=127.0.0.1,rcvbuf={buffer // 2}"
    return hosts.start("socat", "-u", listen, f"UDP4-SENDTO:127.0.0.1:{exits[0]}")


RELAYS = {"ofcd": start_ofcd, "nginx": start_nginx, "socat": start_socat}
PRESENT = {"ofcd": True, "nginx": tool("nginx") and NGINX_STREAM.exists(), "socat": tool("socat")}


class Load:
    def __init__(self, entrance, exits, relay, address, window):
        self.entrance, self.relay, self.address = entrance, relay, address
        self.exits = {end.socket: end for end in exits}
        self.meters, self._greeted = {end: ArrivalLog(1) for end in exits}, {}
        self.window, self.is_ofcd = window, "ofcd" in str(relay.args[0])
        curve = Demand(Preferences(), 2.5e7, 2).curve(0)
        envelopes = [Envelope(node, 1, 1, 1) for node in DESTINATIONS]
        self.data = [packet.build(Kind.DATA, envelope) for envelope in envelopes]
        self.probes = [
            Probe(envelope, flow, rate_pps=1e5, curve=curve).build()
            for flow, envelope in enumerate(envelopes)
        ]

    def _subscribe(self):
        """Attach, and have every flow's probe echoed once, as a client does every interval."""
        if not self.is_ofcd:
            return
        self.entrance.send(Message(Topic.ATTACH, 1, 1).build(Kind.REQUEST), self.address)
        self.entrance.send(batch.join(self.probes), self.address)
        self._unechoed = set(range(len(self.probes)))
        list(self.entrance.receive())

    def _collect(self, patience):
        arrived = 0
        for end in map(self.exits.get, select.select(self.exits, [], [], patience)[0]):
            for received, _ in end.receive():
                data, control, _ = batch.classify(received)
                probes = [one for one in control if packet.kind_of(one) is Kind.PROBE]
                arrived += batch.count(data) + len(probes)
                if self.is_ofcd:
                    self._report(end, received, control)
                for probe in probes if self.is_ofcd else ():
                    if (flow := packet.flow_of(probe)) in self._unechoed:
                        self._unechoed.remove(flow)
                        echo = Probe.read(probe)
                        echo.turn_around()
                        end.send(echo.build(Kind.ECHO), self.address)
        return arrived

    def _report(self, end, received, control):
        meter, now = self.meters[end], time.monotonic()
        meter.on_packets(batch.count(received), arrived := now - (end.waited() or 0))
        if control:
            [position] = MARKER_LAYOUT.unpack_from(control[-1], MARKER_AT)
            meter.on_marker(position, batch.after_last_control(received), arrived)
        if now >= meter.next_report(0) or now >= self._greeted.get(end, 0) + HELLO_GAP:
            meter.report(now).write(hello := packet.build(Kind.HELLO, Envelope(1)))
            end.send(hello, self.address)
            self._greeted[end] = now

    def warm_up(self):
        """Its flows have lapsed while the other relays ran, and need some probes to get shares."""
        for _ in range(16 if self.is_ofcd else 2):
            self._subscribe()
            while self._collect(0.05):
                pass

    def per_cpu_second(self, shape):
        """`shape` is "batches", "singles", or the number of probes in each mixed batch of 64."""
        units = [self.data[0] * 64]
        if isinstance(shape, int):
            mixed = self.data * 4
            units = [
                batch.join(mixed[shape:] + (self.probes * 2)[n : n + shape]) for n in range(16)
            ]
        self.warm_up()
        send, lone = self.entrance.socket.sendto, bytes(self.data[0])
        arrived = flying = turn = 0
        cpu, began, subscribed = cpu_seconds(self.relay), time.monotonic(), time.monotonic()
        while (now := time.monotonic()) < began + SECONDS:
            if now > subscribed + 0.4:
                self._subscribe()
                subscribed = now
            while flying + 64 <= self.window:
                if shape == "singles":
                    for _ in range(64):
                        send(lone, self.address)
                else:
                    self.entrance.send(units[turn % len(units)], self.address)
                flying, turn = flying + 64, turn + 1
            packets = self._collect(0.05)
            arrived, flying = arrived + packets, max(flying - packets, 0) if packets else 0
        return arrived / (cpu_seconds(self.relay) - cpu)

    def delay(self):
        """The median time through the idle relay, less that of a packet sent straight across."""
        times = {self.address: [], next(iter(self.exits)).getsockname(): []}
        for _ in range(3):
            self.warm_up()
            for target, samples in [*times.items()] * 20:
                time.sleep(0.015)
                began = time.perf_counter()
                self.entrance.socket.sendto(self.data[0], target)
                if self._collect(0.1):
                    samples.append(time.perf_counter() - began)
        through, straight = map(statistics.median, times.values())
        return through - straight


@contextmanager
def loads(buffer=8 << 20, offload=True, links=1):
    with scratch() as hosts, ExitStack() as stack:
        found = {}
        for name in filter(PRESENT.get, RELAYS):
            entrance, *exits = (
                stack.enter_context(closing(BatchSocket(("127.0.0.1", 0), Counter())))
                for _ in range(1 + (links if name == "ofcd" else 1))
            )
            port, ports = free_port(), [end.socket.getsockname()[1] for end in exits]
            relay = RELAYS[name](hosts, port, ports, buffer, offload)
            wait_for(partial(is_taken, port))
            window = 256 if buffer == SMALL_BUFFER else 1024
            found[name] = Load(entrance, exits, relay, ("127.0.0.1", port), window)
        yield found


def is_taken(port):
    return f" 0100007F:{port:04X} " in Path("/proc/net/udp").read_text()


def row(title, found, measure, peer, show):
    results = medians(ROUNDS, {name: partial(measure, load) for name, load in found.items()})
    ratio = (
        f"{results['ofcd'] / results[peer]:.1f} x {peer}"
        if peer in results
        else f"{peer} is missing"
    )
    return title, *(show(results[name]) if name in results else "missing" for name in RELAYS), ratio


def main():
    def efficiency(title, found, shape):
        measure = partial(Load.per_cpu_second, shape=shape)
        return row(title, found, measure, "nginx", lambda packets: f"{packets:,.0f}")

    with loads() as found:
        rows = [
            efficiency("batches of 64", found, "batches"),
            efficiency("single datagrams", found, "singles"),
            efficiency("16 destinations, 1 probe in 64", found, 1),
            efficiency("16 destinations, 4 probes in 64", found, 4),
            row("delay added when idle", found, Load.delay, "socat", lambda s: f"{s * 1e6:.0f} us"),
        ]
    with loads(links=16) as found:
        rows.append(efficiency("16 links, 1 probe in 64", found, 1))
    with loads(buffer=SMALL_BUFFER) as found:
        rows.append(efficiency("batches of 64, 400 KiB buffer", found, "batches"))
    with loads(offload=False) as found:
        rows.append(efficiency("batches of 64, no offload", found, "batches"))
    print_table(("input", *RELAYS, "ofcd is"), rows, "Packets forwarded per CPU-second")


if __name__ == "__main__":
    main()
