"""A network that uses everything, under kills and outages. It needs root.

python -m benchmarks.soak [SECONDS]

It fails if a byte or a request is lost or doubled, if a program prints a traceback, if the programs
of h or b grow, or if some part of the product never came into use.
"""

import json
import os
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from random import Random
from statistics import median
from types import SimpleNamespace

from benchmarks.rig import megabytes
from benchmarks.soak import talk
from benchmarks.soak.network import ECHO_PORT, NODES, TUNNEL_PORT, WEB, Network
from ofc.cli.tables import print_table
from protocol.io.priority import NICE
from tests.rigs.folders import Folders
from tests.rigs.namespaces import Namespaces

ROUND = 120  # seconds
PATIENT = "--timeout", "none", "-q"
GROWTH = 1.05
SPARE_DESCRIPTORS = 2  # for a connection or a socket that comes and goes
USES = {
    "a priced access line": lambda status: any(each["price"] for each in status["access"]),
    "repair": lambda status: any(link["repair_pps"] for link in status["links"]),
    "several paths": lambda status: any(
        sum(path["rate_pps"] > 10 for path in flow["paths"]) > 1 for flow in status["flows"]
    ),
    "a direct link": lambda status: any(e["reached"] == "direct" for e in status["reach"]),
    "a link over TCP": lambda status: any("TCP" in each["reached"] for each in status["reach"]),
}


class Soak:
    def __init__(self, net):
        self.net, self.random, self.tally, self.transfers = net, Random(0), Counter(), {}
        self.servers = {
            n: self.talk(n, "serve", ECHO_PORT).says("ready") for n in ("h", "b", "web")
        }
        ways = {
            "through a tunnel over TCP": ("t", "127.0.0.1", TUNNEL_PORT),
            "on several paths": ("a", net.ip("h"), ECHO_PORT),
            "on a direct link": ("a", net.ip("b"), ECHO_PORT),
            "through the exit": ("b", WEB, ECHO_PORT),
        }
        self.talkers = {"junk": self.talk("g", "junk", net.sites["h"].address, 7500)}
        for way, (node, *address) in ways.items():
            for kind in "stream", "requests" if node == "t" else "datagrams":
                self.talkers[f"{kind} {way}"] = self.talk(node, kind, *address)
        self.watched = {f"{node}: ofc up": net.ups[node] for node in "hb"}
        self.watched |= {f"{n}: ofcd": SimpleNamespace(pid=net.ups[n].child) for n in "hb"}
        self.usage = {name: [] for name in self.watched}

    def talk(self, node, *words):
        return self.net.start(node, sys.executable, talk.__file__, *words)

    def schedule(self):
        """What happens in one round, by its second."""
        net, events = self.net, []
        for at in range(0, ROUND, 6):
            events += [(at, self.start_transfer), (at + 3, self.look)]
        events += [(at, self.kill) for at in range(10, ROUND, 20)]
        events += [(at, self.reload) for at in (2, 62)]
        events += [(5, self.join), (55, self.remove), (15, net.block_udp, True)]
        events += [(75, net.block_udp, False), (43, self.fill)]
        node, frozen = self.random.choice(NODES), self.random.choice("hb")
        events += [
            (80, net.cut, node, True),
            (80 + self.random.choice([2, 10, 20]), net.cut, node, False),
        ]
        events += [(104, net.signal_daemon, frozen, signal.SIGSTOP)]
        events += [(108, net.signal_daemon, frozen, signal.SIGCONT)]
        self.tally["outages of 2 to 20 s"] += 1
        self.tally["daemons frozen for 4 s"] += 1
        return sorted(events, key=lambda event: event[0])

    def run(self, seconds):
        began = time.monotonic()
        for start in range(0, seconds, ROUND):
            for at, action, *arguments in self.schedule():
                time.sleep(max(began + start + at - time.monotonic(), 0))
                action(*arguments)
                self.check_transfers()
            sizes = ", ".join(f"{usage[-1][0]:.1f}" for usage in self.usage.values())
            print(f"{start + ROUND} s: {sizes} MB", file=sys.stderr, flush=True)
        for source in self.transfers:
            source.wait(talk.PATIENCE)
        self.check_transfers()
        return {name: self.hear(talker) for name, talker in self.talkers.items()}

    def hear(self, talker):
        talker.terminate()
        return json.loads(talker.finish(seconds=talk.PATIENCE).out)

    def start_transfer(self, ends=None, size=None):
        self.tally["transfers"] += 1
        (one, other), port = ends or self.random.sample(NODES, 2), self.tally["transfers"]
        original, copy = (self.net.hosts.folder / f"{port}.{end}" for end in ("in", "out"))
        original.write_bytes(self.random.randbytes(size or int(10 ** self.random.uniform(4, 6.3))))
        self.net.ofc(other, "sink", port, "--output", copy, *PATIENT)
        source = self.net.ofc(one, "source", f"{other}:{port}", "--input", original, *PATIENT)
        self.transfers[source] = original, copy

    def fill(self):
        """Enough to fill the hub's uplink, and the thin line from a."""
        for ends in "hb", "hx", "ah":
            self.start_transfer(ends, 3_000_000)

    def check_transfers(self):
        for source in [source for source in self.transfers if source.poll() is not None]:
            original, copy = self.transfers.pop(source)
            if source.returncode == 0 or copy.exists():
                assert original.read_bytes() == copy.read_bytes(), copy
                copy.unlink()
            failure = source.returncode and source.err.splitlines()[-1]
            self.tally[failure or "transfers confirmed and intact"] += 1
            original.unlink()

    def look(self):
        for status in filter(None, map(self.net.status, "ha")):
            self.tally.update(f"looks that saw {use}" for use, sees in USES.items() if sees(status))
        for name, program in self.watched.items():
            files = len(os.listdir(f"/proc/{program.pid}/fd"))
            self.usage[name].append((megabytes(program), files))

    def kill(self):
        """The tunnel's connection ends with `ofc up`, so at t only the daemon is killed."""
        node = self.random.choice("axt")
        if node != "t" and self.random.random() < 0.3:
            self.net.restart(node)
            self.tally["whole nodes killed"] += 1
        else:
            self.net.signal_daemon(node, signal.SIGKILL)
            self.tally["daemons killed"] += 1

    def reload(self):
        """The admin's node is first given a bad file."""
        net, number = self.net, self.tally["reloads"]
        net.edit(f"weight = {number + 1}\n", "weight = -1\n")
        net.ofc("h", "reload").finish(2)
        net.edit("weight = -1\n", f"weight = {number + 2}\n")
        net.ofc("h", "reload").finish()
        self.tally["reloads"] += 1

    def join(self):
        self.tally["joins"] += 1
        self.net.join("g", f"guest{self.tally['joins']}")
        self.net.start("g", "ping", "-c", 3, "-w", 30, self.net.ip("h")).finish()
        self.net.start("g", "ping", "-w", 40, self.net.ip("b"))

    def remove(self):
        self.net.ofc("h", "remove", f"guest{self.tally['joins']}").finish()
        self.net.start("g", "ping", "-c", 1, "-w", 1, self.net.ip("h")).finish(1)
        self.net.ups["g"].terminate(), self.net.ups["g"].finish()
        shutil.rmtree(self.net.hosts.home("g"))
        self.tally["removals"] += 1


