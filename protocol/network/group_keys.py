"""The network file's groups, and who may be in which."""

import math
from collections.abc import Collection, Mapping
from functools import partial

from protocol.errors import BadInput, error_context, unknown
from protocol.network.addressing import one_or_more, parse_subnet
from protocol.parsing.document import Section
from protocol.schemes.groups import Group
from protocol.units import parse_name, parse_number, parse_rate
from protocol.wire.label import tag

MAX_ENTRIES, MAX_DEPTH = 2000, 8
WEIGHTS = 1e-9, 1e9


def named_sections(top: Section, key: str) -> dict[str, Section]:
    """Each `[key.NAME]`. Probes carry only a name's tag, so no two may have the same."""
    tables, sections, owners = top.named(key), {}, dict[int, str]()
    if len(tables) > MAX_ENTRIES:
        raise BadInput(f"{key}: there are {len(tables)}, and the limit is {MAX_ENTRIES}")
    for word, table in tables.items():
        with error_context(key):
            name = parse_name(word)
            if (owner := owners.setdefault(tag(name), name)) != name:
                raise BadInput(f"{name} and {owner} have the same checksum; rename one")
        with error_context(f"[{key}.{name}]"):
            sections[name] = Section(table, top)
    return sections


def parse_group(value: object, groups: Collection[str]) -> str:
    if (name := parse_name(value)) not in groups:
        raise unknown("group", name, groups)
    return name


def parse_groups(top: Section) -> dict[str, Group]:
    sections, groups = named_sections(top, "groups"), {}
    for name, section in sections.items():
        with error_context(f"[groups.{name}]"):
            section.allow({"weight", "parent", "max_rate", "users", "clients"})
            groups[name] = Group(
                name,
                section.get("weight", _weight, 1.0),
                section.get("parent", partial(parse_group, groups=sections), None),
                section.get("max_rate", parse_rate, math.inf),
                section.get("users", one_or_more(_user), ()),
                section.get("clients", one_or_more(parse_subnet), ()),
            )
    for name in groups:
        with error_context(f"[groups.{name}]: parent"):
            lineage(name, groups)
    return groups


def _weight(value: object) -> float:
    if not WEIGHTS[0] <= (weight := parse_number(value)) <= WEIGHTS[1]:
        raise BadInput("it must be from 1e-9 to 1e9")
    return weight


def _user(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or not str(value).strip():
        raise BadInput('write accounts by name or number, as in ["alice", 1001]')
    return str(value).strip()


def lineage(name: str, groups: Mapping[str, Group]) -> list[str]:
    """A group, its parent, and so on."""
    names = [name]
    while parent := groups[names[-1]].parent:
        if parent in names:
            raise BadInput(f"the groups go round in a cycle: {', '.join([*names, parent])}")
        names.append(parent)
        if len(names) > MAX_DEPTH:
            raise BadInput(f"groups may nest at most {MAX_DEPTH} deep")
    return names


def gate(name: str, groups: Mapping[str, Group]) -> str | None:
    """The nearest group, at or above this one, that says who its members are."""
    return next((n for n in lineage(name, groups) if groups[n].users or groups[n].clients), None)
