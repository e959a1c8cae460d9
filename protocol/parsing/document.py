"""Files as people write them: any common encoding, any letter case, and no key ignored."""

import codecs
import re
import tomllib
from collections.abc import Callable, Collection, Iterator
from typing import Any, TypeVar

from protocol.errors import BadInput, error_context, quote, unknown

T = TypeVar("T")
D = TypeVar("D")

MAX_FILE_BYTES = 16_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes, *, lenient: bool = False) -> str:
    """Text with plain spaces and line ends. `lenient` is for files whose words are only labels."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding, "replace" if lenient else "strict")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise BadInput(f"line {line} is not UTF-8 or UTF-16; save the file as UTF-8") from None
    text = re.sub("[\ufeff\u200b]", "", re.sub("[\xa0\u202f]", " ", text))
    return re.sub("\r+\n?", "\n", text).removesuffix("\x1a")


def parse_toml(text: str) -> "Section":
    # The parser's cost grows with the square of a dotted key's depth.
    if re.search(r"^[ \t\[]*+(?:[^.=#\n]++\.){50}", text, re.MULTILINE):
        raise BadInput("a key is nested too deeply")
    try:
        return Section(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        curly = re.search("[\u2018\u2019\u201c\u201d]", text)
        hint = "use straight quotes" if curly else 'text and units go in quotes, as in "500ms"'
        if re.match("Cannot (declare|overwrite|mutate|redefine)", str(error)):
            hint = "a table or a key is given twice; put its keys together in one place"
        raise BadInput(f"not valid TOML: {str(error)[:200]}; {hint}") from None
    except (RecursionError, ValueError):
        raise BadInput("not valid TOML: a value is too deeply nested or too long") from None


class Section:
    """A TOML table whose keys are in lower case, and whose errors name the key."""

    def __init__(self, table: object, outer: "Section | None" = None) -> None:
        if not isinstance(table, dict):
            raise BadInput(f"expected a table of keys, not {quote(table)}")
        self.values: dict[str, Any] = {}
        # Where each key of the file belongs. A key that is added at the end joins the last table.
        self.homes: dict[str, str] = outer.homes if outer else {}
        for key, value in table.items():
            if (folded := key.strip().lower()) in self.values:
                raise BadInput(f"{quote(folded)} is given twice, in different letter case")
            self.values[folded] = value

    def allow(self, keys: Collection[str]) -> None:
        for key in self.values:
            if key in self.homes and key not in keys:
                raise BadInput(f"{key!r} does not belong here; move it {self.homes[key]}")
            if key not in keys:
                raise unknown("key", key, keys)

    def get(self, key: str, parse: Callable[[Any], T], default: D) -> T | D:
        return self.require(key, parse) if key in self.values else default

    def require(self, key: str, parse: Callable[[Any], T]) -> T:
        if key not in self.values:
            raise BadInput(f"the key {key!r} is missing")
        with error_context(key):
            return parse(self.values[key])

    def named(self, key: str) -> dict[str, object]:
        """Each `[key.NAME]` table, by its name."""
        tables = self.values.get(key, {})
        if not (isinstance(tables, dict) and all(isinstance(t, dict) for t in tables.values())):
            raise BadInput(f"{key}: expected a table for each; write each one under [{key}.NAME]")
        with error_context(key):
            return Section(_flatten(tables)).values

    def entries(self, key: str, limit: int) -> Iterator[tuple[str, "Section"]]:
        """Each `[[key]]` table, with the place to name in its errors."""
        tables = self.values.get(key, [])
        if not isinstance(tables, list):
            raise BadInput(f"{key}: write each one under [[{key}]], with double brackets")
        if len(tables) > limit:
            raise BadInput(f"{key}: there are {len(tables)}, and the limit is {limit}")
        for number, table in enumerate(tables, 1):
            with error_context(where := f"[[{key}]] #{number}"):
                section = Section(table, self)
            yield where, section


def _flatten(tables: object) -> object:
    """TOML reads the dots in a name as tables within tables. Put such names together again."""
    if not isinstance(tables, dict):
        return tables
    flat, waiting = {}, list(reversed(tables.items()))
    while waiting:
        name, table = waiting.pop()
        if isinstance(table, dict):
            inner = {key: value for key, value in table.items() if isinstance(value, dict)}
            waiting += [(f"{name}.{key}", value) for key, value in reversed(inner.items())]
            table = {key: value for key, value in table.items() if key not in inner}
            if inner and not table:
                continue
        if name in flat:
            raise BadInput(f"{quote(name)} is given twice")
        flat[name] = table
    return flat
