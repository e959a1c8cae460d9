"""The errors and warnings that users see. Each is one line with a cause and, if any, a remedy."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches


class OfcError(Exception):
    """Something failed while running. Commands exit with 1."""


class BadInput(OfcError, ValueError):
    """A flag, an argument or a file is wrong. Commands exit with 2."""


_doubts = ContextVar[list[str]]("doubts")


def doubt(text: str) -> None:
    """The input is valid, but may not be what its writer meant."""
    _doubts.get([]).append(text)


@contextmanager
def collect_doubts() -> Iterator[list[str]]:
    token = _doubts.set(doubts := list[str]())
    try:
        yield doubts
    finally:
        _doubts.reset(token)


@contextmanager
def error_context(where: object) -> Iterator[None]:
    """Say where the input was, if it turns out to be bad or doubtful."""
    first = len(doubts := _doubts.get([]))
    try:
        yield
    except BadInput as error:
        raise BadInput(f"{where}: {error}") from None
    doubts[first:] = [f"{where}: {text}" for text in doubts[first:]]


def unknown(noun: str, word: str, known: Iterable[str]) -> BadInput:
    """The error for a word that is not one of `known`, with the nearest one that is."""
    words = sorted(known)
    if nearest := get_close_matches(word[:80].lower(), words, n=1):
        advice = f"did you mean {nearest[0]!r}?"
    elif words:
        advice = f"choose from {some_of(words, 20)}"
    else:
        advice = "there are none"
    return BadInput(f"unknown {noun} {quote(word)}; {advice}")


def some_of(words: Sequence[str], most: int = 10) -> str:
    return ", ".join(words[:most]) + ", ..." * (len(words) > most)


def warn(warnings: Sequence[str], most: int = 8) -> None:
    rest = len(warnings) - most
    for text in [*warnings[:most], *[f"and {rest} more"] * (rest > 0)]:
        logging.getLogger("ofc").warning("warning: %s", sanitize(text))


def quote(value: object) -> str:
    """A user's value, short and safe to print."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def sanitize(text: str) -> str:
    """Foreign text as one line that cannot steer a terminal."""
    return "".join(c if c.isprintable() else " " for c in text)


def first_leaf(error: BaseException) -> BaseException:
    """The error inside trio's exception groups, which is the one that callers expect."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error
