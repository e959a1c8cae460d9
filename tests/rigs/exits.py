"""A home and its exit, in network namespaces round a made-up Internet.

pc --- home ==(dsl, lte)== core --- server --- printer
                            |
                           web, which is also the name server
"""

import json
import re
import shutil
import sys
from pathlib import Path

from tests.rigs.hosts import wait_for

SERVER, WEB, WEB6 = "198.51.100.2", "203.0.113.2", "2001:db8:3::2"
SERVER6, HOME, PRINTER = "2001:db8:2::2", "198.18.0.2", "192.0.2.2"
# It tells each caller that caller's address, and then echoes.
MIRROR = """
import contextlib, socket, socketserver
class Server(socketserver.ThreadingTCPServer):
    address_family, allow_reuse_address = socket.AF_INET6, True
class Mirror(socketserver.StreamRequestHandler):
    def handle(self):
        self.wfile.write(self.client_address[0].removeprefix("::ffff:").encode() + b"\\n")
        with contextlib.suppress(OSError):
            self.wfile.writelines(self.rfile)
server = Server(("::", 80), Mirror)
print("ready", flush=True), server.serve_forever()
"""
ASK = """
import socket, sys
try:
    source = (sys.argv[2], 0) if sys.argv[2:] else None
    print(socket.create_connection((sys.argv[1], 80), 1.5, source).recv(99).decode())
except OSError as error:
    print("silence" if isinstance(error, TimeoutError) else "refused")
"""
# Every name has the address in a file. With a third word, it asks that server instead.
NAME_SERVER = """
import socket, sys, threading
sock = socket.socket(type=socket.SOCK_DGRAM)
sock.bind((sys.argv[1], 53)), print("ready", flush=True)
def answer(query, caller):
    if sys.argv[3:]:
        own = socket.socket(type=socket.SOCK_DGRAM)
        own.sendto(query, (sys.argv[3], 53))
        return sock.sendto(own.recv(512), caller)
    print(query[12:-4], caller[0], flush=True)
    record = bytes.fromhex("c00c00010001000000000004") + socket.inet_aton(open(sys.argv[2]).read())
    is_four = query[-3] == 1
    head = query[:2] + bytes([0x81, 0x80, 0, 1, 0, is_four, 0, 0, 0, 0])
    sock.sendto(head + query[12:] + record * is_four, caller)
while True:
    threading.Thread(target=answer, args=sock.recvfrom(512)).start()
"""
FORWARD = "sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1"
STATE = """
nft --stateless list ruleset; iptables-legacy-save | grep -v '^#' | sed 's/\\[.*//'
for v in -4 -6; do ip $v rule; ip $v route show table all | grep -v fe80; done
sysctl net.ipv4 net.ipv6.conf
"""


class Exits:
    def __init__(self, hosts, spaces, lines=()):
        """`lines` may give a device a `FakeLine` each way, the one towards the home first."""
        self.hosts, self._spaces, self.nodes = hosts, spaces, {}
        self._lines, self.running = lines, {}
        names = "core", "home", "pc", "server", "printer", "web"
        vars(self).update({name: spaces.add() for name in names})
        for name in names:
            getattr(self, name).run(
                "sysctl -qw net.ipv4.ip_forward=0 net.ipv6.conf.default.accept_dad=0"
            )
        self.core.run(FORWARD)
        self.join(self.core, self.home, "dsl", "198.18.0", "2001:db8:0")
        self.join(self.core, self.home, "lte", "198.18.1", "2001:db8:1", metric=200)
        self.join(self.core, self.server, "wan", "198.51.100", "2001:db8:2")
        self.join(self.core, self.web, "web", "203.0.113", "2001:db8:3")
        self.join(self.home, self.pc, "lan", "192.168.7", "fd07:0:0")
        self.join(self.server, self.printer, "lan", "192.0.2", "2001:db8:5")
        self.mirror(self.web)

    def join(self, router, host, device, four, six, metric=100):
        ends = router, f"{four}.1", host, f"{four}.2", device
        if device in self._lines:
            self.running[device] = self._spaces.slow_wire(*ends, *self._lines[device])
        else:
            self._spaces.wire(*ends)
        router.run(f"ip address add {six}::1/64 dev {device}")
        host.run(
            f"ip address add {six}::2/64 dev {device};"
            f" for to in {four}.1 {six}::1; do ip route add default via $to metric {metric}; done"
        )

    def python(self, site, *words, **options):
        return self.hosts.start(sys.executable, "-S", "-c", *words, within=site.within, **options)

    def mirror(self, site):
        self.python(site, MIRROR).says("ready")

    def ask(self, site, *addresses):
        """As whom the first address sees a caller, which may send from the second."""
        return self.python(site, ASK, *addresses).finish().out.strip()

    def name_server(self, is_local=False):
        """For the home. Returns the server, and the file with the address that it gives."""
        (file := self.hosts.folder / "address").write_text(SERVER)
        server = self.python(self.web, NAME_SERVER, WEB, file).says("ready")
        if is_local:
            self.python(self.home, NAME_SERVER, "127.0.0.53", file, WEB).says("ready")
        for site in self.home, self.server:
            (folder := Path("/etc/netns", site.within[-1])).mkdir(parents=True)
            self._spaces.callback(shutil.rmtree, folder)
            used = "127.0.0.53" if is_local and site is self.home else WEB
            (folder / "resolv.conf").write_text(f"nameserver {used}\noptions timeout:1\n")
        return server, file

    def write(self, hub=SERVER, six=True, server="", link=""):
        flags = "--ip", "10.201.0.0/24", *["--ip", "fd88::/64"] * six
        self.hosts.start("ofc", "init", f"server={hub}", "home", *flags).finish()
        subnets = json.dumps(["192.168.7.0/24", *["fd07::/64"] * six])
        self.edit("[nodes.server]", f"[nodes.server]\nexit = true\n{server}")
        self.edit("[nodes.home]", f'[nodes.home]\nvia = "server"\nsubnets = {subnets}')
        self.hosts.file.write_text(self.hosts.file.read_text() + link)
        return self

    def edit(self, old, new):
        self.hosts.file.write_text(self.hosts.file.read_text().replace(old, new))

    def up(self, *nodes):
        for node in nodes:
            self.nodes[node] = self.hosts.up(node, within=getattr(self, node).within)
        for node in nodes:
            self.nodes[node].says("is running")
        return self

    def start(self):
        return self.up("server", "home").works()

    def works(self, server=SERVER):
        wait_for(lambda: self.ask(self.home, WEB) == server)
        return self

    def stop(self, *nodes):
        for node in nodes:
            self.nodes[node].terminate()
            self.nodes[node].finish()

    def ofc(self, node, *words):
        return self.hosts.start("ofc", *words, within=getattr(self, node).within)

    def states(self):
        return [site.run(STATE).splitlines() for site in (self.home, self.server)]

    def watch(self):
        """Returns what counts the packets that the home sends, but for its daemon's."""
        self.core.run(
            "nft 'add table inet t; add chain inet t c { type filter hook forward priority 0; };"
            " add rule inet t c iifname { dsl, lte } th dport != 7500 counter'"
        )
        return lambda: int(re.search(r"packets (\d+)", self.core.run("nft list table inet t"))[1])
