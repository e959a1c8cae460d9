from pathlib import Path

import pytest

from protocol.errors import BadInput
from protocol.io.config import read_config
from protocol.membership.edits import remove_node
from protocol.network.exits import served_by, versions_via
from tests.rigs.fakenet import network_text

A, B = 'ip = "10.201.0.1/24"\n', 'ip = "10.201.0.2/24"\n'


def read(text, **more):
    return read_config(Path("network.toml"), text=text, **more)


@pytest.mark.parametrize(
    ("a", "b", "words"),
    [
        (A + 'via = "b"', B, r"via: b is no exit; write `exit = true` under \[nodes.b\]"),
        (A + 'via = "bb"', B, "did you mean 'b'"),
        (A + 'via = "a"', B, "name the other node"),
        (A + "via = true", B, "name the exit"),
        (A + 'via = "b"\nexit = true', B + "exit = true", "remove either"),
        ('via = "b"', B + "exit = true", "via: it needs a gateway"),
        (A, "exit = true", "exit: it needs a gateway"),
        (A + 'via = "b"', 'ip = "fd88::2/64"\nexit = true', "the same version"),
        (A, B + 'subnets = ["0.0.0.0/0"]', 'is for an exit; write `exit = true`.*via = "b"'),
        (A, B + 'subnets = ["0.0.0.0/1", "128.0.0.0/1"]', "is for an exit"),
    ],
)
def test_what_cannot_work(a, b, words):
    with pytest.raises(BadInput, match=words):
        read(network_text("ab", nodes={"a": a, "b": b}))


def test_an_exit_can_be_cut_off_and_removed():
    text = network_text("ac bc", keyed="abc", nodes={"a": A + 'VIA = "B"', "b": B + "exit = true"})
    before = read(text).network
    assert [node.name for node in served_by(before, "b")] == ["a"]
    assert read(remove_node(text, "b"), strict=True).network.nodes["a"].via is None

    deleted = text[: text.index("[nodes.b]")] + text[text.index("[nodes.c]") :]
    after = read(deleted, before=before)
    assert any("a has no way to the Internet" in doubt for doubt in after.doubts)
    assert not versions_via(after.network, after.network.nodes["a"])
