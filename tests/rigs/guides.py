"""Following a page of the manual as it is written, with each host in a folder of its own."""

import re
import shlex
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
PLACE = re.compile(r"# (?:at|on) the (\w+)", re.IGNORECASE)


def follow(page, hosts, sites):
    """Run each command on the host that a comment names, and make each edit on the first host."""
    token, sinks, file = "", [], hosts.folder / next(iter(sites)) / "network.toml"
    for kind, block in re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text(), re.S):
        if kind == "toml":
            file.write_text(file.read_text() + block)
        for old, new in re.findall(r"^ (.+)\n\+(.+)", block, re.M) if kind == "diff" else ():
            file.write_text(file.read_text().replace(old, f"{old}\n{new}"))
        for line in block.splitlines() if PLACE.search(block) else ():
            if place := PLACE.search(line):
                (home := hosts.folder / (host := place[1])).mkdir(exist_ok=True)
            if not (words := shlex.split(line.replace("TOKEN", token), comments=True)):
                continue
            program = hosts.start(*words, within=sites[host].within, cwd=home)
            if words[1] == "up":
                hosts.daemons[host] = program.says("is running")
            elif words[1] == "sink":
                sinks.append(program)
            elif program.finish() and words[1] == "invite":
                token, invited = program.out.strip(), time.monotonic()
            elif words[0] == "ping":
                assert " 0% packet loss" in program.out
                print(f"{host}: first ping {time.monotonic() - invited - 2:.1f} s after its token")
    [sink.finish() for sink in sinks]
