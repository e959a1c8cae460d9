"""What real nodes do with the admin's file, and with their own disks."""

import os
import resource
import shutil
import signal
import time
from random import Random

import pytest

from protocol.errors import OfcError
from protocol.io.files import write_whole
from tests.rigs.fakenet import tunnel_text
from tests.rigs.hosts import free_port, wait_for

slow = pytest.mark.slow


@slow
def test_an_edit_spreads_and_what_it_replaces_is_kept(folders):
    first = folders.found("bc").text("a")
    assert "on this host only" in folders.edit("b", "", "# mine\n").err
    folders.shows("b", "edited"), folders.stop("c")
    folders.edit("a", "", "# one\n"), folders.agree("ab", "# one")
    folders.shows("b", "current", "network.toml.edited-6"), folders.shows("c", "unreachable")
    assert (folders.home("b") / "network.toml.edited-6").read_text() == first + "# mine\n"
    (file := folders.home("c") / "network.toml").chmod(0o640)
    folders.run("c", alone=True), folders.agree("abc")
    assert (folders.home("c") / "network.toml.previous").read_text() == first
    assert file.stat().st_mode & 0o777 == 0o640 and not [*file.parent.glob("*edited*")]


@slow
def test_a_node_that_cannot_take_a_file_runs_on_and_says_why(folders):
    before = folders.found("c").text("c")
    pid, unlimited = folders.daemons["c"].pid, resource.RLIM_INFINITY
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (100, unlimited))  # as a full disk does
    folders.edit("a", "", "# one\n"), folders.shows("c", "lags", "cannot write")
    assert folders.text("c") == before
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    folders.shows("c", "current")

    for node, rows in ("a", "1pps,1\n2pps,1.5\n"), ("c", "private\n"):
        (folders.home(node) / "table.csv").write_text(rows)
    table = tunnel_text(listen=free_port(), ends="ca", utility="table:table.csv", rule="fair")
    folders.edit("a", "", table), folders.shows("c", "lags", "cannot bring in 'table.csv'")
    for name in "table.csv", "network.toml":
        shutil.copy(folders.home("a") / name, folders.home("c"))
    assert not folders.at("c", "reload").finish().err
    folders.edit("a", "", "# two\n"), folders.agree("ac", "# two")


@slow
def test_a_node_that_cannot_store_the_signature_rests(folders):
    folders.found("c").stop("c")
    (signed := folders.home("c") / "network.toml.signed").unlink(), signed.mkdir()
    folders.run("c", alone=True), folders.shows("c", "current", "cannot write")
    assert folders.daemons["c"].err.count("reloaded") == 1


@slow
def test_a_node_that_was_off_takes_a_revocation_of_one_that_it_never_knew(folders):
    folders.found("b").stop("b")
    folders.at("c", "join", folders.invite("c")).finish()
    text = folders.text("a")
    folders.edit("a", text[text.index("[nodes.c]") : text.rindex("[[links]]")], "")
    folders.run("b"), folders.agree("ab"), folders.shows("b", "current")


@slow
def test_a_lost_secret_is_replaced_with_one_more_copy_by_hand(folders):
    (folders.found("c").home("a") / "admin.secret").unlink()
    folders.at("a", "admin-key", "--replace").finish(), folders.shows("c", "forked", "ignores")
    folders.write_text("c", folders.text("a")), folders.at("c", "reload").finish()
    folders.shows("c", "current")
    assert not any(row["note"] for row in folders.roll().values())


@slow
def test_a_restored_folder_is_noticed_and_undoes_nothing(folders):
    home, backup = folders.found("b").home("a"), folders.folder / "backup"
    folders.invite("c"), shutil.copytree(home, backup)
    folders.at("a", "remove", "c").finish()
    newest = folders.agree("ab").text("a")

    shutil.copytree(backup, home, dirs_exist_ok=True)
    folders.at("a", "reload").fails(2, "has been put back")
    folders.shows("a", "current", "put back from a backup")
    assert folders.text("a") == folders.text("b") == newest

    folders.stop("a"), shutil.copytree(backup, home, dirs_exist_ok=True)
    folders.write_text("a", folders.text("a") + "# edited after the restore\n")
    folders.run("a").says("the network has another file")
    folders.edit("a", "", "# and again\n"), folders.shows("b", "forked")
    folders.at("a", "invite", "d").fails(2, "network.toml.other")
    assert (home / "network.toml.other").read_text() == folders.text("b") == newest
    (home / "network.toml.other").unlink()
    folders.at("a", "reload").finish(), folders.agree("ab", "# and again")


