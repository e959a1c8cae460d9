"""Ed25519 signatures. Each names its purpose, so that none can be passed off as another."""

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

SIGNATURE_BYTES = 64


def verifier_of(secret: bytes) -> bytes:
    """The public key."""
    return Ed25519PrivateKey.from_private_bytes(secret).public_key().public_bytes_raw()


def sign(secret: bytes, purpose: bytes, message: bytes) -> bytes:
    return Ed25519PrivateKey.from_private_bytes(secret).sign(purpose + b"\0" + message)


def is_signed(verifier: bytes, purpose: bytes, message: bytes, signature: bytes) -> bool:
    try:
        Ed25519PublicKey.from_public_bytes(verifier).verify(signature, purpose + b"\0" + message)
    except (InvalidSignature, ValueError):
        return False
    return True
