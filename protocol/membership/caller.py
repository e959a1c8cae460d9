"""The joining host's end of its talk with the hub."""

from contextlib import suppress
from copy import copy
from random import Random

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from protocol.membership.token import Token
from protocol.network.keys import public_key_of
from protocol.wire.joining import ANSWER_SIZE, PART_BYTES, PROLOGUE, Answer, Question
from protocol.wire.membership import MAX_EDITION_BYTES, Outcome, read_text
from protocol.wire.noise import DHLEN, Handshake, Rejected, mac
from protocol.wire.sealed import JOIN_ANSWER, JOIN_QUESTION

GAP = 0.1  # seconds between questions
WINDOW = 8  # parts that are asked for at a time, which is 0.6 Mbit/s each way
MAX_ASKED = 512  # questions whose answers are still awaited


class Caller:
    """Makes one claim. If that is final, it then fetches the file."""

    def __init__(self, token: Token, private_key: bytes, is_final: bool, random: Random) -> None:
        self.outcome: int | None = None  # until the hub answers
        self.reason, self.progress = "", 0  # the second counts the parts that have come
        self._token, self._random = token, random
        self._static = X25519PrivateKey.from_private_bytes(private_key)
        self._claim = token.claim(public_key_of(private_key), is_final)
        self._asked: dict[bytes, tuple[Handshake, int]] = {}  # by the ephemeral key
        self._file, self._parts = Answer(), dict[int, bytes]()
        self._missing = {0: None}  # offsets, in the order in which to ask for them

    @property
    def is_done(self) -> bool:
        if self.outcome == Outcome.ACCEPTED:
            return not (self._claim.is_final and self._missing)
        return self.outcome not in (None, Outcome.WAITING)

    @property
    def edition(self) -> bytes:
        return b"".join(part for _, part in sorted(self._parts.items()))[: self._file.size]

    def ask(self) -> list[bytes]:
        """Call every `GAP`."""
        offsets = [*self._missing][:WINDOW]
        for offset in offsets:
            self._missing[offset] = self._missing.pop(offset)
        return [self._question(offset) for offset in offsets]

    def _question(self, offset: int) -> bytes:
        token, ephemeral = self._token, self._random.randbytes(DHLEN)
        handshake = Handshake(self._static, ephemeral, token.hub_key, PROLOGUE)
        message = handshake.write_initiation(Question(self._claim, token.admin_node, offset).pack())
        self._asked[message[:DHLEN]] = handshake, offset
        if len(self._asked) > MAX_ASKED:
            del self._asked[next(iter(self._asked))]
        message = bytes([JOIN_QUESTION]) + message
        return message + mac(token.hub_key, message)

    def receive(self, datagram: bytes) -> None:
        key, message = datagram[1 : 1 + DHLEN], datagram[1 + DHLEN :]
        if len(datagram) == ANSWER_SIZE and datagram[0] == JOIN_ANSWER and key in self._asked:
            handshake, offset = self._asked[key]
            with suppress(Rejected):  # a forgery must not spoil the handshake, hence the copy
                self._on_answer(Answer.unpack(copy(handshake).read_response(message)), offset)
                del self._asked[key]

    def _on_answer(self, answer: Answer, offset: int) -> None:
        if answer.outcome != Outcome.WAITING or self.outcome is None:
            self.outcome = answer.outcome
        if not 0 < answer.size <= MAX_EDITION_BYTES:
            self.reason = read_text(answer.part)
            return
        if (answer.digest, answer.size) != (self._file.digest, self._file.size):
            self._file, self._parts = answer, {}
            self._missing = dict.fromkeys(range(0, answer.size, PART_BYTES))
        if offset in self._missing:
            del self._missing[offset]
            self._parts[offset], self.progress = answer.part, self.progress + 1
