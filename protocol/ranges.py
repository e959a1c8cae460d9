"""A set of sequence numbers, kept as sorted runs."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator


class Ranges:
    def __init__(self) -> None:
        self._edges: list[int] = []  # start, stop, start, stop, ...

    def __len__(self) -> int:
        return len(self._edges) // 2

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return zip(self._edges[::2], self._edges[1::2], strict=True)

    def __contains__(self, number: int) -> bool:
        return bisect_right(self._edges, number) % 2 == 1

    @property
    def first(self) -> tuple[int, int]:
        return self._edges[0], self._edges[1]

    def add(self, start: int, stop: int) -> None:
        self._assign(start, stop, 0)

    def remove(self, start: int, stop: int) -> None:
        self._assign(start, stop, 1)

    def _assign(self, start: int, stop: int, parity: int) -> None:
        if start < stop:
            left, right = bisect_left(self._edges, start), bisect_right(self._edges, stop)
            edges = (start, left), (stop, right)
            self._edges[left:right] = [edge for edge, place in edges if place % 2 == parity]
