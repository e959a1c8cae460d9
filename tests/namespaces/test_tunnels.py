"""Tunnels under real ssh and rsync, and beside other local users."""

import os
import sys

import pytest

from tests.rigs.fakenet import tunnel_text
from tests.rigs.hosts import BIN, wait_for
from tests.rigs.ssh import start_sshd

pytestmark = pytest.mark.root


def test_ssh_and_a_resumed_rsync_over_stdio(hosts, spaces):
    site = spaces.add()
    here, ssh = {"within": site.within}, start_sshd(hosts, site)
    hosts.write("ab", "8Mbit")
    hosts.daemon("a", **here), hosts.daemon("b", **here)
    sink = hosts.ofc("b", "sink", 22, "--connect", "tcp://:22", "--json", **here)
    ssh += f" -o ProxyCommand='{BIN}/ofc source %h:22 --stdio --daemon {hosts.address('a')}'"
    assert site.run(f"echo shout | {ssh} b tr a-z A-Z 2>&1") == "SHOUT\n"

    (original := hosts.folder / "original").write_bytes(os.urandom(5_000_000))
    rsync = "rsync", "--partial", "--stats", "-e", ssh, original, f"b:{hosts.folder}/copy"
    cut_short = hosts.start(*rsync, **here)
    wait_for(lambda: any(row["packets"] > 5000 for row in sink.events("interval")))
    cut_short.terminate()
    wait_for((copy := hosts.folder / "copy").exists)
    assert copy.stat().st_size < 5_000_000
    report = hosts.start(*rsync, **here).finish().out
    assert copy.read_bytes() == original.read_bytes() and "Matched data: 0 bytes" not in report


SQUATTER = """
import os, socket, sys
from protocol.wire.messages import SERVICE_PORT, Message, Topic
from protocol.wire.packet import Kind
os.setuid(int(sys.argv[2]))
sock = socket.socket(type=socket.SOCK_DGRAM)
sock.connect((b"127.0.0.1", int(sys.argv[1])))
sock.send(Message(Topic.ATTACH, 1, SERVICE_PORT).build(Kind.REQUEST))
print(Message.read(bytearray(sock.recv(500))).port)
"""


def test_another_user_cannot_take_the_tunnels_port(hosts, spaces):
    here = {"within": spaces.add().within}
    hosts.write(end=tunnel_text())
    os.chown(hosts.file, 1001, 0)
    hosts.daemon("a", **here).says("listening")
    for account, port in (1000, 0), (1001, 65535):  # the second owns the file
        words = sys.executable, "-c", SQUATTER, hosts.ports["a"], account
        assert hosts.start(*words, **here).finish().out == f"{port}\n"
