"""The manual's "Two hosts" under real systemd: a is Debian 12, and b is Debian 13."""

import json
import time
from contextlib import ExitStack

import pytest

from tests.deploy.machines import blocks, documented
from tests.rigs.hosts import wait_for

pytestmark = pytest.mark.docker

NETWORK, KEY = "/etc/ofc/network.toml", "/etc/ofc/key"


def unit(host):
    return f"ofcd@{host.name}"


def make_key(a, b, recipe, umask="022"):
    """The recipe runs on a. What follows its `ssh` runs on b, as if through that."""
    here, _, there = recipe.partition("| ssh root@192.0.2.2 ")
    output = a.sh(f"umask {umask}\n{here}" + "| base64" * bool(there))
    if there:
        b.sh(f"umask {umask}\nbase64 --decode | {there}", output)
    return [a, b] if there else [a]


def link(host):
    return json.loads(host.sh("ofc status --json --timeout 30"))["links"][0]


def wait_until_up(hosts):
    wait_for(lambda: all(link(host)["up"] for host in hosts))


def transfer(sender, receiver):
    digest = sender.sh("head -c 5M /dev/urandom | tee /tmp/sent | sha256sum")
    receiver.sh("rm -f /tmp/received; systemd-run ofc sink 5001 --output /tmp/received")
    sender.sh(f"ofc source {receiver.name}:5001 --input /tmp/sent --timeout 30")
    assert receiver.sh("sha256sum < /tmp/received") == digest
    wait_for(lambda: not receiver.succeeds("pgrep --exact ofc"))


@pytest.fixture
def pair(machines):
    """Steps 2 and 5, afresh for each test."""
    a, b = machines
    network = documented("[nodes.a]").replace("192.0.2.1", a.address)
    a.sh(f"cat > {NETWORK}", network.replace("192.0.2.2", b.address))
    make_key(a, b, documented("openssl rand"))
    start = documented("systemctl enable").splitlines()[0]
    try:
        for host in machines:
            host.sh(start.replace("ofcd@a", unit(host)))
        wait_until_up(machines)
        yield machines
    finally:
        for host in machines:
            print(host.sh(f"journalctl --unit {unit(host)} --lines 5 --output cat"))
            host.sh(f"systemctl disable --now {unit(host)}; systemctl reset-failed")


def test_it_runs_as_its_own_user_and_carries_files_between_pythons(pair):
    a, b = pair
    for host, python in (a, "3.11"), (b, "3.13"):
        assert f" {python}." in host.sh("/opt/ofc/bin/python --version")
        assert host.sh(f"ps -o user= {host.show(unit(host), 'MainPID')}") == "ofc"
        assert host.show(unit(host), "NRestarts") == "0"
        assert unit(host) in host.show("multi-user.target", "Wants")
    transfer(a, b)
    transfer(b, a)


def test_a_reload_takes_a_good_file_and_fails_on_a_bad_one(pair):
    for host in pair:
        pid, half = host.show(unit(host), "MainPID"), link(host)["capacity_pps"] / 2
        host.sh(f"sed -i s/90Mbit/45Mbit/ {NETWORK}; systemctl reload {unit(host)}")
        wait_for(lambda host=host, half=half: link(host)["capacity_pps"] == half)
        host.sh(f"sed -i s/45Mbit/wide/ {NETWORK}")
        assert not host.succeeds(f"systemctl reload {unit(host)}")
        assert (host.show(unit(host), "MainPID"), link(host)["capacity_pps"]) == (pid, half)
    transfer(*pair)


def test_an_address_that_comes_late(pair):
    with ExitStack() as later:
        for host in pair:
            later.callback(host.sh, f"ip address replace {host.address}/{host.prefix} dev eth0")
            host.sh(f"ip address flush dev eth0; systemctl restart {unit(host)}")
        time.sleep(20)  # by default, systemd gives up after five starts in 10 s
    wait_until_up(pair)
    transfer(*pair)
    for host in pair:
        scrape = f"import urllib.request as u; u.urlopen('http://{host.address}:7501', timeout=5)"
        wait_for(lambda host=host, scrape=scrape: host.succeeds(f'python3 -c "{scrape}"'), 60)


def test_a_key_that_comes_late(pair):
    for host in pair:
        host.sh(f"mv {KEY} {KEY}.late; systemctl restart {unit(host)}")
    wait_for(lambda: all(int(host.show(unit(host), "NRestarts")) > 6 for host in pair), 60)
    for host in pair:
        host.sh(f"mv {KEY}.late {KEY}")
    wait_until_up(pair)


def test_it_returns_after_any_signal(pair):
    for host, signal in zip(pair, ["TERM", "KILL"], strict=True):
        host.sh(f"kill -{signal} {host.show(unit(host), 'MainPID')}")
    wait_for(lambda: all(host.show(unit(host), "NRestarts") == "1" for host in pair))
    wait_until_up(pair)


@pytest.mark.parametrize("umask", ["000", "077"])
def test_every_key_recipe_gives_a_key_for_the_daemon_alone(machines, umask):
    recipes = blocks("openssl rand")
    assert len(recipes) >= 2
    for recipe in recipes:
        for host in machines:
            host.sh(f"rm -f {KEY}")
        for host in make_key(*machines, recipe, umask):
            assert len(host.sh(f"runuser -u ofc cat {KEY}")) == 64, recipe
            assert not host.succeeds(f"runuser -u nobody cat {KEY}"), recipe
            assert host.sh(f"stat -c '%U %G %a' {KEY}") == "root ofc 640", recipe
