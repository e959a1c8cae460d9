"""Streams that take a weighted share of a network. docs/library.md is the manual.

The names in `__all__` are the whole public interface of the distribution. Inside, each of these
imports only `protocol` and those before it: `transport`, `session`, `stream`, `services`, `lab`
and `cli`.
"""

from typing import TYPE_CHECKING

from protocol.errors import BadInput, OfcError

if TYPE_CHECKING:
    from ofc.stream import Stream, connect, serve

__all__ = ["BadInput", "OfcError", "Stream", "connect", "serve"]


def __getattr__(name: str) -> object:
    """Import trio only on demand, which keeps `ofc --help` quick."""
    if name not in __all__:
        raise AttributeError(f"module 'ofc' has no attribute {name!r}")
    from ofc import stream

    return getattr(stream, name)
