"""The link laws. A new one is a small class and a row here."""

from protocol.schemes.laws.base import Law, LinkState
from protocol.schemes.laws.clearing import Clearing
from protocol.schemes.laws.published import Backlog, Gradient, Load, Newton, Penalty, Rem

LAWS: dict[str, type[Law]] = {
    "clearing": Clearing,
    "gradient": Gradient,
    "newton": Newton,
    "penalty": Penalty,
    "backlog": Backlog,
    "rem": Rem,
    "load": Load,
}

__all__ = ["LAWS", "Law", "LinkState"]
