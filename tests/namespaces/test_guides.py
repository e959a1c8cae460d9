"""The first steps of the README and of the guide, as they are written, with hosts behind NAT."""

import re
from functools import partial

import pytest

from tests.rigs.exits import SERVER, WEB, Exits
from tests.rigs.guides import follow
from tests.rigs.hosts import wait_for

pytestmark = pytest.mark.root


def follow_behind_nat(page, folders, spaces):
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
    follow(page, folders, sites)
    return sites


def test_the_readme(folders, spaces):
    sites = follow_behind_nat("README.md", folders, spaces)
    assert (folders.home("office") / "backup.tar").stat().st_size > 10_000
    folders.at("office", "reload", within=sites["office"].within).finish()
    folders.daemons["laptop"].says("tunnel shell is up")
    for name in "office", "laptop":
        [url] = re.findall(r"the live page is at (http://127\S+)", folders.daemons[name].err)
        assert "<!doctype" in sites[name].run(f"curl -s --noproxy '*' -H 'Accept: text/html' {url}")
    folders.start("ping", "-c", 100, "-i", 0.1, "10.201.0.1", within=sites["laptop"].within)
    top = partial(folders.at, "office", "top", within=sites["office"].within)
    wait_for(lambda: "icmp with 10.201.0.2" in top().finish().out.partition("arriving")[2])


def test_the_guide(folders, spaces):
    sites = follow_behind_nat("docs/sites.md", folders, spaces)
    folders.agree(["office", "shop"], "[classes.voice]")
    assert "laptop" not in folders.text("shop")
    assert "192.168.7.0/24" in sites["office"].run("ip route")
    ping = "ping -c 1 -W 1 10.201.0.1 > /dev/null && echo answered || true"
    wait_for(lambda: not sites["laptop"].run(ping), 5)
    assert sites["shop"].run(ping)


def test_two_providers_and_one_server(hosts, spaces):
    net = Exits(hosts, spaces)
    follow("docs/exit.md", hosts, {"server": net.server, "home": net.home})
    net.works().home.run("ip link set dsl down")
    wait_for(lambda: net.ask(net.pc, WEB) == SERVER)
