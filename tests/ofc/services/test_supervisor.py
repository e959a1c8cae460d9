"""`ofc up`, and the flags that do its work by hand."""

import os
import re
import shutil
import signal
import socket
import socketserver
import subprocess
import time
from pathlib import Path

import pytest
from pytest import approx

from tests.rigs.fakenet import tunnel_text
from tests.rigs.hosts import free_port, freeze, scrape, server, wait_for


@pytest.fixture
def echo():
    def answer(self):
        while data := self.request.recv(1 << 16):
            self.request.sendall(data)

    with server(socketserver.ThreadingTCPServer, answer) as port:
        yield port


def call(port):
    sock = socket.create_connection(("127.0.0.1", port), 15)
    assert is_echoed(sock)
    return sock


def is_echoed(sock):
    sock.sendall(b"hello")
    return sock.recv(5) == b"hello"


def start(hosts, *tunnels, **more):
    name = tunnels[0][len("[tunnels.")]
    hosts.write("ab", "4Mbit", keyed="ab", end="".join(tunnels), **more)
    return [node.says(f"tunnel {name} is up") for node in (hosts.up("a"), hosts.up("b"))]


def reload(hosts, running, *tunnels, **more):
    hosts.write("ab", "4Mbit", keyed="ab", end="".join(tunnels), **more)
    for node in running:
        node.send_signal(signal.SIGHUP)


def test_a_connection_outlives_both_daemons_and_a_bad_file(hosts, echo):
    nodes = start(hosts, tunnel_text("t", entry := free_port(), echo))
    with call(entry) as sock:
        hosts.file.write_text("nonsense")
        for node in nodes:
            node.send_signal(signal.SIGHUP)
            node.says("stays in force")
            os.kill(node.child, signal.SIGKILL)
            node.says("starting it again")
            assert is_echoed(sock)
    daemon = nodes[0].child
    nodes[0].terminate()
    nodes[0].finish(0)
    assert not Path(f"/proc/{daemon}").exists()


def test_tunnels_come_and_go_without_touching_the_others(hosts, echo):
    ports = [free_port() for _ in range(3)]
    kept, gone, new = (tunnel_text(n, p, echo) for n, p in zip("kgn", ports, strict=True))
    nodes = start(hosts, kept, gone)
    with call(ports[0]) as sock, call(ports[1]) as doomed:
        with socket.create_server(("127.0.0.1", ports[2])):
            reload(hosts, nodes, kept + "weight = 2\n", new)
            nodes[0].says("tunnel n cannot start: cannot listen")
        nodes[0].says("tunnel n is up")
        call(ports[2]).close()
        assert is_echoed(sock)
        with pytest.raises(ConnectionError):
            is_echoed(doomed)
    assert nodes[0].err.count("tunnel k") == 1 + nodes[0].err.count("tunnel k is down")


@pytest.mark.skipif(not shutil.which("socat"), reason="needs socat")
def test_a_new_weight_takes_effect_and_names_are_shown(hosts):
    def flood(self):
        while True:
            self.request.sendall(bytes(10_000))

    def ratio():
        rates = scrape(metrics)
        one, two = (rates.get(("ofcd_flow_rate_bytes_per_second", "b>a", n), 0) for n in "xy")
        return one / (two or 1)

    metrics, ports = free_port(), (free_port(), free_port())
    nodes = {"b": f'metrics = ":{metrics}"'}
    with server(socketserver.ThreadingTCPServer, flood) as target:
        x, y = (tunnel_text(n, p, target) for n, p in zip("xy", ports, strict=True))
        running = start(hosts, x, y, nodes=nodes)
        readers = [hosts.start("socat", "-u", f"TCP:127.0.0.1:{p}", "/dev/null") for p in ports]
        wait_for(lambda: ratio() == approx(1, rel=0.15))
        reload(hosts, running, x + "weight = 3\n", y, nodes=nodes)
        wait_for(lambda: ratio() == approx(3, rel=0.15))
        assert [reader.poll() for reader in readers] == [None, None]
        rows = {row["name"]: row for row in hosts.status("b")["flows"]}
        assert (rows["x"]["weight"], rows["x"]["source"], rows["x"]["limit"]) == (3, "b", "b>a")


