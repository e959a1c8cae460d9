"""Which editions a node believes, and which it moves to; and the token."""

import zlib

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.errors import BadInput
from protocol.membership.admin import Admin, Retired
from protocol.membership.edition import MEMORY, Edition
from protocol.membership.signatures import sign
from protocol.membership.token import Token, is_genuine

ADMIN, THIEF = Admin(b"a" * 32), Admin(b"t" * 32)
TOKEN = Token(b"s" * 16, b"h" * 32, b"f" * 16, 7, "büro.2", ("2001:db8::1", 7500))


def read(data, admin=ADMIN):
    return Edition.read(data, lambda key: key == admin.lineage.key)


def history(length, start=None, word="x", admin=ADMIN):
    editions = [start]
    for number in range(length):
        editions.append(Edition.sign(admin, f"{word}{number}", filter(None, editions[-1:])))
    return editions[1:]


def test_any_changed_byte_is_refused():
    edition = Edition.sign(ADMIN.replaced_by(b"b" * 32), "text", history(1))
    assert (read(edition.data).text, edition.version) == ("text", 2)
    for at in range(len(data := edition.data)):
        for changed in data[:at], data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]:
            with pytest.raises(BadInput):
                read(changed)


def test_only_the_admin_and_its_successors_are_believed():
    second = ADMIN.replaced_by(b"b" * 32)
    third = Admin.parse(second.replaced_by(b"c" * 32).spell())
    assert read(Edition.sign(third, "text").data).text == "text"
    pretender = Admin(THIEF.secret, (Retired(ADMIN.lineage.key, second.retired[0].signature),))
    for signer, trusted in (THIEF, ADMIN), (pretender, ADMIN), (ADMIN, second):
        with pytest.raises(BadInput, match="not signed with this node's admin_key"):
            read(Edition.sign(signer, "text").data, trusted)


def test_a_node_moves_only_forwards_and_never_across_a_fork():
    main = history(MEMORY + 5)
    assert all(main[-1].follows(old) and not old.follows(main[-1]) for old in main[:-1])
    assert not main[3].follows(main[3])
    restored = history(10, main[1], "from a backup")
    assert not any(one.follows(main[5]) or main[5].follows(one) for one in restored)
    merged = Edition.sign(ADMIN, "both", [restored[0], main[5]])
    assert all(map(merged.follows, [restored[0], *main[:6]])) and merged.version == 7


def test_a_new_key_overrides_whatever_the_old_one_has_signed():
    [first] = history(1)
    stolen = history(2 * MEMORY, first)[-1]
    replaced = Edition.sign(ADMIN.replaced_by(b"b" * 32), "text", [first])
    assert replaced.follows(stolen) and not stolen.follows(replaced)


def test_the_same_edit_on_two_hosts_is_one_edition():
    assert history(3) == history(3) != history(3, word="y")


def test_a_text_that_expands_beyond_the_limit_is_refused():
    body = {"key": ADMIN.lineage.key, "retired": [], "version": 1, "ancestors": []}
    for size in 16_000_000, 16_000_002:
        message = msgspec.msgpack.encode(body | {"text": zlib.compress(b"#" * size, 1)})
        data = sign(ADMIN.secret, b"OFC edition 1", message) + message
        if size == 16_000_000:
            assert len(read(data).text) == size
    with pytest.raises(BadInput, match="too long"):
        read(data)


def test_a_token_survives_the_mail_but_no_typing_error():
    word = TOKEN.spell()
    assert word.isalnum() and Token.parse(f' "{word[:70].upper()}\r\n {word[70:]}"\n') == TOKEN
    for at, letter in enumerate(word):
        for other in "", "a" if letter != "a" else "b", letter * 2:
            with pytest.raises(BadInput, match="mistyped"):
                Token.parse(word[:at] + other + word[at + 1 :])


def test_a_claim_cannot_be_given_another_key_or_made_final():
    claim = TOKEN.claim(b"k" * 32, False)
    assert is_genuine(claim)
    assert not any(
        is_genuine(claim._replace(**e)) for e in ({"key": b"l" * 32}, {"is_final": True})
    )


@given(st.binary(max_size=300), st.text(max_size=200))
def test_nonsense_gets_an_error(data, text):
    for parse, value in (read, data), (Token.parse, "ofc1" + text), (Admin.parse, text):
        with pytest.raises(BadInput):
            parse(value)
