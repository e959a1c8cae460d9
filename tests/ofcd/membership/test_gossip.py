"""The signed file on its way through a network, on the virtual clock."""

from collections import Counter
from random import Random

import pytest

from protocol.membership.admin import Admin
from protocol.membership.edition import Edition
from protocol.membership.edits import remove_node
from protocol.wire.membership import MAX_EDITION_BYTES, Stamp, Standing, Want
from tests.rigs.members import ADMIN, Members


def settled(*shape, **more):
    net = Members(*shape, **more)
    net.delay = 0.02
    net.run(2)
    return net


def noise(size):
    return f"# {Random(0).randbytes(size).hex()}\n"


def letters(net, seconds):
    """How many each node sends in the next while, by kind."""
    counts, posts = Counter(), {n: r.membership.post for n, r in net.routers.items()}
    for node, post in posts.items():

        def send(letter, *more, node=node, send=post.send):
            counts[node, type(letter).__name__] += 1
            send(letter, *more)

        post.send = send
    net.run(seconds)
    for post in posts.values():
        del post.send
    return counts


@pytest.mark.parametrize("seed", range(3))
def test_a_change_crosses_a_lossy_chain_from_behind_nat_and_then_all_is_quiet(seed):
    net = settled("ab bc cd", hidden="a", seed=seed)
    net.loss = 0.05
    assert net.time_to_reach(net.sign(net.text + "# new\n"), "abcd") < 5
    net.loss = 0
    net.run(3)
    assert not letters(net, 10)


def test_a_node_that_was_off_catches_up_while_the_admin_is_off():
    net = settled("ab bc cd")
    net.kill("c")
    for word in "one", "two", "three":
        net.time_to_reach(edition := net.sign(f"{net.text}# {word}\n"), "ab")
    net.kill("a"), net.run(90), net.start("c")
    assert net.time_to_reach(edition, "cd") < 5


def test_a_node_passes_on_what_it_cannot_take_and_the_roll_says_who_lags():
    net = settled("ab bc ad")
    net.stuck.add("b"), net.kill("d")
    net.time_to_reach(net.sign(net.text + "# new\n"), "ac", 5)
    net.gossip("b").own = net.gossip("b").own._replace(note="its disk is full")
    net.run(3)
    roll = net.roll()
    assert [(row.state, row.version, row.reached) for row in roll.values()] == [
        *(("current", 2, "here"), ("lags", 1, "link")),
        *(("current", 2, "via b"), ("unreachable", 1, "no")),
    ]
    assert roll["b"].note == "its disk is full"


def test_the_file_passes_a_node_that_reads_no_letters():
    net = Members("ab bc cd")
    net.routers["b"].membership.receive = net.routers["b"].membership.tick = lambda *_: None
    net.run(2)
    assert net.time_to_reach(net.sign(net.text + "# new\n"), "acd") < 5
    assert net.roll()["b"].state == "silent"


def test_a_removed_node_is_cut_off_and_its_old_file_does_not_spread():
    net = settled("ab bc ac")
    net.sink("b"), (flow := net.source("cb")), net.run(2)
    net.time_to_reach(edition := net.sign(remove_node(net.text, "c")), "ab", 5)
    net.kill("c"), net.start("c"), net.run(10)
    assert net.having(edition) == {"a", "b"} and not net.link("cb").up and flow.error


def test_a_neighbour_cannot_pass_off_its_own_file():
    net = settled("ab bc")
    net.stuck.add("c")
    net.sign(net.text + "# forged\n", "c", admin=Admin(bytes(32)))
    net.run(3)
    assert net.having(net.first) == {*"abc"} and net.gossip("b").held == net.first
    assert "ignores c's file" in net.roll()["b"].note
    assert not letters(net, 30)["b", "Want"]


def test_an_admin_with_a_new_secret_takes_the_old_key_s_file_for_no_fork():
    net, forks = settled("ab"), []
    net.stuck.add("a")  # its router has yet to get the file with the new key
    net.gossip("a").on_fork = forks.append
    net.gossip("a").hold(Edition.sign(Admin(bytes(32)), net.text + "# new key\n"))
    net.run(2)
    assert not forks


@pytest.mark.parametrize("trick", ["silent", "changing"])
def test_a_node_cannot_put_off_its_removal_by_claiming_news(trick):
    net = settled("zb bc", admin="z")
    post, hub = net.routers["c"].membership.post, net.network.nodes["b"].id

    def boast():
        stamp = Stamp(9, int(net.now * 10 * (trick == "changing")).to_bytes(8))
        post.send(Standing(held=stamp, size=MAX_EDITION_BYTES, takes_files=True), hub, net.now)
        net.poll(net.address("c"))

    net.every(0.1, boast), net.run(1)
    assert net.time_to_reach(net.sign(remove_node(net.text, "c")), "b") < 5


def test_two_admins_make_a_fork_that_is_told_and_no_node_flips():
    net, forks = settled("ab bc cd"), []
    net.gossip("a").on_fork = forks.append
    ours, theirs = (net.sign(f"{net.text}# {node}\n", node) for node in "ad")
    net.run(3)
    sides = net.having(ours), net.having(theirs)
    assert sides == ({"a", "b"}, {"c", "d"}) and forks == [theirs]
    net.run(30)
    assert sides == (net.having(ours), net.having(theirs)) and net.roll()["d"].state == "forked"
    assert net.time_to_reach(net.sign(ours.text, parents=[ours, theirs]), "abcd") < 5


def test_a_large_file_leaves_a_full_link_s_flow_four_fifths_of_its_rate():
    net = settled("ab", "200pps")
    net.sink("b"), (flow := net.source("ab")), net.run(5)
    [before] = net.rates([flow], 2)
    edition = net.sign(net.text + noise(45_000))  # as much as a thousand nodes come to
    rates = [net.rates([flow], 0.5)[0] for _ in range(20)]
    assert min(rates) > 0.8 * before and "b" in net.having(edition)


def test_asking_for_the_file_without_end_gets_it_no_faster():
    net = settled("ab", "200pps")
    edition = Edition.sign(ADMIN, noise(100_000))
    net.gossip("a").held, hub = edition, net.network.nodes["a"].id
    net.sink("b"), net.source("ab"), net.run(5)
    post = net.routers["b"].membership.post
    net.every(0.1, lambda: post.send(Want(edition.stamp, [*range(200)]), hub, net.now))
    assert 0 < letters(net, 5)["a", "Piece"] < 0.1 * 200 * 5
