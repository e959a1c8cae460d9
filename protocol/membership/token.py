"""A token: all that a new host needs to find its network, and to be let in.

Its secret is the seed of a signing key, whose public half is the node's `invitation` in the file.
So every node can check a claim to that place, and none but the token's holder can make one.
"""

import base64
import hashlib
import zlib
from dataclasses import dataclass, field

import construct as c

from protocol.errors import BadInput
from protocol.membership.signatures import is_signed, sign, verifier_of
from protocol.network.keys import KEY_BYTES
from protocol.units import Address, format_address, parse_address, parse_name
from protocol.wire.membership import Claim

PREFIX, SECRET_BYTES, FINGERPRINT_BYTES = "ofc1", 16, 16
_PURPOSE = b"OFC claim 1"
_TEXT = c.PascalString(c.VarInt, "utf8")
TOKEN = c.Struct(
    "secret" / c.Bytes(SECRET_BYTES),
    "hub_key" / c.Bytes(KEY_BYTES),
    "admin_fingerprint" / c.Bytes(FINGERPRINT_BYTES),
    "admin_node" / c.Int16ub,
    "tcp_port" / c.Int16ub,
    "name" / _TEXT,
    "hub" / _TEXT,
)


def fingerprint(admin_key: bytes) -> bytes:
    return hashlib.sha256(admin_key).digest()[:FINGERPRINT_BYTES]


def invitation_of(secret: bytes) -> bytes:
    return verifier_of(_seed(secret))


def _seed(secret: bytes) -> bytes:
    return hashlib.sha256(_PURPOSE + secret).digest()


def is_genuine(claim: Claim) -> bool:
    """Whether the holder of its invitation's token has made it."""
    message = claim.key + bytes([claim.is_final])
    return is_signed(claim.invitation, _PURPOSE, message, claim.signature)


@dataclass(frozen=True)
class Token:
    secret: bytes = field(repr=False)
    hub_key: bytes
    admin_fingerprint: bytes
    admin_node: int  # the id of the node that is to judge it
    name: str  # of the node that is invited
    hub: Address
    tcp_port: int = 0  # the hub's, if it has one

    def claim(self, key: bytes, is_final: bool) -> Claim:
        signature = sign(_seed(self.secret), _PURPOSE, key + bytes([is_final]))
        return Claim(invitation_of(self.secret), key, is_final, signature)

    def spell(self) -> str:
        """One word of letters and digits, which ends in a checksum."""
        data = TOKEN.build(vars(self) | {"hub": format_address(self.hub)})
        data += zlib.crc32(data).to_bytes(4)
        return PREFIX + base64.b32encode(data).decode().rstrip("=").lower()

    @classmethod
    def parse(cls, text: str) -> "Token":
        """A mail program may have broken it into lines. No error quotes it."""
        word = "".join(text.split()).strip("\"'`\ufeff").lower()
        letters = word.removeprefix(PREFIX)
        try:
            found = TOKEN.parse(base64.b32decode(letters + "=" * (-len(letters) % 8), True))
            keys = found.secret, found.hub_key, found.admin_fingerprint, found.admin_node
            token = cls(*keys, parse_name(found.name), parse_address(found.hub), found.tcp_port)
            if token.spell() == word:
                return token
        except (ValueError, c.ConstructError):
            pass
        raise BadInput(
            f"the token is mistyped or cut short; copy all of the word, from `{PREFIX}` on,"
            " that `ofc invite` printed"
        )
