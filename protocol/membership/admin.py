"""The admin's key, and how it is replaced.

Each key signs the one that succeeds it. So a node that has been off through several replacements
can follow them from the key that it knows, and a node that knows a later key ignores the earlier.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from protocol.errors import BadInput
from protocol.membership.signatures import is_signed, sign, verifier_of
from protocol.network.keys import KEY_BYTES, parse_key, spell_key

MAX_RETIRED = 32  # keys that are remembered
_PURPOSE = b"OFC successor 1"


class Retired(NamedTuple):
    key: bytes
    signature: bytes  # of the key that came next


class Lineage(NamedTuple):
    retired: tuple[Retired, ...]  # the oldest first
    key: bytes

    @property
    def keys(self) -> list[bytes]:
        return [*(each.key for each in self.retired), self.key]

    @property
    def is_unbroken(self) -> bool:
        pairs = zip(self.retired, self.keys[1:], strict=True)
        return all(is_signed(old.key, _PURPOSE, new, old.signature) for old, new in pairs)


@dataclass(frozen=True)
class Admin:
    """What `admin.secret` holds: the private key, and then a line for each that it has replaced."""

    secret: bytes = field(repr=False)
    retired: tuple[Retired, ...] = ()

    @property
    def lineage(self) -> Lineage:
        return Lineage(self.retired, verifier_of(self.secret))

    def replaced_by(self, secret: bytes) -> "Admin":
        last = Retired(self.lineage.key, sign(self.secret, _PURPOSE, verifier_of(secret)))
        return Admin(secret, (*self.retired, last)[-MAX_RETIRED:])

    def spell(self) -> str:
        lines = [self.secret, *(key + signature for key, signature in self.retired)]
        return "".join(spell_key(line) + "\n" for line in lines)

    @classmethod
    def parse(cls, text: str) -> "Admin":
        try:
            secret, *lines = text.split()
            pairs = [parse_key(line, 3 * KEY_BYTES) for line in lines[-MAX_RETIRED:]]
            retired = tuple(Retired(pair[:KEY_BYTES], pair[KEY_BYTES:]) for pair in pairs)
            if (admin := cls(parse_key(secret), retired)).lineage.is_unbroken:
                return admin
        except ValueError:
            pass
        raise BadInput("it is damaged; put back a copy of it")
