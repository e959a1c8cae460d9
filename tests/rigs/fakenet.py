"""Real routers and endpoints on an in-memory network and a virtual clock."""

import hashlib
import heapq
import itertools
import json
import math
from random import Random

from ofc.transport.endpoint import Endpoint
from ofc.transport.flow import TIMEOUT
from ofcd.emulation import Emulation
from ofcd.routing.router import Router
from ofcd.routing.tables import Settings
from protocol.network.file import parse_network
from protocol.network.keys import public_key_of, spell_key
from protocol.network.traffic import parse_traffic
from protocol.parsing.document import parse_toml
from protocol.schemes.preferences import Preferences
from protocol.wire.batch import join, packets
from protocol.wire.packet import DATA_KINDS, kind_of
from protocol.wire.probe import Service
from protocol.wire.sealed import Sealed


def private_key(name):
    return hashlib.sha256(name.encode()).digest()


def network_text(
    links="ab", capacity="400pps", top="", nodes=None, ports=None, keyed="", hidden="", end=""
):
    """`links` is such as "ab bc". A dict gives each link keys of its own.

    Nodes that are `keyed` have a public key, and those that are `hidden` have no address.
    """
    links = links if isinstance(links, dict) else dict.fromkeys(links.split(), "")
    text = f"capacity = {json.dumps(capacity)}\n{top}\n"
    for name in sorted({*"".join(links), *(nodes or ())}):
        port = ports[name] if ports else 7000 + ord(name)
        text += f"[nodes.{name if name.isascii() else repr(name)}]\n{(nodes or {}).get(name, '')}\n"
        text += f'address = "127.0.0.1:{port}"\n' * (name not in hidden)
        if name in keyed:
            text += f'public_key = "{spell_key(public_key_of(private_key(name)))}"\n'
    for (one, other), keys in links.items():
        text += f'[[links]]\nbetween = ["{one}", "{other}"]\n{keys}\n'
    return text + end


def lines_text(*keys, places=(1, 2, 3), hidden=False):
    """The `lines` of a link between a and b, each with these keys of its own."""
    ends = '["%wan{0}", "127.0.{0}.98"]' if hidden else '["127.0.{0}.97", "127.0.{0}.98"]'
    pairs = zip(places, keys, strict=False)
    return f"lines = [{', '.join(f'{{ends = {ends.format(n)} {own}}}' for n, own in pairs)}]"


def tunnel_text(name="t", listen=2222, connect=22, ends="ab", scheme="tcp", **keys):
    keys |= {"from": ends[0], "to": ends[1]}
    keys |= {"listen": f"{scheme}://:{listen}", "connect": f"{scheme}://:{connect}"}
    return f"[tunnels.{name}]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in keys.items())


def parse(text):
    return parse_network(parse_toml(text))


def datagrams(batch):
    """Each by itself, with its size."""
    if isinstance(batch, Sealed):
        return [(Sealed.of(datagram), len(datagram)) for datagram in batch.datagrams()]
    return [(packet, len(packet)) for packet in packets(batch)]


