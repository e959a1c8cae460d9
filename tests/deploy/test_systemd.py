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


def make_network(a, b, umask="022"):
    """Step 2, with each line on the host that its comment names."""
    token = ""
    for host in a, b:
        host.sh("systemctl stop ofc || true; rm -f /etc/ofc/*")
    for line in documented("ofc init").splitlines():
        line = line.replace("192.0.2.1", a.address).replace("192.0.2.2", b.address)
        token = (b if "# on b" in line else a).sh(f"umask {umask}; {line.replace('TOKEN', token)}")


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
    """Step 2, afresh for each test, and then an edit on a alone."""
    a, b = machines
    try:
        make_network(a, b)
        edit = """'1i capacity = "90Mbit"'"""
        a.sh(f"sed -i {edit} {NETWORK}; cat >> {NETWORK}; systemctl reload ofc", TUNNEL)
        wait_for(lambda: link(b)["stated_capacity_pps"])
        wait_until_up(machines)
        yield machines
    finally:
        for host in machines:
            print(host.sh("journalctl --unit ofc --lines 40 --output cat"))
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
    for host in reversed(pair):  # b's edit stays on b
        pid, half = host.show("ofc", "MainPID"), link(host)["stated_capacity_pps"] / 2
        host.sh(f"sed -i s/90Mbit/45Mbit/ {NETWORK}; systemctl reload ofc")
        wait_for(lambda host=host, half=half: link(host)["stated_capacity_pps"] == half)
        host.sh(f"sed -i s/45Mbit/wide/ {NETWORK}")
        assert not host.succeeds("systemctl reload ofc")
        assert (host.show("ofc", "MainPID"), link(host)["stated_capacity_pps"]) == (pid, half)
    assert "wide" in pair[1].sh(f"cat {NETWORK}.edited-*")
    transfer(*pair)


def test_a_reload_fails_just_when_the_node_refuses_and_the_next_start_agrees(pair):
    a, b = pair
    daemon = a.sh(f"pgrep --parent {a.show('ofc', 'MainPID')}")
    assert a.sh(f"grep CapPrm /proc/{daemon}/status").endswith("2400")  # for low ports and marks
    a.sh(f"cp {NETWORK} /tmp/good; sed -i '/nodes.a/a id = 7' {NETWORK}")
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


def test_an_exit(pair):
    """The Internet is a namespace within a. Docker has made the network's settings read-only."""
    a, b = pair
    state = "nft list ruleset; ip rule; cat /proc/sys/net/ipv4/conf/*/forwarding"
    with ExitStack() as later:
        later.callback(a.sh, "ip netns delete web; umount /proc/sys/net /mnt")
        a.sh(
            "mount -t proc proc /mnt; mount --bind /mnt/sys/net /proc/sys/net; ip netns add web;"
            " echo 0 > /proc/sys/net/ipv4/ip_forward;"
            " ip link add wan up type veth peer name wan netns web; ip -n web link set wan up;"
            " ip address add 198.51.100.2/24 dev wan; ip route replace default via 198.51.100.1;"
            " for ip in 198.51.100.1/24 203.0.113.2; do ip -n web address add $ip dev wan; done"
        )
        before = [host.sh(state) for host in pair]
        keys = {"a": "exit = true", "b": 'via = "a"'}
        for number, (node, key) in enumerate(keys.items(), 1):
            a.sh(f"""sed -i '/nodes.{node}/a ip = "10.201.0.{number}/24"\\n{key}' {NETWORK}""")
        a.sh("systemctl restart ofc")
        call = "timeout 2 bash -c ': < /dev/tcp/203.0.113.2/9' 2>&1 || true"
        wait_for(lambda: "Connection refused" in b.sh(call))  # which only that address can say
        assert [host.sh(f"systemctl stop ofc; {state}") for host in pair] == before


def test_the_daemon_alone(pair):
    with ExitStack() as later:
        for host in pair:
            later.callback(host.sh, f"systemctl stop ofcd@{host.name}")
            host.sh("cp deploy/systemd/ofcd@.service /etc/systemd/system/")
            host.sh(f"systemctl stop ofc; systemctl start ofcd@{host.name}")
        wait_until_up(pair)
        pair[0].sh(f"echo '# spread' >> {NETWORK}; systemctl reload ofcd@a")
        wait_for(lambda: "# spread" in pair[1].sh(f"cat {NETWORK}"))
        transfer(*pair)


@pytest.mark.parametrize("umask", ["000", "077"])
def test_every_key_recipe_gives_a_key_for_the_daemon_alone(machines, umask):
    make_network(*machines, umask)
    machines[0].sh(f"umask {umask}; cd /etc/ofc; ofc admin-key --replace")
    for host, secrets in zip(machines, [["a.key", "admin.secret"], ["b.key"]], strict=True):
        assert host.sh("cd /etc/ofc; ls | grep -v network.toml").split() == secrets
        host.sh(f"systemctl disable --now ofc; umask {umask}; {blocks('openssl rand')[0]}")
        for key in "key", *secrets:
            assert host.sh(f"runuser -u ofc cat /etc/ofc/{key}")
            assert not host.succeeds(f"runuser -u nobody cat /etc/ofc/{key}")
            assert host.sh(f"stat -c %a /etc/ofc/{key}") in ("600", "640")
