"""Running the host's own programs."""

import shutil
import subprocess

from protocol.errors import OfcError
from protocol.io.files import blame


def find_program(name: str) -> str | None:
    return shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin")


def run_program(name: str, *words: str, stdin: str = "") -> str:
    """Returns its output. It has a session of its own, so that Ctrl-C does not stop it halfway."""
    with blame(f"run {name}"):
        done = subprocess.run(
            [find_program(name) or name, *words],
            input=stdin,
            capture_output=True,
            text=True,
            errors="replace",
            start_new_session=True,
        )
    if done.returncode:
        reason, *_ = done.stderr.strip().splitlines() or [f"status {done.returncode}"]
        raise OfcError(f"{name} has failed: {reason}")
    return done.stdout