def gathered(arrivals):
    """A daemon reads in one batch what has come within about a millisecond."""
    arrivals = sorted((each for each in arrivals if each[0] is not None), key=lambda each: each[0])
    for _, slot in itertools.groupby(arrivals, lambda each: each[0] // 0.001):
        times, parts = zip(*slot, strict=True)
        if not isinstance(parts[0], Sealed):
            yield times[-1], join(parts)
            continue
        for size, alike in itertools.groupby(parts, lambda part: part.size):
            yield times[-1], Sealed(join([part.data for part in alike]), size)


class Clock:
    def __init__(self):
        self.now, self._events, self._order = 0.0, [], itertools.count()

    def at(self, time, action, *arguments):
        heapq.heappush(self._events, (time, next(self._order), action, arguments))

    def every(self, gap, action):
        action()
        self.at(self.now + gap, self.every, gap, action)

    def run(self, seconds):
        end = self.now + seconds
        while self._events and self._events[0][0] <= end:
            time, _, action, arguments = heapq.heappop(self._events)
            self.now = max(self.now, time)
            action(*arguments)
        self.now = end

    def run_until(self, condition, limit=60):
        end = self.now + limit
        while not condition():
            assert self.now < end, "it never happened"
            self.run(0.01)


class Net(Clock):
    """The impairments are attributes, and apply between daemons."""

    def __init__(self, *shape, seed=0, key=None, **more):
        super().__init__()
        self.random, self.key = Random(seed), key
        self.loss = self.control_loss = self.duplication = self.delay = self.jitter = 0.0
        self.timeout = TIMEOUT  # of new clients
        self.lateness = lambda: 0.0  # of every timer
        self.cut = set()  # such as "ab", or "a>b" for one way
        self.lines = {}  # by direction, such as "ab": when a packet sent now arrives, or None
        self.access = {}  # the same for "a*", which is a's uplink, and "*a", its downlink
        self.local = set()  # directions that cross neither, as on a LAN
        self.hosts = {}  # by node: the host that its datagrams seem to come from, as behind NAT
        self.private_key, self.epoch = private_key, 1e9  # the second is the date at time zero
        self.tap = lambda sender, receiver, batch: None
        self.accounts, self.account = {}, 0  # by a client's address, and of the next one
        self._read(network_text(*shape, **more))
        self.routers, self.machines, self._alarms = {}, {}, {}
        self._unread = {}
        self._ports = itertools.count(40000)
        for name in self.network.nodes:
            self.start(name)

    def _read(self, text):
        self.network = parse(text)
        self.traffic = parse_traffic(parse_toml(text), self.network, str)

    def address(self, node):
        return "127.0.0.1", 7000 + ord(node)

    def start(self, node):
        random = Random(self.random.random())
        counter = int((self.epoch + self.now) * 1e6)
        router = self.routers[node] = Router(self.settings(node), node, self.now, random, counter)
        router.clients.account_of = self.accounts.get
        self.machines[self.address(node)] = Emulation(router, random)
        self.at(self.now, self.poll, self.address(node))  # by when the lines have been set

    def settings(self, node):
        private = self.private_key(node) if self.network.nodes[node].public_key else None
        return Settings(self.network, self.traffic, self.key, private, frozenset([0]), {"0": 0})

    def kill(self, node):
        del self.machines[self.address(node)]

    def reload(self, *shape, **more):
        self._read(network_text(*shape, **more))
        for name in self.network.nodes:
            if name in self.routers:
                self.routers[name].configure(self.settings(name), self.now)
                self.poll(self.address(name))
            else:
                self.start(name)

    def link(self, name):
        status = self.routers[name[0]].status(self.now)
        return next(link for link in status.links if link.link == f"{name[0]}>{name[1]}")

    def drops(self):
        return {
            k: n
            for k in self.routers["a"].drops
            if (n := sum(r.drops[k] for r in self.routers.values()))
        }

    # Clients

    def client(self, node, port=0, account=None):
        account = self.account if account is None else account
        endpoint = Endpoint(self.address(node), port, Random(self.random.random()), self.timeout)
        endpoint.address = "127.0.0.1", next(self._ports)
        self.machines[endpoint.address], self.accounts[endpoint.address] = endpoint, account
        self.poll(endpoint.address)
        self.run(0)
        return endpoint

    def sink(self, node, port=5001, service=Service.TEST):
        endpoint = self.client(node, port)
        endpoint.accepted = []

        def accept(flow):
            flow.endpoint = endpoint
            endpoint.accepted.append(flow)

        endpoint.listen(service, accept)
        return endpoint

    def source(self, ends, port=5001, service=Service.TEST, **words):
        endpoint = self.client(ends[0])
        flow = endpoint.open(ends[1], port, service, Preferences().changed(words, str), self.now)
        flow.endpoint = endpoint
        self.wake(flow)
        return flow

    def wake(self, flow):
        flow.endpoint.wake(flow)
        self.poll(flow.endpoint.address)

    def close(self, flow):
        flow.close(self.now)
        self.wake(flow)

    def vanish(self, endpoint):
        del self.machines[endpoint.address]

    def pause(self, endpoint, seconds):
        self.vanish(endpoint)
        self.run(seconds)
        self.machines[endpoint.address] = endpoint
        self.poll(endpoint.address)

    # Time

    def rates(self, flows, seconds):
        """What the sources send over the next while, in packets a second."""
        before = [flow.source.packets for flow in flows]
        self.run(seconds)
        return [(f.source.packets - b) / seconds for f, b in zip(flows, before, strict=True)]

    def poll(self, address):
        if (machine := self.machines.get(address)) is None:
            return
        for peer, batch in machine.poll(self.now):
            self._transmit(address, peer, batch)
        if machine.deadline < self._alarms.get(machine, math.inf):
            self._alarms[machine] = machine.deadline
            due = max(machine.deadline, self.now) + self.lateness()
            self.at(due, self._ring, address, machine, machine.deadline)

    def _ring(self, address, machine, alarm):
        if self._alarms.get(machine) == alarm:
            del self._alarms[machine]
            if self.machines.get(address) is machine:
                self.poll(address)

    def _transmit(self, sender, peer, batch):
        self.tap(sender, peer, batch)
        if max(sender[1], peer[1]) >= 40000:
            self.at(self.now, self.deliver, sender, peer, batch)
            return
        ends = chr(sender[1] - 7000) + chr(peer[1] - 7000)
        if ends in self.cut or ends[::-1] in self.cut or ">".join(ends) in self.cut:
            return
        if peer[2:]:  # a bond's line N has the hosts 127.0.N.x, or the device wanN
            near = peer[2]
            place = max(peer[0].split(".")[2], near[-1] if isinstance(near, str) else near[0][6])
            far = f"wan{place}" if peer[0].endswith(".9") else peer[:2]
            host = f"127.0.{place}.9" if isinstance(near, str) else near[0]
            sender, ends = (host, sender[1], far), ends + place
        elif peer[0] == self.hosts.get(ends[1], "127.0.0.1"):
            sender = self.hosts.get(ends[0], "127.0.0.1"), sender[1]
        else:
            return
        if ends in self.cut:
            return
        peer = self.address(ends[1])
        if self.access and ends not in self.local:
            place = ends[2:]  # "a*1" is the uplink of a's first provider, if it has several
            up, down = (
                self.access.get(name + place) or self.access.get(name)
                for name in (ends[0] + "*", "*" + ends[1])
            )
            stages = [*filter(None, (up, self.lines.get(ends), down))]
            for part, size in datagrams(batch):
                self._cross(stages, sender, peer, part, size)
            return
        if line := self.lines.get(ends):
            arrivals = [(line(self.now, None, size), part) for part, size in datagrams(batch)]
            for time, part in gathered(arrivals):
                self.at(time, self.deliver, sender, peer, part)
            return
        draw, kept = self.random.random, []
        if not (self.loss or self.control_loss or self.duplication or self.jitter):
            self.at(self.now + self.delay, self.deliver, sender, peer, batch)
            return
        if isinstance(batch, Sealed):
            for part, _ in datagrams(batch):
                for _ in range((draw() >= self.loss) * (1 + (draw() < self.duplication))):
                    due = self.now + self.delay + self.jitter * draw()
                    self.at(due, self.deliver, sender, peer, part)
            return
        for packet in packets(batch):
            if draw() >= self.loss + self.control_loss * (kind_of(packet) not in DATA_KINDS):
                kept += [packet] * (1 + (draw() < self.duplication))
        for part in [[packet] for packet in kept] if self.jitter else [kept]:
            self.at(
                self.now + self.delay + self.jitter * draw(), self.deliver, sender, peer, join(part)
            )

    def _cross(self, stages, sender, peer, part, size):
        """Take a datagram through several lines in turn."""
        if (time := stages[0](self.now, None, size) if stages else self.now) is None:
            return
        if len(stages) > 1:
            self.at(time, self._cross, stages[1:], sender, peer, part, size)
        elif unread := self._unread.get(key := (sender, peer, time // 0.001)):
            unread.append((time, part))
        else:
            self._unread[key] = [(time, part)]
            self.at((key[2] + 1) * 0.001, self._read_batch, key)

    def _read_batch(self, key):
        for time, batch in gathered(self._unread.pop(key)):
            self.deliver(*key[:2], batch, max(self.now - time, 0))

    def deliver(self, sender, peer, batch, waited=0.0):
        if batch and (machine := self.machines.get(peer)):
            machine.receive(batch, sender, self.now, lambda: waited)
            self.poll(peer)
