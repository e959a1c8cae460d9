"""Output that nobody reads holds up neither packets nor shutdown."""

import os
import socket
import socketserver
import time

import pytest

from protocol.io import writer
from tests.rigs.hosts import free_port, server, wait_for


@pytest.fixture
def full_pipe():
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    with pytest.raises(BlockingIOError):
        while True:
            os.write(writing, b"\n" * 4096)
    os.set_blocking(writing, True)
    yield reading, writing
    os.close(reading), os.close(writing)


def test_the_oldest_lines_are_dropped_and_the_last_comes_through(full_pipe, monkeypatch):
    monkeypatch.setattr(writer, "MAX_WAITING", 10)
    out, text = writer.Writer(full_pipe[1]), b""
    for number in range(1000):
        out.write(f"{number}\n")
    while not text.endswith(b"999\n"):
        text += os.read(full_pipe[0], 1 << 20)
    assert 10 <= len(text.split()) <= 20


@pytest.mark.slow
def test_programs_whose_output_nobody_reads(hosts, full_pipe):
    hosts.write(top='interval = "10ms"')
    os.mkfifo(hosts.folder / "stats")
    deaf, entry = {"stdout": full_pipe[1], "stderr": full_pipe[1]}, free_port()
    with server(socketserver.ThreadingTCPServer, lambda self: self.request.sendall(b"!")) as port:
        programs = [
            *(hosts.daemon(node, "--stats", "stats", **deaf) for node in "ab"),
            hosts.ofc("b", "sink", 7, "--connect", f"tcp://:{port}", "--stats", "stats", **deaf),
            hosts.ofc("a", "source", "b:7", "--listen", f"tcp://:{entry}", **deaf),
        ]
        wait_for(lambda: hosts.status("a")["links"][0]["flows"])
        time.sleep(3)  # for the statistics to fill their pipe
        with socket.create_connection(("127.0.0.1", entry), 10) as sock:
            assert sock.recv(1) == b"!"
    for program in reversed(programs):
        program.terminate()
        program.finish(seconds=8)


def test_quiet(hosts):
    hosts.network()
    sink = hosts.ofc("b", "sink", 7, "--once", "--quiet", "--json")
    assert hosts.ofc("a", "source", "b:7", "-t", 1.2, "--quiet").finish().out == ""
    assert sink.finish().out.count("\n") == len(sink.events("summary")) == 1
