"""The datagrams between a host that joins and the hub.

Each question and its answer are the two messages of a Noise handshake, so the hub keeps no session,
and only the hub can answer. A question is longer than its answer, so a recorded one amplifies
nothing. Once the host's key is in the file, the answers hold that file, a part at a time.
"""

from typing import NamedTuple

import construct as c

from protocol.wire import packet
from protocol.wire.membership import CLAIM, DIGEST_BYTES, Claim, Outcome
from protocol.wire.noise import DHLEN
from protocol.wire.sealed import TAG

PROLOGUE = b"OFC join 1"
PART_BYTES = 880

QUESTION = c.Struct(
    *CLAIM.subcons, "admin_node" / c.Int16ub, "offset" / c.Int32ub, "padding" / c.Bytes(736)
)
ANSWER = c.Struct(
    *("outcome" / c.Int8ub, "digest" / c.Bytes(DIGEST_BYTES), "size" / c.Int32ub),
    "part" / c.Bytes(PART_BYTES),
)
_QUESTION, _ANSWER = packet.layout(QUESTION), packet.layout(ANSWER)
QUESTION_SIZE = 1 + 2 * (DHLEN + TAG) + _QUESTION.size + TAG
ANSWER_SIZE = 1 + 2 * DHLEN + _ANSWER.size + TAG  # it repeats its question's ephemeral key


class Question(NamedTuple):
    claim: Claim
    admin_node: int
    offset: int = 0

    def pack(self) -> bytes:
        return _QUESTION.pack(*self.claim, self.admin_node, self.offset, b"")

    @classmethod
    def unpack(cls, payload: bytes) -> "Question":
        *claim, admin_node, offset, _ = _QUESTION.unpack(payload)
        return cls(Claim._make(claim), admin_node, offset)


class Answer(NamedTuple):
    outcome: int = Outcome.WAITING
    digest: bytes = b""  # of the edition
    size: int = 0  # 0 until the hub has an edition with the host's key
    part: bytes = b""  # from the question's offset on; or else the reason for the outcome

    def pack(self) -> bytes:
        return _ANSWER.pack(*self)

    @classmethod
    def unpack(cls, payload: bytes) -> "Answer":
        return cls._make(_ANSWER.unpack(payload))
