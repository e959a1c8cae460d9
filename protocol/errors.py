"""The errors that users see. Each is one line with a cause and, if there is one, a remedy."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class OfcError(Exception):
    """Something failed while running. Commands exit with 1."""


class BadInput(OfcError, ValueError):
    """A flag, an argument or a file is wrong. Commands exit with 2."""


@contextmanager
def error_context(where: object) -> Iterator[None]:
    """Say where the input was, if it turns out to be bad."""
    try:
        yield
    except BadInput as error:
        raise BadInput(f"{where}: {error}") from None


def unknown(noun: str, word: str, known: Iterable[str]) -> BadInput:
    """The error for a word that is not one of `known`, with the nearest one that is."""
    words = sorted(known)
    if nearest := get_close_matches(word[:80].lower(), words, n=1):
        advice = f"did you mean {nearest[0]!r}?"
    elif words:
        advice = "choose from " + ", ".join(words[:20]) + (", ..." if len(words) > 20 else "")
    else:
        advice = "there are none"
    return BadInput(f"unknown {noun} {quote(word)}; {advice}")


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
