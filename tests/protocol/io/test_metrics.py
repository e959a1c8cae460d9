import resource
import socket
from contextlib import ExitStack
from urllib.error import HTTPError

import pytest
import trio

from protocol.io import metrics
from tests.rigs.hosts import fetch, free_port, scrape


async def test_a_stuck_program_gives_an_error_and_not_an_empty_page(monkeypatch):
    monkeypatch.setattr(metrics, "COLLECT_TIMEOUT", 0.1)
    async with metrics.serve_metrics(("127.0.0.1", port := free_port()), trio.sleep_forever):
        with pytest.raises(HTTPError, match="503") as refusal:
            await trio.to_thread.run_sync(fetch, port)
        refusal.value.close()


def test_idle_connections_cannot_use_up_the_descriptors(hosts):
    def few():
        resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))

    hosts.write()
    daemon = hosts.daemon("a", "--metrics", port := free_port(), preexec_fn=few).says("listening")
    with ExitStack() as stack:
        for _ in range(100):
            stack.enter_context(socket.create_connection(("127.0.0.1", port))).send(b"GET /")
        stack.enter_context(socket.create_connection(("127.0.0.1", port))).send(b"\0junk\r\n\r\n")
        assert scrape(port)["process_open_fds",] < 40
        daemon.terminate()
        daemon.finish(seconds=4)


def test_a_daemon_runs_while_it_waits_for_its_metrics_address(hosts):
    hosts.write()
    hosts.daemon("a", "--metrics", "192.0.2.1:7501").says("waiting to listen on 192.0.2.1:7501")
    assert hosts.status("a")["node"] == "a"
    hosts.daemon("b", "--metrics", port := free_port()).says("listening")
    hosts.ofc("b", "sink", 7, "--metrics", port).fails(1, "already in use", "--metrics")
