"""Streams that take a weighted share of a network. docs/library.md is the manual.

The names in `__all__` are the whole public interface of the distribution. Inside, each of these
imports only `protocol` and those before it: `transport`, `session`, `stream`, `services`, `lab`
and `cli`.
"""

TYPE_CHECKING = False  # as `typing` has it, which is slow to import

if TYPE_CHECKING:
    from ofc.stream import Stream, connect, serve
    from protocol.errors import BadInput, OfcError

__all__ = ["BadInput", "OfcError", "Stream", "connect", "serve"]


def __getattr__(name: str) -> object:
    """Import only on demand. `ofc --help` stays quick, and `ofc up` is soon safe from SIGHUP."""
    if name not in __all__:
        raise AttributeError(f"module 'ofc' has no attribute {name!r}")
    from importlib import import_module

    is_error = name in ("BadInput", "OfcError")
    return getattr(import_module("protocol.errors" if is_error else "ofc.stream"), name)
