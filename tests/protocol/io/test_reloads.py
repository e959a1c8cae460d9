"""`ofc reload` tells what the node did, and what a reload takes, the next start takes too."""

import os
import signal
import socket
import time
from pathlib import Path

import pytest

from tests.rigs.fakenet import tunnel_text
from tests.rigs.hosts import fetch, free_port, freeze, wait_for


def reload(hosts, *flags):
    return hosts.start("ofc", "reload", *flags)


@pytest.mark.slow
@pytest.mark.parametrize("program", ["up", "daemon"])
def test_it_fails_if_and_only_if_the_node_refuses_the_file(hosts, program):
    hosts.write("ab bc", keyed="abc", end=tunnel_text("t", free_port(), ends="cb"))
    node, good = getattr(hosts, program)("b").says("listening"), hosts.file.read_text()
    keys = [line for line in good.splitlines() if "public_key" in line]
    for old, new, words in [
        (keys[1], f'public_key = "{"B" * 42}A="', "does not match b's public_key"),
        (hosts.address("b"), hosts.address("e"), "changes its address"),
    ]:
        hosts.file.write_text(good.replace(old, new))
        reload(hosts).fails(2, "the old network file stays in force", words)
    hosts.file.write_text(good.replace(keys[2], ""))
    reload(hosts, "--config", hosts.file, "--node", "B").finish()
    node.says("c has lost its key and is cut off")
    node.terminate(), node.finish()
    getattr(hosts, program)("b").says("it is left out: c has no public_key").says("listening")
    assert [link["link"] for link in hosts.status("b")["links"]] == ["b>a"]


@pytest.mark.slow
def test_it_says_so_if_no_node_runs_from_the_file(hosts):
    hosts.network()
    other = reload(hosts, "--config", "other.toml"), reload(hosts, "--node", "c")
    other[0].fails(1, "no node runs from other.toml"), other[1].fails(1, "node c does not run")


@pytest.mark.slow
def test_it_waits_until_the_daemon_has_the_very_file_that_was_checked(hosts):
    hosts.write("ab bc", keyed="abc")
    node = hosts.up("b").says("is running")
    freeze(node.child)
    try:
        hosts.write("ab", keyed="ab")
        waiting = reload(hosts)
        time.sleep(4)
        assert waiting.poll() is None
        hosts.file.write_text("nonsense")
    finally:
        os.kill(node.child, signal.SIGCONT)
    waiting.finish()
    assert [link["link"] for link in hosts.status("b")["links"]] == ["b>a"]


def test_a_second_key_beside_the_file_would_stop_the_next_start(hosts):
    hosts.write(keyed="ab")
    (hosts.folder / "b.key").unlink()
    hosts.start("ofc", "up")
    reload(hosts).finish()
    hosts.write_keys("b")
    reload(hosts).fails(2, "the keys of a and b are both beside")


def test_the_metrics_follow_a_reload_and_a_port_that_is_taken_stops_nothing(hosts):
    with socket.create_server(("127.0.0.1", port := free_port())):
        hosts.write(nodes={"a": f"metrics = {port}"})
        daemon = hosts.daemon("a").says("no metrics for now").says("listening")
    for each in port, free_port():
        hosts.write(nodes={"a": f"metrics = {each}"})
        reload(hosts).finish()
        wait_for(lambda each=each: socket.socket().connect_ex(("127.0.0.1", each)) == 0)
        assert "ofcd_link_up" in fetch(each) and daemon.poll() is None


@pytest.mark.parametrize("program", ["up", "daemon"])
def test_a_hangup_is_safe_before_the_slow_imports(hosts, program):
    hosts.write()
    (hosts.folder / "click.py").write_text(
        "import time; print('importing', flush=True); time.sleep(60)"
    )
    node = getattr(hosts, program)("a", env={"PYTHONPATH": str(hosts.folder)}).says("importing")
    node.send_signal(signal.SIGHUP)
    time.sleep(0.1)
    assert node.poll() is None
    assert "ShdPnd:\t0000000000000001" in Path(f"/proc/{node.pid}/status").read_text()
