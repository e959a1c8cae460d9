"""What hellos say for the sake of repair. It follows their samples, and takes the room of some.

The end that keeps packets makes an **offer**, and the far end answers with a **receipt**. Each
receipt lists all that is missing, so the next one makes up for one that is lost. Either is left out
when there is nothing to say, and an earlier release neither sends nor reads them.
"""

from typing import NamedTuple

import construct as c

from protocol.wire import packet
from protocol.wire.advice import DUE_AT
from protocol.wire.packet import WRAP
from protocol.wire.report import SAMPLE, SAMPLES_AT

OFFER = c.Struct("epoch" / c.Int16ub, "oldest" / c.Int32ub, "wait_milliseconds" / c.Int16ub)
RECEIPT = c.Struct(
    "epoch" / c.Int16ub, "first" / c.Int32ub, "given_up" / c.Int16ub, "count" / c.Int8ub
)
RUN = c.Struct("arrived" / c.Int8ub, "missing" / c.Int8ub)  # `count` of them follow a receipt
_OFFER, _RECEIPT = packet.layout(OFFER), packet.layout(RECEIPT)
_RUN_SIZE, _SAMPLE_SIZE = packet.layout(RUN).size, packet.layout(SAMPLE).size
_FIXED = _OFFER.size + _RECEIPT.size
LEAST_SAMPLES = 8  # which leave room for 117 runs
_MAX_RUNS = (DUE_AT - SAMPLES_AT - _FIXED - LEAST_SAMPLES * _SAMPLE_SIZE) // _RUN_SIZE
_LONGEST, TOTALS = 255, 1 << 16


class Offer(NamedTuple):
    epoch: int  # a new one means a new count; it is never zero
    oldest: int  # nothing before this number will be sent again
    wait: float  # seconds for which to hold a packet for an earlier one


class Receipt(NamedTuple):
    epoch: int  # of the offer that it answers
    first: int  # nothing before this number is awaited
    missing: list[tuple[int, int]]  # the start and stop of each run, from `first` on
    end: int  # the others before this number have arrived
    given_up: int  # a running total of the packets that never came, in 16 bits
    is_whole: bool = True  # no number after `end` has arrived; or else the rest did not fit


def _runs(receipt: Receipt) -> bytes:
    """As many as fit. The first are the most urgent, and the rest are told once those have come."""
    runs, at = bytearray(), receipt.first
    for start, stop in [*receipt.missing, (receipt.end, receipt.end)]:
        while at < stop and len(runs) < _MAX_RUNS * _RUN_SIZE:
            at += (arrived := min(max(start - at, 0), _LONGEST))
            at += (missing := min(stop - at, _LONGEST) if at >= start else 0)
            runs += bytes((arrived, missing))
    return bytes(runs)


def pack(offer: Offer | None, receipt: Receipt | None) -> bytes:
    if not (offer or receipt):
        return b""
    (epoch, oldest, wait), receipt = offer or Offer(0, 0, 0), receipt or Receipt(0, 0, [], 0, 0)
    runs = _runs(receipt)
    return (
        _OFFER.pack(epoch, oldest % WRAP, round(1000 * wait))
        + _RECEIPT.pack(
            receipt.epoch, receipt.first % WRAP, receipt.given_up % TOTALS, len(runs) // _RUN_SIZE
        )
        + runs
    )


def samples_beside(packed: bytes) -> int:
    """How many a hello has room for."""
    return (DUE_AT - SAMPLES_AT - len(packed)) // _SAMPLE_SIZE


def write(hello: bytearray, samples: int, packed: bytes) -> None:
    at = SAMPLES_AT + samples * _SAMPLE_SIZE
    hello[at : at + len(packed)] = packed


def read(hello: bytearray, samples: int) -> tuple[Offer | None, Receipt | None]:
    """Their numbers are the low 32 bits of the true ones."""
    if (at := SAMPLES_AT + samples * _SAMPLE_SIZE) + _FIXED > DUE_AT:
        return None, None
    epoch, oldest, milliseconds = _OFFER.unpack_from(hello, at)
    offer = Offer(epoch, oldest, milliseconds / 1000) if epoch else None
    epoch, first, given_up, count = _RECEIPT.unpack_from(hello, at + _OFFER.size)
    if not epoch:
        return offer, None
    runs, missing, end = hello[at + _FIXED : DUE_AT][: count * _RUN_SIZE], [], first
    for arrived, length in zip(runs[::2], runs[1::2], strict=False):
        end += arrived + length
        missing += [(end - length, end)] if length else []
    return offer, Receipt(epoch, first, missing, end, given_up, count < _MAX_RUNS)
