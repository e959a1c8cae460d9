"""Changing the text of a network file, and leaving its comments and layout as they are.

tomlkit does the editing. It is given one table of the text at a time: over a whole file it takes
seconds for a thousand nodes, and it gathers `[[links]]` that stand apart into one place.
"""

import re
import tomllib
import unicodedata
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from contextlib import contextmanager
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import AoT, InlineTable

from protocol.errors import BadInput

Table = MutableMapping[str, Any]
_HEADER = re.compile(r"^(?=[ \t]*\[)", re.MULTILINE)
# The keys by which the entries of these tables name nodes.
_NAMING: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("links", "changes"), ("between",)),
    **dict.fromkeys(("tunnels", "flows"), ("from", "to")),
}


@contextmanager
def _or_by_hand() -> Iterator[None]:
    try:
        yield
    except (TOMLKitError, ValueError):
        raise BadInput(
            "the file is laid out in a way that this cannot edit; give each node and link a table"
        ) from None


@_or_by_hand()
def set_top_key(text: str, key: str, value: str, comment: str) -> str:
    """The `comment` goes above a key that is new."""
    top, *tables = _split(text)
    document = tomlkit.parse(top)
    if known := _spelling(document, key):
        document[known] = value
        return "".join([tomlkit.dumps(document), *tables])
    keys, remarks = _without_remarks(top)
    line = f"# {comment}\n{tomlkit.dumps({key: value})}"
    return "".join([keys, "\n" * bool(keys), line, remarks or "\n", *tables])


@_or_by_hand()
def add_node(text: str, name: str, keys: Mapping[str, object], hub: str) -> str:
    """With a link to the hub."""
    top, *tables = _split(text)
    document, link = tomlkit.parse(top), {"between": [name, hub]}
    spelled = tomllib.loads(text)
    nodes, links = (_spelling(spelled, key) or key for key in ("nodes", "links"))
    added: dict[str, object] = {nodes: {name: keys}, links: [link]}
    if isinstance(document.get(nodes), InlineTable):  # which TOML lets nothing else extend
        document[nodes][name] = _inline(keys)
        del added[nodes]
    if links in document:
        document[links].append(_inline(link))
        del added[links]
    text = "".join([tomlkit.dumps(document), *tables])
    return text + "\n" * (not text.endswith("\n\n")) + tomlkit.dumps(added) if added else text


def change_node(text: str, name: str, keys: Mapping[str, object], without: str = "") -> str:
    """Set some keys of a node, in the table that has its `invitation`, and delete one."""

    def change(document: Table) -> None:
        for parent, key, path in _tables(document, "nodes"):
            if path == name and _spelling(table := parent[key], "invitation"):
                for each, value in keys.items():
                    table[_spelling(table, each) or each] = value
                if known := _spelling(table, without):
                    del table[known]

    return _edit(text, name, change)


def remove_node(text: str, name: str) -> str:
    """With every entry that names it, and every `via`."""

    def names_it(entry: object, keys: tuple[str, ...]) -> bool:
        table = entry if isinstance(entry, Mapping) else {}
        values = [value for key, value in table.items() if _fold(key) in keys]
        words = [word for v in values for word in (v if isinstance(v, list) else [v])]
        return name in map(_fold, words)

    def remove(document: Table) -> None:
        for parent, key, path in _tables(document, "nodes"):
            if path == name:
                _delete(parent, key)
            elif names_it(table := parent[key], ("via",)):
                del table[_spelling(table, "via")]
        for kind, keys in _NAMING.items():
            for parent, key, _ in _tables(document, kind):
                if names_it(parent[key], keys):
                    _delete(parent, key)
            if isinstance(entries := document.get(_spelling(document, kind)), list):
                for index in reversed(range(len(entries))):
                    if names_it(entries[index], keys):
                        del entries[index]
                if isinstance(entries, AoT) and not entries:
                    del document[_spelling(document, kind)]

    return _edit(text, name, remove)


@_or_by_hand()
def _edit(text: str, name: str, edit: Callable[[Table], None]) -> str:
    """Edit each table that may have the name in it. The comments after its last key stay."""
    parts, is_gone, link_is_gone = list[str](), False, False
    for part in _split(text):
        keys, remarks = _without_remarks(part)
        links = (table := tomllib.loads(part)).get(_spelling(table, "links"))
        if link_is_gone and isinstance(links, dict):  # one of its `[[links.lines]]`
            keys = ""
        elif name in _fold(part) or "\\" in part:
            edit(document := tomlkit.parse(keys))
            keys = tomlkit.dumps(document)
        is_gone = bool(table) and not keys.strip()
        link_is_gone = is_gone if isinstance(links, list) else link_is_gone
        parts.append(remarks.lstrip("\n") if is_gone else keys + remarks)
    edited = "".join(parts)
    edit(meant := tomllib.loads(text))
    if _pruned(tomllib.loads(edited)) != _pruned(meant):
        raise ValueError
    return edited.rstrip("\n") + "\n" if is_gone else edited


def _pruned(value: object) -> object:
    """Without its empty tables and lists, which mean nothing."""
    if not isinstance(value, dict):
        return repr(value)
    pruned = {key: _pruned(each) for key, each in value.items() if each != []}
    return {key: each for key, each in pruned.items() if each != {}}


def _split(text: str) -> list[str]:
    """The keys at the top, and then each table. A bracket may also open a line within a value."""
    parts, part = [], ""
    for piece in _HEADER.split(text if text.endswith("\n") else text + "\n"):
        if _is_whole(part := part + piece):
            parts.append(part)
            part = ""
    return parts


def _is_whole(text: str) -> bool:
    try:
        tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return False
    return True


def _without_remarks(part: str) -> tuple[str, str]:
    """The comments and blank lines at its end are more likely to be about what follows."""
    lines = part.splitlines(keepends=True)
    end = len(lines)
    while end and lines[end - 1].lstrip()[:1] in ("", "#"):
        end -= 1
    while not _is_whole("".join(lines[:end])):  # those lines were the end of a long string
        end += 1
    return "".join(lines[:end]), "".join(lines[end:])


def _tables(document: Table, kind: str) -> list[tuple[Table, str, str]]:
    """Each `[kind.NAME]`: its parent, its key there and its name, whose dots may be nesting."""

    def within(parent: object, prefix: str) -> Iterator[tuple[Table, str, str]]:
        for key, value in parent.items() if isinstance(parent, MutableMapping) else ():
            if isinstance(value, Mapping) and isinstance(parent, MutableMapping):
                yield from within(value, f"{prefix}{_fold(key)}.")
                yield parent, key, prefix + _fold(key)

    return [*within(document.get(_spelling(document, kind)), "")]


def _delete(parent: Table, key: str) -> None:
    """A table within it is another entry, whose name only begins the same way."""
    table = parent[key]
    own = [each for each, value in table.items() if not isinstance(value, Mapping)]
    if len(own) == len(table):
        del parent[key]
    for each in own if len(own) < len(table) else ():
        del table[each]


def _inline(keys: Mapping[str, object]) -> InlineTable:
    (table := tomlkit.inline_table()).update(keys)
    return table


def _spelling(table: Mapping[str, object], key: str) -> str:
    return next((each for each in table if _fold(each) == key), "")


def _fold(word: object) -> str:
    return unicodedata.normalize("NFC", str(word).strip().lower())
