"""The Noise IK handshake, as in revision 34 of the specification, whose names these are.

<- s
...
-> e, es, s, ss
<- e, ee, se
"""

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256, Hash
from cryptography.hazmat.primitives.hmac import HMAC
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from protocol.wire.sealed import TAG

PROTOCOL = b"Noise_IK_25519_AESGCM_SHA256"
PROLOGUE = b"OFC link 1"
DHLEN = 32


class Rejected(Exception):
    """The peer's fault: a message that was not made with the right keys."""


def mac(responder: bytes, message: bytes) -> bytes:
    """Shows cheaply that the initiator knows whom it calls, as WireGuard's `mac1` does."""
    digest = HMAC(responder, SHA256())
    digest.update(message)
    return digest.finalize()[:TAG]


class Handshake:
    def __init__(
        self,
        static: X25519PrivateKey,
        ephemeral: bytes,
        peer: bytes = b"",
        prologue: bytes = PROLOGUE,
    ) -> None:
        """Only the initiator knows its `peer`'s public key. The responder reads it."""
        self.peer, self._peer_ephemeral = peer, b""
        self._static, self._ephemeral = static, X25519PrivateKey.from_private_bytes(ephemeral)
        self._hash = self._chaining_key = PROTOCOL.ljust(32, b"\0")
        self._mix_hash(prologue)
        self._mix_hash(peer or _public(static))

    def write_initiation(self, payload: bytes) -> bytes:
        self._mix_hash(message := _public(self._ephemeral))
        self._mix_key(self._ephemeral, self.peer)
        message += self._encrypt_and_hash(_public(self._static))
        self._mix_key(self._static, self.peer)
        return message + self._encrypt_and_hash(payload)

    def read_initiation(self, message: bytes) -> bytes:
        self._peer_ephemeral, rest = message[:DHLEN], message[DHLEN:]
        self._mix_hash(self._peer_ephemeral)
        self._mix_key(self._static, self._peer_ephemeral)
        self.peer = self._decrypt_and_hash(rest[: DHLEN + TAG])
        self._mix_key(self._static, self.peer)
        return self._decrypt_and_hash(rest[DHLEN + TAG :])

    def write_response(self, payload: bytes) -> bytes:
        self._mix_hash(message := _public(self._ephemeral))
        self._mix_key(self._ephemeral, self._peer_ephemeral)
        self._mix_key(self._ephemeral, self.peer)
        return message + self._encrypt_and_hash(payload)

    def read_response(self, message: bytes) -> bytes:
        self._mix_hash(peer_ephemeral := message[:DHLEN])
        self._mix_key(self._ephemeral, peer_ephemeral)
        self._mix_key(self._static, peer_ephemeral)
        return self._decrypt_and_hash(message[DHLEN:])

    def split(self) -> tuple[bytes, bytes]:
        """The keys with which the initiator sends, and the responder."""
        return self._hkdf(b"")

    def _hkdf(self, material: bytes) -> tuple[bytes, bytes]:
        output = HKDF(SHA256(), 64, self._chaining_key, None).derive(material)
        return output[:32], output[32:]

    def _mix_hash(self, data: bytes) -> None:
        digest = Hash(SHA256())
        digest.update(self._hash + data)
        self._hash = digest.finalize()

    def _mix_key(self, private: X25519PrivateKey, public: bytes) -> None:
        try:
            secret = private.exchange(X25519PublicKey.from_public_bytes(public))
        except ValueError:  # too short, or of low order
            raise Rejected from None
        self._chaining_key, self._key = self._hkdf(secret)

    # In this pattern each key is used once, so the nonce is always zero.

    def _encrypt_and_hash(self, plain: bytes) -> bytes:
        self._mix_hash(sealed := AESGCM(self._key).encrypt(bytes(12), plain, self._hash))
        return sealed

    def _decrypt_and_hash(self, sealed: bytes) -> bytes:
        try:
            plain = AESGCM(self._key).decrypt(bytes(12), sealed, self._hash)
        except InvalidTag:
            raise Rejected from None
        self._mix_hash(sealed)
        return plain


def _public(key: X25519PrivateKey) -> bytes:
    return key.public_key().public_bytes_raw()
