"""The soak's hosts. Every one has a narrow line to a made-up Internet, and no file has a rate.

    h  the hub and admin, with a TCP port      a  behind NAT on a lossy line, linked to h and x
    x  an exit, beyond which is the web        b  behind NAT, and reaches the web through x
    g  a host that joins and is removed        t  behind NAT, where UDP is blocked by turns

The line from a to h is thin, so a's traffic to h also takes the way through x.
"""

import json
import os
import signal
from collections import deque

from tests.rigs.fakenet import tunnel_text
from tests.rigs.lines import FakeLine

NODES, NATTED = "hxabt", "abtg"
WEB, ECHO_PORT, TUNNEL_PORT = "198.51.100.2", 7, 2000
FORWARD = "sysctl -qw net.ipv4.ip_forward=1"
NAT = (
    f"{FORWARD}; nft add table ip nat;"
    " nft add chain ip nat out '{ type nat hook postrouting priority 100; }';"
    " nft add rule ip nat out oifname wan masquerade; nft add table ip filter;"
    " nft add chain ip filter pass '{ type filter hook forward priority 0; }'"
)
LOSS = {"a": 0.015}


def lines():
    rates = {"h": "4Mbit", "x": "8Mbit"}
    found = {ends: FakeLine("1Mbit", 0.002, 50_000) for ends in ("ah", "ha")}
    for node in NODES + "g":
        for name in f"{node}*", f"*{node}":
            rate, loss = rates.get(node, "4Mbit"), LOSS.get(node, 0)
            found[name] = FakeLine(rate, 0.005, 150_000, loss=loss, seed=len(found))
    for line in found.values():
        line.record = deque(maxlen=0)  # which would otherwise grow by gigabytes
    return found


class Network:
    def __init__(self, hosts, spaces):
        self.hosts, self.ups = hosts, {}
        self.routers, self._lines = spaces.internet(NODES + "g", lines())
        self.sites = self.routers | {node: spaces.add() for node in NATTED}
        for node in NATTED:
            spaces.wire(self.routers[node], "192.168.1.1", self.sites[node], "192.168.1.2", "lan")
            self.sites[node].run("ip route add default via 192.168.1.1")
            self.routers[node].run(NAT)
        provider, self.sites["web"] = spaces.add(), spaces.add()
        provider.run(FORWARD)
        for site, subnet in (self.sites["x"], "203.0.113"), (self.sites["web"], "198.51.100"):
            spaces.wire(provider, f"{subnet}.1", site, f"{subnet}.2", f"to{subnet[:3]}")
            site.run(f"ip route add default via {subnet}.1")
        self._found()

    def _found(self):
        self.ofc("h", "init", f"h={self.sites['h'].address}", "--ip", "10.201.0.0/24").finish()
        self.edit("[nodes.h]", "[nodes.h]\ntcp_port = 443")
        self.up("h")
        self.join("x", "x", "--address", self.sites["x"].address)
        for node in "abt":
            self.join(node, node)
        self.edit("[nodes.x]", "[nodes.x]\nexit = true")
        self.edit("[nodes.b]", '[nodes.b]\nvia = "x"')
        tunnel = tunnel_text("kept", TUNNEL_PORT, ECHO_PORT, "tb", weight=1)
        self.edit("", f'\n[[links]]\nbetween = ["a", "x"]\n{tunnel}')
        self.ofc("h", "reload").finish()
        self.ups["t"].says("tunnel kept is up")

    def ip(self, node):
        return f"10.201.0.{NODES.index(node) + 1}"

    def start(self, node, *words):
        return self.hosts.start(*words, within=self.sites[node].within, cwd=self.hosts.home(node))

    def ofc(self, node, *words):
        return self.start(node, "ofc", *words)

    def up(self, node):
        self.ups[node] = self.ofc(node, "up").says("is running")

    def join(self, node, name, *flags):
        self.ofc(node, "join", self.ofc("h", "invite", name, *flags).finish().out.strip()).finish()
        self.up(node)

    def edit(self, old, new):
        """At the admin's. With no `old`, add at the end."""
        text = self.hosts.text("h")
        assert old in text
        self.hosts.write_text("h", text.replace(old, new) if old else text + new)

    def status(self, node):
        """None if its daemon is down."""
        top = self.ofc(node, "top", "--json")
        return None if top.wait() else json.loads(top.out)

    # Faults

    def signal_daemon(self, node, number):
        os.kill(self.ups[node].child, number)

    def restart(self, node):
        """Kill both of its programs."""
        daemon = self.ups[node].child
        self.ups[node].kill(), os.kill(daemon, signal.SIGKILL)
        self.ups[node].wait(), self.up(node)

    def cut(self, node, is_cut):
        self._lines.change(f"{node}*", f"*{node}", loss=1.0 if is_cut else LOSS.get(node, 0))

    def block_udp(self, is_blocked):
        rule = "add rule ip filter pass meta l4proto udp drop"
        self.routers["t"].run(f"nft {rule if is_blocked else 'flush chain ip filter pass'}")
