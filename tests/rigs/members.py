"""Nodes on the virtual clock that each have their own file, and take the admin's editions."""

from functools import cache
from pathlib import Path

from ofcd.routing.tables import Settings
from protocol.io.config import read_config
from protocol.membership.admin import Admin
from protocol.membership.edition import Edition
from protocol.network.keys import public_key_of, spell_key
from protocol.wire.membership import Standing
from tests.rigs.fakenet import Net, network_text, private_key

ADMIN = Admin(private_key("admin"))
ADMIN_KEY = f'admin_key = "{spell_key(ADMIN.lineage.key)}"'
RELOAD_TIME = 0.3  # seconds in which a daemon checks a file, writes it and reloads


@cache
def config_of(text):
    return read_config(Path("network.toml"), text=text)


def absent_nodes(count, hubs):
    """So many more nodes, none of which runs. The first few are hubs for the others."""
    parents = [*hubs, *(f"n{n % len(hubs)}" for n in range(len(hubs), count))]
    return "".join(
        f"[nodes.n{n}]\nid = {n + 1}\n"
        f'public_key = "{spell_key(public_key_of(private_key(f"n{n}")))}"\n'
        + f'address = "127.0.9.{n + 1}:9000"\n' * (n < len(hubs))
        + f'[[links]]\nbetween = ["n{n}", "{parents[n]}"]\n'
        for n in range(count)
    )


class Members(Net):
    """Every node starts with the first edition. Those that are `stuck` take no other."""

    def __init__(self, links, capacity="400pps", top="", admin="a", **more):
        more.setdefault("keyed", "".join(links))
        seed, top = more.pop("seed", 0), f"{ADMIN_KEY}\n{top}"
        self.text = network_text(links, capacity, top, **more)
        self.admin, self.stuck = admin, set()
        self.first = Edition.sign(ADMIN, self.text)
        self.disks = {}  # the edition in force at each node
        super().__init__(links, capacity, top, seed=seed, **more)

    def settings(self, node):
        config = config_of(self.disks.setdefault(node, self.first).text)
        return Settings(config.network, config.traffic, None, private_key(node))

    def gossip(self, node):
        return self.routers[node].membership.gossip

    def start(self, node):
        if node[1:]:  # one of the `absent_nodes`
            return
        super().start(node)
        router = self.routers[node]
        self.gossip(node).hold(self.disks[node])
        self.gossip(node).on_edition = lambda: self.at(self.now + RELOAD_TIME, self._take, router)
        self._tell(node)

    def _tell(self, node):
        self.gossip(node).own = Standing(
            in_force=self.disks[node].stamp, is_admin=node == self.admin
        )

    def _take(self, router):
        node, edition = router.membership.name, router.membership.gossip.held
        runs = self.routers[node] is router and self.address(node) in self.machines
        if runs and node not in self.stuck and node in config_of(edition.text).network.nodes:
            self.disks[node] = edition
            router.configure(self.settings(node), self.now)
            self._tell(node)
            self.poll(self.address(node))

    def sign(self, text, node=None, parents=(), admin=ADMIN):
        node = node or self.admin
        edition = Edition.sign(admin, text, parents or [self.disks[node]])
        self.gossip(node).hold(edition)
        self.gossip(node).on_edition()
        return edition

    def having(self, edition):
        return {node for node, own in self.disks.items() if own == edition}

    def time_to_reach(self, edition, nodes, limit=60):
        began = self.now
        self.run_until(lambda: self.having(edition) >= {*nodes}, limit)
        return self.now - began

    def roll(self, node=None):
        membership = self.routers[node or self.admin].membership
        membership.roll_call(self.now, True)
        self.run(1)
        return {row.name: row for row in membership.roll_call(self.now, False).nodes}