@pytest.mark.slow
def test_a_far_end_that_is_away_fails_calls_promptly_and_one_that_is_back_serves_them(hosts, echo):
    a, b = start(hosts, tunnel_text("t", entry := free_port(), echo))
    daemon = b.child
    b.kill()
    wait_for(lambda: not Path(f"/proc/{daemon}/fd/3").exists())
    began = time.monotonic()
    with pytest.raises(ConnectionError):
        call(entry)
    assert time.monotonic() - began < 8
    a.says("tunnel t is down")
    b = hosts.up("b").says("tunnel t is up")
    call(entry).close()
    time.sleep(3)  # it dozes, and so does not notice the next restart
    b.kill()
    hosts.up("b").says("node b is running")
    wait_for(lambda: hosts.status("a")["links"][0]["up"] and hosts.status("b")["links"][0]["up"])
    call(entry).close()


def test_udp_with_a_daemon_that_was_there_first(hosts):
    def answer(self):
        self.request[1].sendto(self.request[0], self.client_address)

    hosts.network(keyed="ab")
    nodes = [hosts.up(node).says("running, with 0 tunnels") for node in "ab"]
    with server(socketserver.UDPServer, answer) as target:
        reload(hosts, nodes, tunnel_text("u", entry := free_port(), target, scheme="udp"))
        hosts.daemons["a"].says("reloaded"), nodes[0].says("tunnel u is up")
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.settimeout(10), sock.connect(("127.0.0.1", entry))
            assert is_echoed(sock)
    assert "in use by another client" in hosts.up("a").finish(1).err


def test_a_declared_tunnel_takes_no_other_caller(hosts, echo):
    hosts.write("ab cb", end=tunnel_text("t", entry := free_port(), echo))
    hosts.up("b").says("node b is running")
    hosts.write("ab cb", end=tunnel_text("t", entry, echo, ends="cb"))
    hosts.up("c").says("takes calls only from `ofc up` on a")


def test_which_node_this_is(hosts):
    hosts.write(keyed="ab")
    hosts.start("ofc", "up").fails(2, "the keys of a and b are both beside", "--node a")
    (hosts.folder / "a.key").unlink()
    hosts.start("ofc", "up").says("node b is running")


def test_allow_name_and_stdio_by_hand(hosts, echo):
    hosts.network("ab cb", "20Mbit")
    flags = "--connect", f"tcp://:{echo}", "--allow", "A", "--json", "--metrics"
    sink = hosts.ofc("b", "sink", 1, *flags, port := free_port())
    (file := hosts.folder / "input").write_bytes(data := os.urandom(300_000).hex().encode())
    with file.open("rb") as stdin:
        source = hosts.ofc("a", "source", "b:1", "--stdio", "--name", "Shell", stdin=stdin).finish()
    assert source.out == data.decode()
    assert wait_for(lambda: sink.events("summary"))[0]["name"] == "shell"
    assert scrape(port)["ofc_flow_packets_total", "a>b:1", "shell"] > 1200
    hosts.ofc("c", "source", "b:1", "--stdio").fails(1, "takes no flows from c")
    hosts.ofc("b", "sink", 2, "--allow", "x").fails(2, "--allow: unknown node")
    hosts.ofc("b", "sink", 3, "--connect", f"tcp://:{free_port()}")
    hosts.ofc("a", "source", "b:3", "--stdio", stdin=subprocess.PIPE).fails(1, "refused or reset")


