"""The tie to the `ofc up` that has started this daemon. It is closed when that program ends.

The file on the disk may have changed again, or be bad by now. So `ofc up` sends the text that it
has checked, as a line of JSON: once at the start, and then for each reload.
"""

import json
import os
from contextlib import suppress

from protocol.io.writer import write_all


class SupervisorPipe:
    def __init__(self) -> None:
        # Not sys.stdin, whose lock Python needs at its exit, while a thread may be waiting here.
        self._lines = os.fdopen(0, "rb", closefd=False)

    def read(self) -> str | None:
        """It blocks. None once `ofc up` has ended."""
        line = self._lines.readline()
        return str(json.loads(line)["text"]) if line.endswith(b"\n") else None

    def answer(self, line: bytes) -> None:
        with suppress(OSError):
            write_all(1, line)
