"""Inviting, joining and removing, with real programs that each have their own folder."""

import subprocess
import time

import pytest

from tests.rigs.fakenet import network_text, tunnel_text
from tests.rigs.hosts import free_port, wait_for


def contents(home):
    return {path.name: path.read_bytes() for path in home.iterdir()}


@pytest.mark.slow
def test_a_host_joins_once_and_is_removed_with_all_that_names_it(folders):
    before = folders.found().text("a")
    token = folders.invite("b")
    folders.edit("a", "", tunnel_text(listen=free_port()))
    open_in_an_editor = folders.text("a")
    joining = folders.at("b", "join", "-", stdin=subprocess.PIPE)
    joining.communicate(f"{token}\n".encode()), joining.finish()
    folders.run("b"), folders.daemons["a"].says("tunnel t is up")
    folders.write_text("a", open_in_an_editor)
    folders.at("a", "reload").fails(2, "it is from before b joined")
    folders.write_text("a", folders.text("b"))
    joined = contents(folders.home("b"))
    assert not any(joined["b.key"].strip() in data for data in contents(folders.home("a")).values())
    again, other = (folders.at(node, "join", token) for node in "bc")
    again.finish(), other.fails(1, "has been used by another host")
    assert contents(folders.home("b")) == joined and not contents(folders.home("c"))

    folders.at("a", "remove", "B").finish()
    assert folders.text("a").strip() == before.strip() and not folders.status("a")["links"]
    folders.daemons["b"].says("removes it from the network")
    (folders.home("b") / "network.toml").unlink()
    folders.at("b", "join", token).fails(2, "b.key is already there")


@pytest.mark.slow
def test_each_fault_gets_one_line_and_leaves_nothing_behind(folders):
    folders.found("b")
    old, expired, lost = (
        folders.invite("c"),
        folders.invite("d", "--expires", "1ms"),
        folders.invite("e"),
    )
    folders.at("a", "remove", "c").finish(), folders.agree("ab"), time.sleep(1)
    before = contents(folders.home("a"))
    withdrawn = folders.at("c", "join", old)
    folders.at("d", "join", expired).fails(1, "has expired", "ofc invite d")
    folders.at("d", "join", expired[:-1]).fails(2, "mistyped")
    folders.at("b", "join", lost).fails(2, "is already there")
    (other := folders.home("a") / "other.toml").write_text(network_text())
    folders.at("a", "admin-key", "--config", other).fails(2, "but not for"), other.unlink()
    folders.at("b", "invite", "x").fails(2, "run this on the admin's host")
    for words, error in {
        "invite b": "the name b is taken",
        "invite x --subnet 10.1.0.0/24": "they need a gateway",
        f"invite x --address {folders.address('b')}": "also that of b",
        "invite x --address [::1]": "joins an IPv4 and an IPv6 address",
        "remove a": "this host's node",
        "remove x": "unknown node",
        "admin-key": "give --replace",
    }.items():
        folders.at("a", *words.split()).fails(2, error)
    withdrawn.fails(1, "no answer from the hub", "withdrawn")
    folders.stop("a")
    unreached, down = folders.at("e", "join", lost), folders.at("a", "invite", "x")
    unreached.fails(1, "no answer from the hub"), down.fails(1, "start `ofc up` here first")
    assert contents(folders.home("a")) == before and not down.out
    assert not any(contents(folders.home(node)) for node in "cde")


@pytest.mark.slow
def test_the_admin_may_be_behind_nat_and_invitations_at_once_all_count(folders):
    folders.found("b")
    folders.edit("a", f'address = "{folders.address("b")}"', f"port = {folders.ports['b']}")
    folders.agree("ab"), folders.stop("a"), folders.stop("b")
    (folders.home("a") / "admin.secret").rename(folders.home("b") / "admin.secret")
    folders.run("a"), folders.run("b")
    invites = {n: folders.at("b", "invite", n, "--address", folders.address(n)) for n in "cd"}
    joins = [folders.at(node, "join", each.finish().out) for node, each in invites.items()]
    [each.finish() for each in joins], folders.stop("b")
    folders.run("c"), folders.run("d"), folders.agree("abcd")
    wait_for(lambda: folders.links("a") == {"a>c", "a>d"})


@pytest.mark.slow
def test_a_file_that_the_network_names_is_asked_for_before_it_is_read(folders):
    (folders.found().home("a") / "key").write_text(secret := "x" * 32)
    folders.edit("a", "routes =", 'key_file = "key"\nroutes =')
    (folders.home("b") / "key").write_text(secret)
    folders.at("b", "join", token := folders.invite("b")).fails(1, "needs 'key'")
    folders.at("b", "join", token).finish(), folders.run("b").says("link b>a is up")