def test_stdio_is_passed_on_whole_to_a_slow_reader_and_fails_when_cut_short(hosts):
    def read_slowly(self):
        self.request.shutdown(socket.SHUT_WR)
        size = 0
        while data := self.request.recv(1 << 16):
            size += len(data)
            time.sleep(0.02)
        sizes.append(size)

    hosts.network("ab", "200Mbit")
    (file := hosts.folder / "input").write_bytes(bytes(6_000_000))
    with server(socketserver.ThreadingTCPServer, read_slowly) as target, file.open("rb") as stdin:
        sizes, sink = [], hosts.ofc("b", "sink", 1, "--connect", f"tcp://:{target}", "--json")
        hosts.ofc("a", "source", "b:1", "--stdio", stdin=stdin).finish()
        assert wait_for(lambda: sizes) == [6_000_000]
        source = hosts.ofc("a", "source", "b:1", "--stdio", stdin=subprocess.PIPE)
        wait_for(lambda: len({row["flow"] for row in sink.events("interval")}) == 2)
        source.terminate()
        assert source.finish(1).err == ""


def test_a_call_fails_promptly_in_an_outage_also_if_the_tunnel_is_full(hosts, echo):
    _, b = start(hosts, tunnel_text("t", entry := free_port(), echo))
    with call(entry) as busy:
        freeze(b.child)
        try:
            busy.sendall(bytes(50_000))
            time.sleep(0.3)
            with pytest.raises(ConnectionError):
                call(entry)
        finally:
            os.kill(b.child, signal.SIGCONT)


def test_a_node_that_is_removed_is_cut_off_though_a_tunnel_still_names_it(hosts, echo):
    tunnel = tunnel_text("t", free_port(), echo)
    hosts.write("ab bc", keyed="abc", end=tunnel)
    hub = hosts.up("b").says("node b is running")
    hosts.write("bc", top='key_file = "missing"', keyed="bc", end=tunnel)
    hub.send_signal(signal.SIGHUP)
    hub.says("ofc: the old network file stays in force")
    hosts.write("bc", keyed="bc", end=tunnel)
    hub.send_signal(signal.SIGHUP)
    hub.says("a has lost its key and is cut off").says("tunnel t is stopped")


def test_a_minimum_that_needs_the_far_ends_new_capacity_cuts_nothing(hosts, echo):
    tunnel = tunnel_text("t", entry := free_port(), echo)
    a, _ = start(hosts, tunnel)
    with call(entry) as sock:
        hosts.write("ab", "20Mbit", keyed="ab", end=tunnel + 'min_rate = "10Mbit"')
        a.send_signal(signal.SIGHUP)
        a.says("reloaded")
        time.sleep(1)
        assert is_echoed(sock)


def init(hosts, folder, hub, port):
    """A network of its own, whose node a only calls, from this port."""
    (folder := hosts.folder / folder).mkdir()
    hosts.start("ofc", "init", f"b={hosts.address(hub)}", "a", cwd=folder).finish()
    set_port(folder, port)
    return folder


def set_port(folder, port):
    text = re.sub(r"(?m)^port = .*\n", "", (folder / "network.toml").read_text())
    (folder / "network.toml").write_text(text.replace("[nodes.a]\n", f"[nodes.a]\nport = {port}\n"))


def test_two_networks_on_one_host(hosts):
    port = hosts.ports["a"]
    one, other = init(hosts, "one", "b", port), init(hosts, "other", "c", port)
    hosts.up("a", cwd=one).says("is running")
    hosts.up("a", cwd=other).fails(1, "is another network's a", "give [nodes.a] `port = ")
    set_port(other, hosts.ports["d"])
    for folder, node in (one, "b"), (other, "b"), (other, "a"):
        hosts.up(node, cwd=folder)
    wait_for(lambda: all(hosts.status(node)["links"][0]["up"] for node in "ad"))


@pytest.mark.slow
def test_two_hosts_with_one_key_are_named_at_the_hub_and_at_both(hosts):
    folder = init(hosts, "one", "b", hosts.ports["a"])
    set_port(copy := shutil.copytree(folder, hosts.folder / "copy"), hosts.ports["c"])
    hub, twins = hosts.up("b", cwd=folder), [hosts.up("a", cwd=each) for each in (folder, copy)]
    places = " and ".join(sorted(map(hosts.address, "ac")))
    hub.says(f"two hosts run with a's key, at {places}")
    for twin in twins:
        twin.says("b hears two hosts that run with a's key")
