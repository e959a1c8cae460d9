"""The handshake and the datagrams, against the `noiseprotocol` package."""

import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from hypothesis import given
from hypothesis import strategies as st
from noise.connection import Keypair, NoiseConnection

from ofcd.sessions.cipher import Cipher
from protocol.network.keys import public_key_of
from protocol.wire import packet
from protocol.wire.batch import join
from protocol.wire.noise import Handshake, Rejected
from protocol.wire.packet import Envelope, Kind
from protocol.wire.sealed import Sealed, expand, squeeze

OURS, THEIRS = bytes(range(32)), bytes(range(1, 33))
DATA = [packet.build(Kind.DATA, Envelope(1, 2, 3, 4), bytes([n]) * 400) for n in range(9)]


def ours(peer=b""):
    return Handshake(X25519PrivateKey.from_private_bytes(OURS), b"e" * 32, peer)


def theirs(initiator):
    other = NoiseConnection.from_name(b"Noise_IK_25519_AESGCM_SHA256")
    other.set_prologue(b"OFC link 1")
    other.set_keypair_from_private_bytes(Keypair.STATIC, THEIRS)
    if initiator:
        other.set_keypair_from_public_bytes(Keypair.REMOTE_STATIC, public_key_of(OURS))
    other.set_as_initiator() if initiator else other.set_as_responder()
    other.start_handshake()
    return other


def exchange_data(cipher, other):
    other.encrypt(b""), other.noise_protocol.cipher_state_decrypt.set_nonce(1)  # we count from 1
    sealed = cipher.seal(join(DATA[:5]), 0).datagrams()
    assert [len(datagram) for datagram in sealed] == [1024, 1024, 524]
    assert b"".join(other.decrypt(bytes(datagram[8:])) for datagram in sealed) == join(DATA[:5])
    answer = b"\x30abc\0\0\0\1" + other.encrypt(bytes(DATA[5]))
    assert cipher.open(Sealed.of(answer), 0) == (DATA[5], 0)


def test_as_the_initiator():
    handshake, other = ours(public_key_of(THEIRS)), theirs(initiator=False)
    assert other.read_message(handshake.write_initiation(b"hello")) == b"hello"
    assert handshake.read_response(bytes(other.write_message(b"welcome"))) == b"welcome"
    exchange_data(Cipher(handshake.split(), b"abc", 0), other)


def test_as_the_responder():
    handshake, other = ours(), theirs(initiator=True)
    assert handshake.read_initiation(bytes(other.write_message(b"hello"))) == b"hello"
    assert handshake.peer == public_key_of(THEIRS)
    assert other.read_message(handshake.write_response(b"welcome")) == b"welcome"
    exchange_data(Cipher(handshake.split()[::-1], b"abc", 0), other)


def test_every_bit_of_an_initiation_counts():
    message = bytes(theirs(initiator=True).write_message(b"hello"))
    for wrong in [bytes(32) + message[32:], message[:20], *flips(message)]:
        with pytest.raises(Rejected):
            ours().read_initiation(wrong)


def flips(data):
    return [data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :] for at in range(len(data))]


def ciphers():
    return Cipher((OURS, THEIRS), b"abc", 0), Cipher((THEIRS, OURS), b"abc", 0)


def test_a_damaged_datagram_costs_its_batch_only_itself():
    for at in range(1024 + 4, 2048, 29):
        sender, receiver = ciphers()
        sealed = sender.seal(join(DATA), 0)
        sealed.data[at] ^= 1
        assert receiver.open(sealed, 0) == (join(DATA[:2] + DATA[4:]), 1)


def test_each_datagram_is_taken_once_and_on_its_own_line():
    sender, receiver = ciphers()
    early, late = sender.seal(join(DATA), 0), [sender.seal(join(DATA), 0) for _ in range(1600)]
    assert receiver.open(early, 1) == (b"", 5)
    assert {receiver.open(sealed, 0)[1] for sealed in late} == {0}
    assert receiver.open(early, 0) == (join(DATA), 0)
    assert receiver.open(early, 0) == receiver.open(late[-1], 0) == (b"", 5)
    receiver.open([sender.seal(join(DATA), 0) for _ in range(100)][-1], 0)
    assert receiver.open(early, 0) == (b"", 5)  # it has left the window


@given(st.lists(st.binary(max_size=300) | st.integers(1, 400).map(bytes)))
def test_squeezing_loses_nothing(parts):
    whole = bytearray(b"".join(parts)[:500].ljust(500, b"\0"))
    assert expand(bytes(squeeze(whole))) == whole
