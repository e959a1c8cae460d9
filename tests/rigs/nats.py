"""A hub and hosts behind real NATs, in network namespaces round a made-up Internet."""

import json

from tests.rigs.hosts import wait_for

HUB, TCP_PORT = "198.18.0.2", 443


class Nats:
    """Node h is the hub, 10.201.0.1. Each of the others has a router, and the next address."""

    def __init__(self, hosts, spaces, nodes="ab", flags=""):
        self.hosts, self.core, self.routers, self.nodes = hosts, spaces.add(), {}, {}
        self.sites = {node: spaces.add(f"10.201.0.{n}") for n, node in enumerate("h" + nodes, 1)}
        for number, (node, site) in enumerate(self.sites.items()):
            router = self.routers[node] = spaces.add() if number else site
            spaces.wire(
                self.core, f"198.18.{number}.1", router, f"198.18.{number}.2", f"wan-{node}"
            )
            router.run(f"ip route add default via 198.18.{number}.1")
            if number:
                spaces.wire(router, "192.168.1.1", site, "192.168.1.2", "lan")
                site.run("ip route add default via 192.168.1.1")
                router.run(
                    "echo 1 > /proc/sys/net/ipv4/ip_forward; nft add table ip nat;"
                    " nft add chain ip nat out '{ type nat hook postrouting priority 100; }';"
                    f" nft add rule ip nat out oifname wan-{node} masquerade {flags}"
                )
        self.core.run(
            "echo 1 > /proc/sys/net/ipv4/ip_forward; nft add table ip filter;"
            " nft add chain ip filter pass '{ type filter hook forward priority 0; }'"
        )
        hosts.start("ofc", "init", f"h={HUB}", *nodes, "--ip", "10.201.0.0/24").finish()
        text = hosts.file.read_text().replace("[nodes.h]", f"[nodes.h]\ntcp_port = {TCP_PORT}")
        hosts.file.write_text(text)

    def start(self):
        for node, site in self.sites.items():
            self.nodes[node] = self.hosts.up(node, within=site.within)
        for program in self.nodes.values():
            program.says("is running")
        return self

    def drop(self, rule):
        self.core.run(f"nft add rule ip filter pass {rule} drop")

    def allow_all(self):
        self.core.run("nft flush chain ip filter pass")

    def narrow(self, node, rate):
        """Its line to the Internet, both ways."""
        for site in self.core, self.routers[node]:
            site.run(f"tc qdisc add dev wan-{node} root tbf rate {rate} burst 8kb latency 300ms")

    def bytes_at(self, node):
        """That have crossed its line, both ways."""
        [device] = json.loads(self.core.run(f"ip -j -s link show wan-{node}"))
        return sum(device["stats64"][way]["bytes"] for way in ("rx", "tx"))

    def ofc(self, node, *words):
        return self.hosts.start("ofc", *words, within=self.sites[node].within)

    def status(self, node):
        return json.loads(self.ofc(node, "status", "--json").finish().out)

    def await_reach(self, ends, reached, seconds=30):
        def is_so():
            rows = {row["node"]: row["reached"] for row in self.status(ends[0])["reach"]}
            return rows.get(ends[1], "link") == reached

        wait_for(is_so, seconds)
