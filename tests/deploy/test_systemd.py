"""The manual's "Two hosts" under real systemd: a is Debian 12, and b is Debian 13."""

import json
import time
from contextlib import ExitStack

import pytest

from tests.deploy.machines import blocks, documented
from tests.rigs.fakenet import tunnel_text
from tests.rigs.hosts import wait_for

pytestmark = pytest.mark.docker

NETWORK = "/etc/ofc/network.toml"
TUNNEL = tunnel_text(listen=80, connect=7501)
THROUGH_TUNNEL = (
    "import urllib.request as u; print(u.urlopen('http://127.0.0.1', timeout=5).read())"
)


def write_network(a, b, umask="022"):
    """Step 2 runs on a. What follows its `ssh` runs on b, as if through that."""
    recipe = documented("ofc init").replace(
        "a=192.0.2.1 b=192.0.2.2", f"a={a.address} b={b.address}"
    )
    here, _, rest = recipe.partition("| ssh root@192.0.2.2 ")
    there, _, last = rest.partition("\n")
    for host in a, b:
        host.sh("rm -f /etc/ofc/*")
    output = a.sh(f"umask {umask}\n{here} | base64 --wrap=0").splitlines()[-1]
    b.sh(f"umask {umask}\nbase64 --decode | {there}", output)
    a.sh(f"cd /etc/ofc; {last}")


def link(host):
    return json.loads(host.sh("ofc status --json --timeout 30"))["links"][0]


def wait_until_up(hosts):
    wait_for(lambda: all(link(host)["up"] for host in hosts))


def transfer(sender, receiver):
    digest = sender.sh("head -c 5M /dev/urandom | tee /tmp/sent | sha256sum")
    receiver.sh("rm -f /tmp/received; systemd-run ofc sink 5001 --output /tmp/received")
    sender.sh(f"ofc source {receiver.name}:5001 --input /tmp/sent --timeout 30")
    assert receiver.sh("sha256sum < /tmp/received") == digest
    wait_for(lambda: not receiver.succeeds("pgrep --full [o]fc.sink"))


@pytest.fixture
def pair(machines):
    """Steps 2 and 5, afresh for each test."""
    a, b = machines
    write_network(a, b)
    for host in machines:
        host.sh(
            f"""sed -i -e '1i capacity = "90Mbit"' -e '/^address/a metrics = ":7501"' {NETWORK}"""
        )
        host.sh(f"cat >> {NETWORK}", TUNNEL)
    start = documented("systemctl enable").splitlines()[0]
    try:
        for host in machines:
            host.sh(start)
        wait_until_up(machines)
        yield machines
    finally:
        for host in machines:
            print(host.sh("journalctl --unit ofc --lines 5 --output cat"))
            host.sh("systemctl disable --now ofc; systemctl reset-failed")


def test_it_runs_as_its_own_user_and_carries_files_between_pythons(pair):
    a, b = pair
    for host, python in (a, "3.11"), (b, "3.13"):
        assert f" {python}." in host.sh("/opt/ofc/bin/python --version")
        assert host.sh(f"ps -o user= {host.show('ofc', 'MainPID')}") == "ofc"
        assert host.show("ofc", "NRestarts") == "0"
        assert "ofc.service" in host.show("multi-user.target", "Wants")
    wait_for(lambda: 'link="b>a"' in a.sh(f'python3 -c "{THROUGH_TUNNEL}" || true'))
    transfer(a, b)
    transfer(b, a)


def test_a_reload_takes_a_good_file_and_fails_on_a_bad_one(pair):
    for host in pair:
        pid, half = host.show("ofc", "MainPID"), link(host)["capacity_pps"] / 2
        host.sh(f"sed -i s/90Mbit/45Mbit/ {NETWORK}; systemctl reload ofc")
        wait_for(lambda host=host, half=half: link(host)["capacity_pps"] == half)
        host.sh(f"sed -i s/45Mbit/wide/ {NETWORK}")
        assert not host.succeeds("systemctl reload ofc")
        assert (host.show("ofc", "MainPID"), link(host)["capacity_pps"]) == (pid, half)
    transfer(*pair)


def test_a_reload_fails_just_when_the_node_refuses_and_the_next_start_agrees(pair):
    a, b = pair
    daemon = a.sh(f"pgrep --parent {a.show('ofc', 'MainPID')}")
    assert a.sh(f"grep CapPrm /proc/{daemon}/status").endswith("0400")  # only to bind low ports
    a.sh(f"cp {NETWORK} /tmp/good; sed -i s/{a.address}/{a.address}:7600/ {NETWORK}")
    assert not a.succeeds("systemctl reload ofc")
    a.sh(f"sed '/nodes.b/,/^$/ {{/public_key/d}}' /tmp/good > {NETWORK}; systemctl reload ofc")
    for command in "true", "systemctl restart ofc":
        assert json.loads(a.sh(f"{command}; ofc status --json --timeout 30"))["links"] == []
    wait_for(lambda: not link(b)["up"])


def test_an_address_that_comes_late(pair):
    with ExitStack() as later:
        for host in pair:
            later.callback(host.sh, f"ip address replace {host.address}/{host.prefix} dev eth0")
            host.sh("ip address flush dev eth0; systemctl restart ofc")
        time.sleep(20)  # by default, systemd gives up after five starts in 10 s
    wait_until_up(pair)
    transfer(*pair)


def test_a_key_that_comes_late(pair):
    for host in pair:
        host.sh(f"mv /etc/ofc/{host.name}.key /tmp/late; systemctl restart ofc")
    wait_for(lambda: all(int(host.show("ofc", "NRestarts")) > 6 for host in pair), 60)
    for host in pair:
        host.sh(f"mv /tmp/late /etc/ofc/{host.name}.key")
    wait_until_up(pair)


def test_it_returns_after_any_signal(pair):
    for host, signal in zip(pair, ["TERM", "KILL"], strict=True):
        host.sh(f"kill -{signal} {host.show('ofc', 'MainPID')}")
    wait_for(lambda: all(host.show("ofc", "NRestarts") == "1" for host in pair))
    wait_until_up(pair)


def test_the_daemon_alone(pair):
    with ExitStack() as later:
        for host in pair:
            later.callback(host.sh, f"systemctl stop ofcd@{host.name}")
            host.sh(f"systemctl stop ofc; systemctl start ofcd@{host.name}")
        wait_until_up(pair)
        for host in pair:
            host.sh(f"systemctl reload ofcd@{host.name}")
        transfer(*pair)


@pytest.mark.parametrize("umask", ["000", "077"])
def test_every_key_recipe_gives_a_key_for_the_daemon_alone(machines, umask):
    write_network(*machines, umask)
    for host in machines:
        assert host.sh("cd /etc/ofc; echo *") == f"{host.name}.key network.toml"
        host.sh(f"umask {umask}; {blocks('openssl rand')[0]}")
        for key in "/etc/ofc/key", f"/etc/ofc/{host.name}.key":
            assert host.sh(f"runuser -u ofc cat {key}")
            assert not host.succeeds(f"runuser -u nobody cat {key}")
            assert host.sh(f"stat -c '%U %G %a' {key}") == "root ofc 640"
