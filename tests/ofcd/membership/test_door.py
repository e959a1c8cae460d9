"""A host that joins, and the hub's answers to it, on the virtual clock."""

from dataclasses import replace
from random import Random

import pytest

from protocol.membership.caller import GAP, Caller
from protocol.membership.edition import Edition
from protocol.membership.invitations import admit, invite, judge
from protocol.membership.token import Token, invitation_of
from protocol.network.keys import public_key_of
from protocol.wire.membership import Outcome, Verdict
from protocol.wire.sealed import JOIN_ANSWER, Sealed
from tests.rigs.fakenet import private_key
from tests.rigs.members import Members, absent_nodes, config_of

STRANGER = "127.0.0.1", 50_000


@pytest.fixture
def net():
    """The admin, a, is behind NAT, and b is the hub."""
    net, secret = Members("ab", hidden="a"), b"s" * 16
    a, hub = net.network.nodes.values()
    net.token = Token(secret, hub.public_key, b"", a.id, "new", hub.address)
    text = net.text + absent_nodes(100, "b")
    text = invite(text, config_of(text).network, "new", hub, {}, invitation_of(secret), 60, 0)
    net.time_to_reach(net.sign(text), "ab")

    def on_claim(claim, source):
        text = net.gossip("a").held.text
        node = config_of(text).network.nodes["new"]
        outcome = judge(claim, node, net.now)
        if outcome == Outcome.ACCEPTED and claim.is_final and node.is_invited:
            net.sign(admit(text, "new", claim.key))
        net.routers["a"].membership.post.send(Verdict(claim, outcome), source, net.now)

    net.routers["a"].membership.on_claim = on_claim
    return net


def ask(net, question):
    answers = []
    net.tap = lambda _, peer, batch: peer == STRANGER and answers.append(bytes(batch.data))
    net.deliver(STRANGER, net.address("b"), Sealed.of(question))
    assert all(each[0] == JOIN_ANSWER and len(each) < len(question) for each in answers)
    return answers


def call(net, *callers, loss=0.0, seconds=10):
    for _ in range(round(seconds / GAP)):
        for caller in (each for each in callers if not each.is_done):
            for answer in (answer for each in caller.ask() for answer in ask(net, each)):
                if net.random.random() >= loss:
                    caller.receive(answer[:-1] + bytes([answer[-1] ^ 1]))
                    caller.receive(answer)
        net.run(GAP)
    return [caller.outcome for caller in callers]


def caller(net, name="one", is_final=True, **changes):
    return Caller(replace(net.token, **changes), private_key(name), is_final, Random(name))


def test_of_two_hosts_with_one_token_one_joins_though_answers_are_lost(net):
    callers = caller(net), caller(net, "two")
    assert call(net, *callers, loss=0.4) == [Outcome.ACCEPTED, Outcome.USED]
    text = Edition.read(callers[0].edition, lambda key: True).text
    assert config_of(text).network.nodes["new"].public_key == public_key_of(private_key("one"))
    assert not callers[1].edition


def test_a_host_that_heard_nothing_finishes_on_a_second_try_without_the_admin(net):
    assert call(net, caller(net), loss=1, seconds=2) == [None]
    net.kill("a"), net.kill("b"), net.run(100), net.start("b")
    again = Caller(net.token, private_key("one"), True, Random(2))
    assert call(net, again, seconds=2) == [Outcome.ACCEPTED]
    assert again.edition == net.disks["b"].data


def test_asking_first_uses_nothing_up_and_gives_no_file(net):
    before, first = net.disks["b"], caller(net, is_final=False)
    assert call(net, first, seconds=1) == [Outcome.ACCEPTED]
    assert net.disks["b"] == before and not first.edition
    net.run(60)
    assert call(net, late := caller(net, "two"), seconds=1) == [Outcome.EXPIRED]
    assert not late.edition


def test_a_stranger_gets_no_answer(net):
    member = caller(net)  # who has read the invitation in the file, but has no token
    member._claim = member._claim._replace(signature=bytes(64))
    thief = caller(net, "two")  # who has seen another's claim
    thief._claim = caller(net)._claim
    others = caller(net, secret=b"x" * 16), caller(net, hub_key=public_key_of(bytes(32)))
    assert call(net, member, thief, *others, seconds=0.5) == [None] * 4
    [question] = caller(net, "three", False).ask()
    assert ask(net, question) and not ask(net, question)
