"""Read a table of rates and their utilities, as spreadsheets save one."""

import csv
import io
import re
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

from protocol.errors import BadInput, error_context, quote
from protocol.units import parse_number, parse_rate

MAX_POINTS = 10_000
_NUMERIC = re.compile(r"[-+\u2212]?[.,]?[0-9]")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)")  # but not a spreadsheet's error, such as #DIV/0!


class _Point(NamedTuple):
    rate_pps: float
    value: float
    line: int


def parse_points(text: str) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Rising rates from zero, and their utilities."""
    rows, delimiter = _rows(text)
    points, unit, swapped = list[_Point](), "", False
    for line, cells in rows:
        with error_context(f"line {line}"):
            if not _is_data(cells):
                if points or _is_figure(cells[0]):
                    raise BadInput(f"expected a rate and a utility, not {quote(', '.join(cells))}")
                if len(cells) == 2 and any(map(_unit_in, cells)):  # a header; the rest are titles
                    swapped = not _unit_in(cells[0])
                    unit = _unit_in(cells[swapped])
                continue
            if all(map(_is_figure, cells)) and cells[0][-1].isalpha() != cells[1][-1].isalpha():
                swapped = cells[1][-1].isalpha()
            rate, value = (_decimal(cell, delimiter) for cell in cells[:: -1 if swapped else 1])
            if not rate[-1].isalpha():
                rate += unit
            scale = 0.01 if value.endswith("%") else 1
            worth = scale * parse_number(value.removesuffix("%"), zero=True)
            points.append(_Point(parse_rate(rate, zero=True), worth, line))
    points.sort()
    if points and points[0].rate_pps > 0:
        points.insert(0, _Point(0, 0, 0))
    _check(points)
    return tuple(p.rate_pps for p in points), tuple(p.value for p in points)


def _rows(text: str) -> tuple[list[tuple[int, list[str]]], str]:
    """The rows without empty cells or notes, by whichever delimiter makes the most of them data."""

    def split(delimiter: str) -> list[tuple[int, list[str]]]:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [c.strip() for c in row if c.strip()]) for row in reader]
        except csv.Error as error:
            raise BadInput(f"line {reader.line_num}: {error}") from None
        return [
            (line, cells if any(map(_NUMERIC.match, cells[2:])) else cells[:2])
            for line, cells in rows
            if cells and not _COMMENT.match(cells[0])
        ]

    if text.count("\n") > 2 * MAX_POINTS:
        raise BadInput(f"a table may have at most {MAX_POINTS} points")
    tries = [(split(delimiter), delimiter) for delimiter in ";\t|,"]
    return max(tries, key=lambda found: _fit([cells for _, cells in found[0]]))


def _fit(rows: list[list[str]]) -> tuple[int, int]:
    """If no row is data, the split with the most cells gives the clearest error."""
    data = sum(map(_is_data, rows))
    return data, 0 if data else sum(map(len, rows))


def _is_data(cells: list[str]) -> bool:
    return len(cells) == 2 and any(map(_NUMERIC.match, cells))


def _is_figure(cell: str) -> bool:
    """A number or a rate, as opposed to a title that starts with a digit."""
    number = re.fullmatch(r"[-+0-9.,eE% ]*[0-9][ %]*([A-Za-z/]*)", cell)
    return number is not None and (len(number[1]) < 3 or bool(_unit_in(number[1])))


def _unit_in(header: str) -> str:
    """The unit in a heading such as `rate (Mbit/s)` or `rate_pps`."""
    for word in reversed(re.findall(r"[A-Za-z/]{3,}", header)):
        with suppress(BadInput):
            parse_rate(f"1{word}")
            return str(word)
    return ""


def _decimal(cell: str, delimiter: str) -> str:
    """A cell with a decimal comma, written with a point."""
    if delimiter != ";" and re.match(r"[1-9][0-9]{0,2},[0-9]{3}(?![0-9])", cell):
        raise BadInput(f"the comma in {quote(cell)} is ambiguous; write the number without one")
    if delimiter == ";" and re.match(r"[1-9][0-9]{0,2}\.[0-9]{3}(?![0-9])", cell):
        raise BadInput(f"the point in {quote(cell)} is ambiguous; write the number without one")
    return cell.replace(",", ".")


def _check(points: list[_Point]) -> None:
    if len(points) > MAX_POINTS:
        raise BadInput(f"a table may have at most {MAX_POINTS} points")
    for before, point in pairwise(points):
        with error_context(f"line {point.line}"):
            if point.rate_pps == before.rate_pps:
                raise BadInput(f"line {before.line} has the same rate; keep one")
            if point.value < before.value:
                raise BadInput(
                    f"the utility falls from {before.value:g} to {point.value:g};"
                    " more rate must be worth more, so smooth or drop this point"
                )
            if points[0].value < before.value == point.value < points[-1].value:
                raise BadInput(
                    "the utility is flat here, so no price picks a rate; drop this point"
                )
    if not points or points[-1].value <= points[0].value:
        raise BadInput("found no rising rows of a rate and a utility, such as '1Mbit,0.5'")
