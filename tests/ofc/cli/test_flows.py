"""The client as a process: errors, files and tunnels."""

import hashlib
import json
import os
import pty
import resource
import select
import shutil
import socket
import socketserver
import struct
import subprocess
import sys
import threading
from contextlib import ExitStack
from random import Random

import pytest

from tests.rigs.hosts import free_port, scrape, server, wait_for

DATA = Random(0).randbytes(3_000_000)


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"needs {program}")


@pytest.fixture
def line(hosts):
    hosts.network("ab bc", "40Mbit")
    (hosts.folder / "input").write_bytes(DATA)
    return hosts


def test_each_failure_has_its_own_line(line):
    line.ofc("c", "sink", 7).says("listening")
    cases = [
        (line.ofc("e", "status"), 1, "no daemon answers at"),
        (line.ofc("a", "source", "cc:7"), 2, "unknown node 'cc'; did you mean 'c'?"),
        (line.ofc("a", "source", "c:8", "--timeout", 3), 1, "no sink on port 8 of node c"),
        (line.ofc("c", "sink", 7), 1, "port 7 is in use"),
        (line.ofc("a", "source", "c:7", "--min-rate", "1Gbit"), 1, "a>b, which has 40 Mbit/s left"),
        (line.ofc("a", "source", "c:7", "--max-rate", 5), 2, "--max-rate: '5' needs a unit"),
        (line.ofc("a", "source", "c:7", "--wieght", 5), 2, "--weight"),
        (line.ofc("a", "source", "c"), 2, "not NODE:PORT"),
        (line.start("ofc", "sorce"), 2, "did you mean 'source'?"),
        (line.ofc("c", "sink", 9, "--output", "no/such"), 1, "cannot write no/such"),
    ]
    for program, code, words in cases:
        program.fails(code, words)


def test_a_waiting_client_says_why_and_with_no_timeout_waits_on(hosts):
    hosts.write()
    source = hosts.ofc("a", "source", "b:8", "--timeout", "none", "-t", 1)
    status = hosts.ofc("a", "status", "--timeout", "none").says("waiting")
    source.says("waiting for a daemon")
    hosts.daemon("a")
    source.says("waiting for b:8: link a>b is down")
    hosts.daemon("b")
    source.says("waiting for b:8: no sink on port 8")
    hosts.ofc("b", "sink", 8)
    source.finish(), status.finish()


@pytest.mark.slow
def test_the_price_of_a_path_is_the_sum_of_its_hops(line):
    line.ofc("c", "sink", 7)
    for node in "abab":
        line.ofc(node, "source", "c:7")
        path = json.loads(line.ofc("a", "path", "c", "--json", "--timeout", 10).finish().out)
        assert path["price"] == sum(hop["price"] for hop in path["hops"])


def test_help_and_status_load_none_of_the_labs_packages(line):
    for words in ["--help"], ["status", "--timeout", 10, "--daemon", line.address("a")]:
        imports = line.start(sys.executable, "-X", "importtime", "-m", "ofc", *words).finish().err
        assert "click" in imports and "numpy" not in imports


def test_the_library_does_not_load_the_command_line(hosts):
    hosts.start(
        sys.executable, "-c", "import ofc, sys; ofc.connect; exit('click' in sys.modules)"
    ).finish()


def test_lines_reach_a_pipe_on_time_and_its_end_stops_the_source(line):
    line.ofc("c", "sink", 7)
    source = line.ofc("a", "source", "c:7", "--json", stdout=subprocess.PIPE)
    assert select.select([source.stdout], [], [], 15)[0] and b"interval" in source.stdout.readline()
    source.stdout.close()
    assert all("waiting for" in words for words in source.finish(0, seconds=5).err.splitlines())


def test_a_transfer_outlives_the_reader_of_its_reports(line):
    ends = [
        line.ofc("c", "sink", 7, "--output", "output", stdout=subprocess.PIPE),
        line.ofc("a", "source", "c:7", "--input", "input", stdout=subprocess.PIPE),
    ]
    for end in ends:
        end.stdout.close()
    assert all("waiting for" in words for end in ends for words in end.finish().err.splitlines())
    assert (line.folder / "output").read_bytes() == DATA


