"""Fitting an outline to a screen: the busiest parts are shown, and each list sums up the rest."""

import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count, islice, takewhile

Row = tuple[str, str]  # its text and its style
DEEPER = 0.9  # what a part counts for, beside the one that it is in
TRIES = 4  # parts for each row of the screen; one that comes late may still fit


@dataclass(eq=False)
class Part:
    rows: Sequence[Row]
    worth: float  # beside the part that it is in, as a rule its share of that
    parts: Sequence["Part"] = ()  # the worthiest first
    rest: Callable[[int], Sequence[Row]] = lambda shown: ()  # what follows so many of those


def fit(sections: Sequence[Part], height: float = math.inf) -> list[Row]:
    """The sections themselves are always shown."""

    def rows() -> list[Row]:
        return [row for section in sections for row in _rows(section, chosen)]

    if height == math.inf:
        chosen = {*_by_worth(sections)}
        return rows()
    chosen = set()
    for part in islice(_by_worth(sections), TRIES * int(height)):
        chosen.add(part)
        if len(rows()) > height:
            chosen.remove(part)
    return rows()


def _by_worth(sections: Sequence[Part]) -> Iterator[Part]:
    """A part counts for less the later it comes, so that a long list leaves room for detail."""
    heap, order = list[tuple[float, int, Sequence[Part], int, float]](), count()

    def offer(parts: Sequence[Part], index: int, scale: float) -> None:
        if index < len(parts):
            worth = scale * parts[index].worth / (index + 1)
            heapq.heappush(heap, (-worth, next(order), parts, index, scale))

    for section in sections:
        offer(section.parts, 0, section.worth)
    while heap:
        negated, _, parts, index, scale = heapq.heappop(heap)
        yield parts[index]
        offer(parts[index].parts, 0, -negated * DEEPER)
        offer(parts, index + 1, scale)


def _rows(part: Part, chosen: set[Part]) -> Iterator[Row]:
    shown = [*takewhile(chosen.__contains__, part.parts)]
    yield from part.rows
    for each in shown:
        yield from _rows(each, chosen)
    yield from part.rest(len(shown))
