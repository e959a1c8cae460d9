"""X25519 keys, spelled as wg(8) spells them. No error quotes one, as it may be a private key."""

import base64
from functools import lru_cache

from protocol.errors import BadInput

KEY_BYTES = 32


def spell_key(key: bytes) -> str:
    return base64.b64encode(key).decode()


def parse_key(value: object, size: int = KEY_BYTES) -> bytes:
    try:
        key = base64.b64decode(value.strip(), validate=True) if isinstance(value, str) else b""
    except ValueError:
        key = b""
    if len(key) != size:
        raise BadInput("this is not a key, which is 44 characters that end in =; see `ofc keygen`")
    return key


def parse_public_key(value: object) -> bytes:
    return _checked(parse_key(value))


@lru_cache(maxsize=8192)  # a changed file is read several times, with nearly the same keys
def _checked(key: bytes) -> bytes:
    # Not above: a network with no keys has no need of the library's time and memory.
    from cryptography.hazmat.primitives.asymmetric import x25519

    try:
        x25519.X25519PrivateKey.generate().exchange(x25519.X25519PublicKey.from_public_bytes(key))
    except ValueError:
        raise BadInput("no private key has this public key; see `ofc keygen`") from None
    return key


def public_key_of(private: bytes) -> bytes:
    from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

    return X25519PrivateKey.from_private_bytes(private).public_key().public_bytes_raw()