@slow
def test_a_network_adopts_a_key_and_replaces_it_with_no_outage(folders):
    folders.write("ab", keyed="ab")
    for node in "ab":
        for name in "network.toml", f"{node}.key":
            shutil.copy(folders.folder / name, folders.home(node))
        folders.run(node)
    folders.edit("a", "", "# stays here\n"), folders.shows("b", "unsigned")
    assert len([*folders.home("a").iterdir()]) == 2 and "stays" not in folders.text("b")

    folders.at("a", "admin-key").finish(), folders.shows("b", "lags", "no admin_key")
    folders.write_text("b", folders.text("a")), folders.at("b", "reload").finish()
    folders.shows("b", "current")
    shutil.copytree(folders.home("a"), stolen := folders.folder / "stolen")
    folders.at("a", "admin-key", "--replace").finish(), folders.agree("ab")
    assert "is down" not in folders.daemons["b"].err.partition("is up")[2]

    newest = folders.text("b")
    folders.stop("a"), shutil.copytree(stolen, folders.home("a"), dirs_exist_ok=True)
    folders.write_text("a", folders.text("a") + "# with the old key\n")
    folders.run("a").says("does not match the admin_key")
    assert folders.text("b") == newest


@slow
def test_nodes_get_a_file_before_it_ends_their_links(folders):
    old, new = folders.found("bc").address("a"), folders.address("e")
    assert "restart it once" in folders.edit("a", old, new).err
    folders.agree("abc", new), folders.shows("b", "current"), folders.stop("a"), folders.run("a")
    folders.shows("b", "current"), folders.shows("c", "current")

    text = folders.text("a").replace('["b", "a"]', '["b", "c"]')
    folders.write_text("a", text.replace('[[links]]\nbetween = ["c", "a"]\n', ""))
    assert "no links lead from a to b, c" in folders.at("a", "reload").finish().err
    folders.agree("abc"), wait_for(lambda: folders.links("b") == {"b>c"})


@slow
def test_copying_by_hand_still_works_even_with_the_secret_on_every_host(folders):
    folders.start("ofc", "init", *(f"{n}={folders.address(n)}" for n in "ab")).finish()
    for node in "ab":
        for name in "network.toml", f"{node}.key", "admin.secret":
            shutil.copy(folders.folder / name, folders.home(node))
        folders.run(node)
    for word in "one", "two":
        text = f"{folders.text('a')}# {word}\n"
        [folders.write_text(node, text) for node in "ab"]
        [each.finish() for each in [folders.at(node, "reload") for node in "ab"]]
    folders.stop("b"), (folders.home("b") / "network.toml.signed").unlink(), folders.run("b")
    folders.shows("b", "current")
    assert folders.text("a") == folders.text("b") == text
    assert not [*folders.folder.glob("*/*.other"), *folders.folder.glob("*/*.edited*")]


@slow
def test_a_kill_in_the_midst_of_a_change_leaves_every_host_able_to_start(folders):
    folders.found("c")
    for number, delay in enumerate(Random(0).sample(range(40), 4)):
        folders.write_text("a", f"{folders.text('a')}# {number}\n")
        child = folders.daemons["a"].child
        folders.daemons["a"].send_signal(signal.SIGHUP), time.sleep(delay / 1000)
        os.kill(child, signal.SIGKILL)
        [(each.kill(), each.wait()) for each in folders.daemons.values()]
        folders.run("a"), folders.run("c", alone=True), folders.agree("ac", f"# {number}")
    folders.shows("c", "current")


@pytest.mark.parametrize("step", ["fchmod", "fsync", "replace"])
def test_a_write_that_fails_at_any_step_leaves_the_old_file(tmp_path, monkeypatch, step):
    def fail(*_):
        assert file.read_text() == "old"
        raise OSError(28, "No space left on device")

    (file := tmp_path / "file").write_text("old")
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(OfcError, match="No space left"):
        write_whole(file, b"new")
    assert [*tmp_path.iterdir()] == [file] and file.read_text() == "old"
