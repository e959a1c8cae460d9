"""`ofc service`: the node in /etc/ofc as a systemd service, run by an account of its own."""

import os
import pwd
import shlex
import sys
from importlib.resources import files
from pathlib import Path

from protocol.errors import BadInput, OfcError
from protocol.io.config import read_config
from protocol.io.files import blame, write_whole
from protocol.io.programs import run_program

FOLDER, UNIT, ACCOUNT = Path("/etc/ofc"), Path("/etc/systemd/system/ofc.service"), "ofc"
_HIDDEN = "/home", "/root", "/tmp", "/var/tmp"  # from the unit


def install() -> None:
    if os.geteuid():
        raise OfcError("it takes root to set up the service; run: sudo ofc service")
    if not Path("/run/systemd/system").is_dir():
        raise OfcError("this host does not run systemd; have its own init system run `ofc up`")
    if not (FOLDER / "network.toml").exists():
        raise BadInput(f"there is no node in {FOLDER}; run `ofc init` or `ofc join` there first")
    read_config(FOLDER / "network.toml")
    places = Path(sys.executable), Path(sys.executable).resolve(), Path(__file__).resolve()
    for place in (each for each in places if any(map(each.is_relative_to, _HIDDEN))):
        raise OfcError(f"the service could not see {place}; install OFC in /opt/ofc instead")
    if ACCOUNT not in (entry.pw_name for entry in pwd.getpwall()):
        run_program("useradd", "--system", "--user-group", ACCOUNT)
    # The node replaces its own file, so the folder is its account's.
    run_program("chown", "-R", f"{ACCOUNT}:{ACCOUNT}", str(FOLDER))
    with blame(f"change the mode of {FOLDER}"):
        FOLDER.chmod(0o750)
    unit = files(__package__).joinpath("ofc.service").read_text()
    program = shlex.join([sys.executable, "-P", "-m", "ofc"])
    write_whole(UNIT, unit.replace("/opt/ofc/bin/ofc", program).encode(), 0o644)
    for words in ["daemon-reload"], ["enable", "ofc"], ["restart", "ofc"]:
        run_program("systemctl", *words)
    print("The node runs, and will after each boot. `journalctl -u ofc` has its log.")
