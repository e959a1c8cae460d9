"""What programs write, in forms that can be compared while allowing for additions."""

import csv
from contextlib import suppress


def leaves(value, path=()):
    """Each plain value in a JSON document, and the length of each list, with its path."""
    if isinstance(value, list):
        yield (*path, "length"), len(value)
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for key, item in value.items():
            yield from leaves(item, (*path, key))
    else:
        yield path, value


def fields(value, *label):
    """The paths and types in a JSON document, whatever its values and its lists' lengths."""
    return {
        (*label, *(key for key in path if isinstance(key, str)), _kind(leaf))
        for path, leaf in leaves(value)
    }


def _kind(value):
    return "number" if type(value) in (int, float) else type(value).__name__


def read_csv(path):
    with path.open(newline="") as file:
        return [{key: _cell(text) for key, text in row.items()} for row in csv.DictReader(file)]


def _cell(text):
    with suppress(TypeError, ValueError):
        return float(text)
    return text


def columns(path, *label):
    """The name of each column of a CSV file, with its position."""
    return {(*label, *column) for column in enumerate(read_csv(path)[0])}
