"""Real `ofcd` and `ofc` processes on loopback, for tests and benchmarks."""

import itertools
import json
import os
import signal
import socket
import socketserver
import subprocess
import sys
import threading
import time
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from ofc.lab.processes import is_free
from protocol.network.keys import spell_key
from tests.rigs.fakenet import network_text, private_key

BIN = Path(sys.executable).parent
# Each worker has its own ports, below the lab's and the kernel's, so none is taken before its use.
_worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
_own = range(10_000 + _worker, 20_000, int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1)))
_ports = itertools.islice(itertools.cycle(_own), os.getpid() * 997 % len(_own), None)


def wait_for(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return result


def freeze(pid):
    """Stop a process. Its other threads run on until one of them has taken the signal."""
    os.kill(pid, signal.SIGSTOP)
    threads = Path(f"/proc/{pid}/task")
    wait_for(lambda: all("State:\tT" in each.read_text() for each in threads.glob("*/status")))


def free_port():
    return next(p for p in _ports if is_free(p) and is_free(p, socket.SOCK_STREAM))


def fetch(port, path="/metrics"):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{port}{path}", timeout=10) as response:
        return response.read().decode()


def scrape(port):
    """Each sample's value, by its name and label values."""
    families = text_string_to_metric_families(fetch(port))
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


@contextmanager
def server(kind, handle):
    """A `socketserver` on a free loopback port, which it yields."""

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            with suppress(OSError):
                handle(self)

    class Server(kind):
        daemon_threads, max_packet_size, request_queue_size = True, 1 << 16, 64

    with Server(("127.0.0.1", 0), Handler) as running:
        threading.Thread(target=running.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield running.server_address[1]
        finally:
            running.shutdown()


def _read_proc(path):
    """Empty if its thread or process has ended."""
    with suppress(FileNotFoundError, ProcessLookupError):
        return path.read_text()
    return ""


class Program(subprocess.Popen):
    def __init__(self, words, stem, within=(), **options):
        """`within` is a command that runs another, such as `ip netns exec NAME`."""
        self._out, self._err = stem.with_suffix(".out"), stem.with_suffix(".err")
        own = BIN / words[0] if words[0] in ("ofc", "ofcd") else words[0]
        with self._out.open("wb") as out, self._err.open("wb") as err:
            defaults = {
                "stdin": subprocess.DEVNULL,
                "stdout": out,
                "stderr": err,
                "cwd": stem.parent,
            }
            super().__init__(list(map(str, [*within, own, *words[1:]])), **defaults | options)

    @property
    def out(self):
        return self._out.read_text(errors="replace")

    @property
    def err(self):
        return self._err.read_text(errors="replace")

    @property
    def child(self):
        """The daemon of an `ofc up`, which at an exit also runs nft now and then."""
        lists = map(_read_proc, Path(f"/proc/{self.pid}/task").glob("*/children"))
        children = "".join(lists).split()
        [child] = (n for n in children if "--supervised" in _read_proc(Path(f"/proc/{n}/cmdline")))
        return int(child)

    def events(self, kind):
        lines = [line for line in self.out.splitlines(keepends=True) if line.endswith("}\n")]
        return [row for row in map(json.loads, lines) if row["event"] == kind]

    def says(self, words):
        wait_for(lambda: words in self.out + self.err or self.poll() is not None)
        assert words in self.out + self.err, self.err
        return self

    def finish(self, code=0, seconds=60):
        assert self.wait(seconds) == code, self.err
        return self

    def fails(self, code, *words):
        """With one line that has these words, after any that say what it was waiting for."""
        *waits, line = self.finish(code).err.splitlines()
        assert all(": waiting" in wait for wait in waits), self.err
        assert all(word in line for word in words), self.err
        return self


class Hosts:
    def __init__(self, folder):
        self.folder, self.programs, self.daemons = Path(folder), [], {}
        self.ports = {node: free_port() for node in "abcde"}
        self.file = self.folder / "network.toml"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for program in self.programs:
            program.kill()
            program.wait()

    def start(self, *words, **options):
        self.programs.append(
            Program(words, self.folder / f"program{len(self.programs)}", **options)
        )
        return self.programs[-1]

    def write(self, *shape, **more):
        self.file.write_text(network_text(*shape, ports=self.ports, **more))
        self.write_keys(more.get("keyed", ""))

    def write_keys(self, nodes):
        for node in nodes:
            (key := self.folder / f"{node}.key").write_text(spell_key(private_key(node)))
            key.chmod(0o600)

    def daemon(self, node, *flags, **options):
        words = "ofcd", "--config", self.file, "--node", node, *flags
        self.daemons[node] = self.start(*words, **options)
        return self.daemons[node]

    def up(self, node, *flags, **options):
        return self.start("ofc", "up", "--node", node, *flags, **options)

    def network(self, links="ab", *shape, flags=(), **more):
        self.write(links, *shape, **more)
        for daemon in [self.daemon(node, *flags) for node in sorted(set("".join(links)) - {" "})]:
            daemon.says("listening")

    def address(self, node):
        return f"127.0.0.1:{self.ports[node]}"

    def ofc(self, node, *words, **options):
        return self.start("ofc", *words, "--daemon", self.address(node), **options)

    def tunnel(self, scheme, target, port=7, weight=1):
        """From a to c. Returns the port of its entry, and its sink."""
        entry = free_port()
        sink = self.ofc("c", "sink", port, "--connect", f"{scheme}://127.0.0.1:{target}")
        flags = "--listen", f"{scheme}://:{entry}", "-w", weight
        self.ofc("a", "source", f"c:{port}", *flags).says("carrying")
        return entry, sink

    def status(self, node):
        return json.loads(self.ofc(node, "status", "--json", "--timeout", 10).finish().out)
