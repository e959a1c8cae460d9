"""The first steps of the README and of the guide, as they are written, with hosts behind NAT."""

import re
import shlex
import time

import pytest

from tests.deploy.stack import ROOT
from tests.rigs.hosts import wait_for

pytestmark = pytest.mark.root

PLACE = re.compile(r"# (?:at|on) the (\w+)", re.IGNORECASE)


def follow(page, folders, spaces):
    """Run each command on the host that a comment names, and add each TOML to the office's file."""
    sites = {name: spaces.add() for name in ("office", "laptop", "shop")}
    router = spaces.add()
    spaces.wire(router, "192.0.2.254", sites["office"], "192.0.2.1", "outside")
    for number, name in enumerate(["laptop", "shop"]):
        spaces.wire(sites[name], f"10.9.{number}.2", router, f"10.9.{number}.1", name)
        sites[name].run(f"ip route add default via 10.9.{number}.1")
    router.run(
        "echo 1 > /proc/sys/net/ipv4/ip_forward; nft add table ip nat;"
        " nft add chain ip nat out '{ type nat hook postrouting priority 100; }';"
        " nft add rule ip nat out oifname outside masquerade"
    )
    token, sinks = "", []
    for kind, block in re.findall(r"```(sh|toml)\n(.*?)```", (ROOT / page).read_text(), re.S):
        if kind == "toml":
            folders.write_text("office", folders.text("office") + block)
        for line in block.splitlines() if PLACE.search(block) else ():
            if place := PLACE.search(line):
                host = place[1]
            if not (words := shlex.split(line.replace("TOKEN", token), comments=True)):
                continue
            program = folders.start(*words, within=sites[host].within, cwd=folders.home(host))
            if words[1] == "up":
                folders.daemons[host] = program.says("is running")
            elif words[1] == "sink":
                sinks.append(program)
            elif program.finish() and words[1] == "invite":
                token, invited = program.out.strip(), time.monotonic()
            elif words[0] == "ping":
                assert " 0% packet loss" in program.out
                print(f"{host}: first ping {time.monotonic() - invited - 2:.1f} s after its token")
    [sink.finish() for sink in sinks]
    return sites


def test_the_readme(folders, spaces):
    sites = follow("README.md", folders, spaces)
    assert (folders.home("office") / "backup.tar").stat().st_size > 10_000
    folders.at("office", "reload", within=sites["office"].within).finish()
    folders.daemons["laptop"].says("tunnel shell is up")


def test_the_guide(folders, spaces):
    sites = follow("docs/sites.md", folders, spaces)
    folders.agree(["office", "shop"], "[classes.voice]")
    assert "laptop" not in folders.text("shop")
    assert "192.168.7.0/24" in sites["office"].run("ip route")
    ping = "ping -c 1 -W 1 10.201.0.1 > /dev/null && echo answered || true"
    wait_for(lambda: not sites["laptop"].run(ping), 5)
    assert sites["shop"].run(ping)
