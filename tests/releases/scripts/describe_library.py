"""Writes, as JSON, what `import ofc` offers a caller, and the arguments that it requires."""

import inspect
import json
from typing import get_args

import ofc

offers, requires = [], []


def describe_function(name, function):
    offers.append((name, "async" if inspect.iscoroutinefunction(function) else "plain"))
    for position, each in enumerate(inspect.signature(function, eval_str=True).parameters.values()):
        if each.kind is each.VAR_KEYWORD:  # an unpacked TypedDict
            for keys in get_args(each.annotation):
                offers.extend((name, "keyword", key) for key in keys.__annotations__)
            continue
        if each.kind is not each.KEYWORD_ONLY:
            offers.append((name, "position", position, each.name))
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY):
            offers.append((name, "keyword", each.name))
        if each.default is not each.empty:
            offers.append((name, "default", each.name, each.default))
        elif each.kind is not each.VAR_POSITIONAL:
            requires.append((name, each.name))


def describe(name, value):
    offers.append((name,))
    if inspect.isfunction(value):
        describe_function(name, value)
    elif inspect.isclass(value):
        for base in value.__mro__:
            if base.__name__ in ofc.__all__ or base.__module__.startswith(("builtins", "trio")):
                offers.append((name, "is a", base.__name__))
        for member in dir(value):
            if not member.startswith("_"):
                describe(f"{name}.{member}", getattr(value, member))
    elif inspect.isdatadescriptor(value):
        offers.append((name, "attribute"))


for name in ofc.__all__:
    describe(name, getattr(ofc, name))
print(json.dumps([offers, requires], default=repr))