def faults(soak, heard):
    """Prints the figures, and yields what is wrong with them."""
    tally, requests = soak.tally, heard["requests through a tunnel over TCP"]
    served = Counter(int(line.split()[1]) for line in soak.servers["b"].out.splitlines()[1:])
    answered = requests.pop("answered")
    requests |= {"answered": len(answered), "doubled": served.total() - len(served)}
    print_table(("event", "count"), sorted(tally.items()))
    print_table(("traffic", ""), heard.items())
    if tally["transfers confirmed and intact"] < tally["transfers"]:
        yield "a transfer failed"
    if not served.keys() >= {*answered}:
        yield "a request was answered, and never served"
    yield from (f"{name} are doubled" for name, counts in heard.items() if counts.get("doubled"))
    yield from (f"it never used {use}" for use in USES if not tally[f"looks that saw {use}"])
    logs = [each.err for each in soak.net.hosts.programs]
    yield from (log for log in logs if "Traceback" in log)
    if any("ofc: dropping what" in log for log in logs):
        yield "a gateway took a packet for forged"
    rows = []
    for name, usage in soak.usage.items():
        fifth = len(usage) // 5
        early, late = (
            [*map(median, zip(*part, strict=True))]
            for part in (usage[fifth : 2 * fifth], usage[-fifth:])
        )
        rows.append(
            (name, *(f"{size:.1f} MB, {files:g} descriptors" for size, files in (early, late)))
        )
        if late[0] > GROWTH * early[0] or late[1] > early[1] + SPARE_DESCRIPTORS:
            yield f"{name} has grown"
    print_table(("program", "the second fifth", "the last fifth"), rows)


def main(seconds=1800):
    os.nice(NICE)  # as the daemons do, or they would starve the commands that are to disturb them
    folder = Path(tempfile.mkdtemp(prefix="ofc-"))
    print(f"The logs are in {folder}, and stay there if it fails.", file=sys.stderr)
    with Namespaces() as spaces, Folders(folder) as hosts:
        soak = Soak(Network(hosts, spaces))
        if found := [*faults(soak, soak.run(int(seconds)))]:
            sys.exit("\n".join(found))
    with suppress(OSError):  # a daemon may still be writing its last words
        shutil.rmtree(folder)


if __name__ == "__main__":
    main(*sys.argv[1:])
