"""`ofc init` and `ofc keygen`, and daemons that start from what they write."""

import os
import shutil
import signal
import subprocess

import pytest

from tests.rigs.hosts import fetch, free_port, wait_for


def test_from_nothing_to_a_transfer_and_a_revoked_key(hosts):
    nodes = [f"{node}={hosts.address(node)}" for node in "abc"]
    assert "To b, copy network.toml and b.key" in hosts.start("ofc", "init", *nodes).finish().out
    hub = hosts.daemon("a", "--metrics", port := free_port())
    hosts.daemon("b"), hosts.daemon("c")
    (hosts.folder / "input").write_bytes(data := os.urandom(2_000_000))
    sink = hosts.ofc("c", "sink", 1, "--output", "output")
    hosts.ofc("b", "source", "c:1", "--input", "input").finish(), sink.finish()
    assert (hosts.folder / "output").read_bytes() == data
    assert 'ofcd_link_encrypted{link="a>b"} 1' in fetch(port)

    lines = hosts.file.read_text().splitlines()
    del lines[lines.index("[nodes.b]") + 2]
    hosts.file.write_text("\n".join(lines))
    hub.send_signal(signal.SIGHUP)
    hub.says("b has lost its key and is cut off")
    wait_for(lambda: [link["link"] for link in hosts.status("a")["links"]] == ["a>c"])
    assert (hosts.folder / "a.key").read_text().strip() not in hub.err + fetch(port)


def test_nothing_is_overwritten(hosts):
    (hosts.folder / "b.key").write_text("precious")
    hosts.start("ofc", "init", "a=192.0.2.1", "b").fails(2, "b.key is already there")
    hosts.start("ofc", "keygen", "b.key").fails(2, "b.key is already there")
    assert (hosts.folder / "b.key").read_text() == "precious"
    assert not hosts.file.exists() and not (hosts.folder / "a.key").exists()


def test_wrong_nodes(hosts):
    cases = {
        "a": "write a=ADDRESS",
        "a b": "write a=ADDRESS",
        "a=192.0.2.1 A": "named twice",
        'a=x"y b': "not HOST:PORT",
        "a=192.0.2.1 ../b": "not a name",
        "a=192.0.2.1 b=192.0.2.1": "also that of a",
    }
    programs = {hosts.start("ofc", "init", *case.split()): words for case, words in cases.items()}
    for program, words in programs.items():
        program.fails(2, words)
    assert not hosts.file.exists()


@pytest.mark.skipif(not shutil.which("wg"), reason="needs wireguard-tools")
def test_keys_are_spelled_as_wg_spells_them(hosts):
    public = hosts.start("ofc", "keygen", "new.key").finish().out
    key = hosts.folder / "new.key"
    assert subprocess.check_output(["wg", "pubkey"], input=key.read_text(), text=True) == public
    assert key.stat().st_mode & 0o777 == 0o600


def test_a_private_key_that_is_missing_exposed_or_wrong(hosts):
    hosts.write("ab cd", keyed="abcd")
    (hosts.folder / "a.key").unlink()
    (hosts.folder / "b.key").chmod(0o644)
    (hosts.folder / "d.key").write_text("half a secret")
    cases = [
        (hosts.daemon("a"), "should be a's private key"),
        (hosts.daemon("b"), "chmod 600"),
        (hosts.daemon("a", "--private-key", "c.key"), "does not match a's public_key"),
        (hosts.daemon("d"), "is not a key"),
    ]
    for program, words in cases:
        assert "secret" not in program.fails(2, words).err


@pytest.mark.slow
def test_nodes_whose_links_are_plain_make_an_encrypted_direct_one(hosts):
    hosts.network("ab bc", top="direct = true\nencrypt = false", keyed="abc")
    hosts.ofc("c", "sink", 1), hosts.ofc("a", "source", "c:1")
    wait_for(lambda: [row["reached"] for row in hosts.status("a")["reach"]] == ["direct"])
    assert [link["encrypted"] for link in hosts.status("a")["links"]] == [False, True]
