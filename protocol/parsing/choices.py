"""Laws, utilities, rules and feedback are chosen from tables, as `NAME[:key=value,...]`.

Each entry is a dataclass, and its fields are the keys. A parameter is a positive number, or may be
zero if that is its default.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

from protocol.errors import BadInput, error_context, quote, unknown
from protocol.units import parse_integer, parse_number, parse_text

T = TypeVar("T")


def parameters(entry: Any) -> dict[str, Any]:
    """The keys that an entry takes, and their defaults."""
    return {f.name: f.default for f in dataclasses.fields(entry) if f.init and not f.kw_only}


def look_up(noun: str, table: Mapping[str, T], value: object) -> T:
    name = parse_text(value).lower()
    if name not in table:
        raise unknown(noun, name, table)
    return table[name]


def name_in(table: Mapping[str, type], instance: object) -> str:
    return next(name for name, entry in table.items() if entry is type(instance))


def settings(instance: object) -> dict[str, float]:
    """The parameters that differ from their defaults."""
    values = {key: getattr(instance, key) for key in parameters(instance)}
    return {key: value for key, value in values.items() if value != parameters(instance)[key]}


def spell(table: Mapping[str, type], instance: object) -> str:
    """The inverse of `choose`."""
    pairs = ",".join(f"{key}={value!r}" for key, value in settings(instance).items())
    return f"{name_in(table, instance)}:{pairs}".rstrip(":")


def create(entry: type[T], values: Mapping[str, object]) -> T:
    defaults, parsed = parameters(entry), dict[str, float]()
    for key, value in values.items():
        if key not in defaults:
            raise unknown("parameter", key, defaults)
        with error_context(key):
            if isinstance(defaults[key], int):
                parsed[key] = parse_integer(value, 1, 1000)
            else:
                parsed[key] = parse_number(value, zero=defaults[key] == 0)
    return entry(**parsed)


def choose(noun: str, table: Mapping[str, type[T]], spec: object) -> T:
    name, _, rest = parse_text(spec).partition(":")
    entry, values = look_up(noun, table, name), {}
    for pair in filter(str.strip, rest.split(",")):
        key, equals, value = pair.partition("=")
        if not equals:
            raise BadInput(f"{quote(pair)} is not key=value")
        if (key := key.strip().lower()) in values:
            raise BadInput(f"{quote(key)} is given twice")
        values[key] = value
    return create(entry, values)
