"""Letters, which any daemon may send to any other.

Like a survey, each travels as an ack from port 0 to port 0, which an earlier release passes on. The
first byte after the flow's id tells them apart.
"""

from collections.abc import Callable

from protocol.wire import packet
from protocol.wire.membership import Claim, Piece, Standing, Verdict, Want
from protocol.wire.packet import BODY_AT, FLOW, Envelope, Kind, Malformed
from protocol.wire.rendezvous import Offer, Sighting

SUBJECT_AT: int = BODY_AT + FLOW.sizeof()

Letter = Standing | Want | Piece | Claim | Verdict | Offer | Sighting
Send = Callable[[bytearray, float], object]  # routes a daemon's own packet, at that time
# A survey has 0 and 1.
_KINDS: dict[int, type[Letter]] = {2: Standing, 3: Want, 4: Piece, 5: Claim, 6: Verdict}
_KINDS |= {7: Offer, 8: Sighting}
_SUBJECTS = {kind: bytes([subject]) for subject, kind in _KINDS.items()}


def is_letter(ack: bytearray) -> bool:
    return ack[SUBJECT_AT] >= min(_KINDS)


def build_letter(letter: Letter, destination: int = 0, source: int = 0) -> bytearray:
    body = bytes(FLOW.sizeof()) + _SUBJECTS[type(letter)] + letter.pack()
    return packet.build(Kind.ACK, Envelope(destination, 0, source, 0), body)


def read_letter(ack: bytearray) -> Letter:
    if (kind := _KINDS.get(ack[SUBJECT_AT])) is None:
        raise Malformed
    return kind.unpack(bytes(ack[SUBJECT_AT + 1 :]))
