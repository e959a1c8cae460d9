"""Every flow waits while a program that forwards it waits for the CPU."""

import os
from contextlib import suppress

NICE = -10  # nine times an ordinary program's part of a busy CPU


def raise_priority() -> None:
    """Call before any thread starts, since each has its own. An operator's own choice stays."""
    if os.getpriority(os.PRIO_PROCESS, 0) == 0:
        with suppress(PermissionError):
            os.nice(NICE)