@pytest.mark.parametrize("size", [0, 100_000])
def test_a_named_pipe_may_get_its_reader_late_or_never(line, size):
    os.mkfifo(line.folder / "late"), os.mkfifo(line.folder / "never")
    (line.folder / "input").write_bytes(DATA[:size])
    late, never = (
        line.ofc("c", "sink", port, "--output", name).says("waiting")
        for port, name in enumerate(["late", "never"], 7)
    )
    never.terminate()
    never.fails(1, "interrupted")
    source = line.ofc("a", "source", "c:7", "--input", "input", "--json").says("interval")
    assert (line.folder / "late").read_bytes() == DATA[:size]
    source.finish(), late.finish()


def test_a_file_survives_a_daemons_death_and_appears_only_when_whole(line):
    output = line.folder / "output"
    output.write_text("old")
    output.chmod(0o640)
    terminal, screen = pty.openpty()
    sink = line.ofc("c", "sink", 7, "--output", output, "--json")
    flags = "--input", "input", "--max-rate", "10Mbit"
    source = line.ofc(
        "a", "source", "c:7", *flags, stderr=screen, env=os.environ | {"TERM": "xterm"}
    )
    sink.says("interval")
    line.daemons["b"].kill()
    line.daemons["b"].wait()
    assert output.read_text() == "old"
    line.daemon("b")
    source.finish()
    assert output.read_bytes() == DATA and output.stat().st_mode & 0o777 == 0o640
    assert sink.finish().events("summary")[0]["bytes"] == len(DATA)
    assert b"price" in os.read(terminal, 1 << 16)
    os.close(terminal), os.close(screen)


@pytest.mark.parametrize("size", [0, 1_000_000])
def test_pipes(line, size):
    sink = line.ofc("c", "sink", 7, "--output", "-", stdout=subprocess.PIPE)
    source = line.ofc("a", "source", "c:7", "--input", "-", stdin=subprocess.PIPE)
    threading.Thread(target=source.communicate, args=[DATA[:size]]).start()
    assert sink.communicate(timeout=30)[0] == DATA[:size]
    assert "summary" in sink.finish().err and "summary" in source.finish().out


@pytest.mark.slow
def test_a_failed_transfer_gives_its_cause_on_both_sides_and_harms_no_file(line):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    (line.folder / "output").write_text("old")
    sinks = [
        line.ofc("c", "sink", port, "--output", "output", "--timeout", 4, preexec_fn=limit)
        for port, limit in [(1, small_disk), (2, None), (3, None), (4, None)]
    ]
    for sink in sinks:
        sink.says("waiting")
    slow = "--input", "input", "--max-rate", "1Mbit", "--json"
    line.ofc("a", "source", "c:1", "--input", "input").fails(
        1, "cannot write output: File too large"
    )
    line.ofc("a", "source", "c:2", "--input", "missing").fails(1, "cannot read missing")
    line.ofc("a", "source", "c:3", *slow).says("interval").kill()
    stopped = line.ofc("a", "source", "c:4", *slow).says("interval")
    stopped.terminate()
    stopped.fails(1, "interrupted")
    for sink, cause in zip(
        sinks, ["too large", "cannot read missing", "no answer", "stopped"], strict=True
    ):
        sink.fails(1, cause)
    assert (line.folder / "output").read_text() == "old" and not list(line.folder.glob(".ofc*"))


def ask(entry, request):
    """Send, half-close, and read to the end."""
    with socket.create_connection(("127.0.0.1", entry), 20) as sock, sock.makefile("rb") as answer:
        sock.sendall(request)
        sock.shutdown(socket.SHUT_WR)
        return answer.read()


