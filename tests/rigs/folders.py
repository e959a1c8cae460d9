"""Real nodes on loopback that each have a folder of their own, as on hosts of their own."""

import json

from tests.rigs.hosts import Hosts, wait_for


class Folders(Hosts):
    def home(self, node):
        (home := self.folder / node).mkdir(exist_ok=True)
        return home

    def text(self, node):
        return (self.home(node) / "network.toml").read_text()

    def write_text(self, node, text):
        (self.home(node) / "network.toml").write_text(text)

    def at(self, node, *words, **options):
        return self.start("ofc", *words, cwd=self.home(node), **options)

    def run(self, node, alone=False):
        """`ofc up`, or the daemon `alone`."""
        words = ("ofcd", "--config", "network.toml", "--node", node) if alone else ("ofc", "up")
        self.daemons[node] = self.start(*words, cwd=self.home(node))
        return self.daemons[node].says("listening")

    def stop(self, node):
        self.daemons[node].terminate()
        self.daemons[node].finish()

    def invite(self, node, *flags, admin="a"):
        done = self.at(admin, "invite", node, "--address", self.address(node), *flags).finish()
        [token] = done.out.splitlines()
        return token

    def found(self, others=""):
        """The hub, a, which is the admin's node, and others that join it."""
        self.at("a", "init", f"a={self.address('a')}").finish()
        self.run("a")
        for node in others:
            self.at(node, "join", self.invite(node)).finish()
            self.run(node, alone=node == "c")
        return self.agree("a" + others)

    def agree(self, nodes, words=""):
        wait_for(lambda: len(texts := {*map(self.text, nodes)}) == 1 and words in texts.pop())
        return self

    def edit(self, node, old, new):
        """With no `old`, add at the end. Returns the reload, once it has ended well."""
        text = self.text(node)
        self.write_text(node, text.replace(old, new) if old else text + new)
        return self.at(node, "reload").finish()

    def roll(self, node="a"):
        rows = json.loads(self.at(node, "nodes", "--json").finish().out)["nodes"]
        return {row["name"]: row for row in rows}

    def shows(self, node, state, words="", at="a"):
        wait_for(lambda: (row := self.roll(at)[node])["state"] == state and words in row["note"])

    def links(self, node):
        return {link["link"] for link in self.status(node)["links"] if link["up"]}