def test_a_tcp_tunnel(line):
    def answer_after_the_end(self):
        with self.request.makefile("rb") as file:
            request = file.read()
        if request == b"reset":
            self.request.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.request.close()
        while request == b"endless":
            self.request.sendall(DATA)
        self.request.sendall(hashlib.sha256(request).digest() * 50_000)

    with (
        server(socketserver.ThreadingTCPServer, answer_after_the_end) as port,
        ExitStack() as stack,
    ):
        entry, sink = line.tunnel("tcp", port)
        never_read = stack.enter_context(socket.create_connection(("127.0.0.1", entry)))
        never_read.sendall(b"endless")
        never_read.shutdown(socket.SHUT_WR)
        for request in b"", DATA:
            assert ask(entry, request) == hashlib.sha256(request).digest() * 50_000
        with pytest.raises(ConnectionResetError):
            ask(entry, b"reset")
        sink.terminate()
        sink.finish()
        line.ofc("c", "sink", 7, "--connect", f"tcp://:{free_port()}").says("[a:")
        with pytest.raises(
            OSError, match=r"reset|not connected|Broken"
        ):  # the new target is closed
            ask(entry, b"")


@pytest.mark.parametrize("end", ["source", "sink"])
def test_an_end_that_is_killed_outright_resets_its_connections(line, end):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        entry, sink = line.tunnel("tcp", listener.getsockname()[1])
        with (
            socket.create_connection(("127.0.0.1", entry), 10) as near,
            listener.accept()[0] as far,
        ):
            reader, writer = (near, far) if end == "source" else (far, near)
            writer.sendall(b"part")
            assert reader.recv(9) == b"part"
            (line.programs[-1] if end == "source" else sink).kill()
            with pytest.raises(ConnectionResetError):
                reader.recv(9)


def test_a_udp_tunnel(line):
    def echo(self):
        self.request[1].sendto(self.request[0], self.client_address)

    def comes_back(data):
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.sendto(data, ("127.0.0.1", entry))
            return select.select([sock], [], [], 1)[0] and sock.recv(1 << 17) == data

    with server(socketserver.UDPServer, echo) as port:
        entry, sink = line.tunnel("udp", port)
        for size in 0, 1, 1400, 65507:
            wait_for(lambda size=size: comes_back(DATA[:size]))
        assert sum(bool(comes_back(b"%d" % n)) for n in range(700)) > 690
        if sys.platform == "linux":
            assert len(os.listdir(f"/proc/{sink.pid}/fd")) < 530


def test_a_download_shows_as_the_way_back(hosts):
    hosts.network("ac", "8Mbit")
    entry, metrics = free_port(), free_port()
    with server(socketserver.ThreadingTCPServer, lambda self: self.request.sendall(DATA)) as port:
        hosts.ofc("c", "sink", 7, "--connect", f"tcp://:{port}").says("listening")
        flags = "--listen", f"tcp://:{entry}", "--metrics", metrics, "--json"
        source = hosts.ofc("a", "source", "c:7", *flags).says("interval")
        assert ask(entry, b"") == DATA
    samples = scrape(metrics)
    assert samples["ofc_flow_packets_total", "c:7>a"] > len(DATA) / 500
    assert samples["ofc_flow_packets_total", "a>c:7"] < 1000
    assert ("ofc_flow_path_price", "c:7>a") in samples
    rows = source.events("interval")
    # A lone flow of weight 1 pays 1 / (1000 packets an interval).
    assert any(row["reverse_price"] == pytest.approx(0.001, rel=0.2) for row in rows)


@needs("curl")
@needs("iperf3")
def test_curl_and_iperf3_through_tunnels(line):
    web, iperf = free_port(), free_port()
    line.start(sys.executable, "-u", "-m", "http.server", "-b", "127.0.0.1", web).says("Serving")
    line.start("iperf3", "-s", "-B", "127.0.0.1", "-p", iperf, "--forceflush").says("listening")
    web_entry, _ = line.tunnel("tcp", web)
    iperf_entry, _ = line.tunnel("tcp", iperf, 8)
    line.start(
        "curl", "-sS", "--noproxy", "*", "-o", "copy", f"http://127.0.0.1:{web_entry}/input"
    ).finish()
    assert (line.folder / "copy").read_bytes() == DATA
    assert (
        "receiver"
        in line.start("iperf3", "-c", "127.0.0.1", "-p", iperf_entry, "-t", 1, "-P", 3).finish().out
    )
