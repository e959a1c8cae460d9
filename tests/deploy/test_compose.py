"""docker-compose.yml, as the real Prometheus sees it. `make test-docker` runs these."""

import json
import os
import re
import shutil
import time
from datetime import datetime

import pytest
from pytest import approx

from protocol.network.keys import spell_key
from tests.deploy.stack import (
    PROGRAMS,
    ROOT,
    Stack,
    base_images,
    container,
    dashboard_queries,
    inspect,
    run,
)
from tests.rigs.answers import OPTIMUM
from tests.rigs.fakenet import network_text, private_key
from tests.rigs.hosts import wait_for

pytestmark = pytest.mark.docker

EXPERIMENTS = [(1, "homogeneous"), (2, "heterogeneous")]
FLOWS = {"s1": "a>c:5001", "s2": "a>c:5002", "s3": "b>c:5003"}
RECEIVED = 'rate(ofc_flow_packets_total{job="ofc-sink"}[5s])'


@pytest.fixture(scope="module")
def plugin(trixie, tmp_path_factory):
    """The `docker compose` command, with Debian 13's plugin whatever this machine has."""
    config = tmp_path_factory.mktemp("docker")
    (plugins := config / "cli-plugins").mkdir()
    with container("--network=none", trixie) as made:
        run("docker", "cp", f"{made}:/usr/libexec/docker/cli-plugins/docker-compose", plugins)
    return "docker", "--config", config, "compose"


@pytest.fixture(scope="module")
def stack(bookworm, plugin, packages):
    with base_images(bookworm) as images, Stack(images, *plugin).built() as stack:
        print(stack.compose("version"))
        yield stack


def moment(thing, event):
    return datetime.fromisoformat(inspect(thing)["State"][event]).timestamp()


def third_phase(stack, seconds):
    """Each flow's packets per 500 ms as the phase ends, and the time at which that was."""
    end = min(moment(stack.container(name), "StartedAt") for name in FLOWS) + 3 * seconds - 2
    time.sleep(max(end + 1 - time.time(), 0))
    rates = stack.query(RECEIVED, time=end)
    return {name: rates[flow] / 2 for name, flow in FLOWS.items()}, end


@pytest.mark.parametrize(("number", "experiment"), EXPERIMENTS)
def test_the_papers_law_reaches_the_optimum(stack, tmp_path, number, experiment):
    paper = (ROOT / "deploy/networks/gradient.toml").read_text()
    (tmp_path / "gradient.toml").write_text('interval = "50ms"\n' + paper)
    tmp_path.chmod(0o755)
    stack.up(experiment=number, law="gradient", phase=25, networks=tmp_path)
    rates, _ = third_phase(stack, 25)
    print(rates)
    assert rates == approx(OPTIMUM[experiment][2][0], rel=0.05)


@pytest.mark.parametrize(("number", "experiment"), EXPERIMENTS)
def test_clearing_reaches_it_and_every_panel_has_data(stack, number, experiment):
    stack.up(experiment=number, law="clearing", phase=15, networks="./deploy/networks")
    rates, end = third_phase(stack, 15)
    print(rates)
    assert rates == approx(OPTIMUM[experiment][2][0], rel=0.05)
    for expression in dashboard_queries():
        found = stack.query(expression.replace("$__rate_interval", "4s"), time=end)
        # It has no bond and no group, and its access lines are never full.
        assert found or re.search("ofcd_(line_|group_|access_capacity)", expression), expression
    assert stack.query("topk(1, ofcd_link_price)", "link", time=end).keys() == {"b>c"}


def running(stack):
    rates = stack.query('sum by (flow) (ofc_flow_rate_bytes_per_second{job="ofc-sink"})')
    return {name for name, flow in FLOWS.items() if rates.get(flow, 0) > 30_000}


def test_the_schedule_repeats(stack):
    stack.up(law="clearing", phase=4, networks="./deploy/networks")
    for expected in True, False, True:
        wait_for(lambda expected=expected: ("s1" in running(stack)) == expected, 40)


def test_flows_return_after_b_restarts_at_a_new_address(stack):
    stack.up(experiment=1, law="clearing", phase=20, networks="./deploy/networks")
    both = {"s2", "s3"}  # one crosses b and one starts there; they overlap for 40 s
    wait_for(lambda: running(stack) >= both, 60)
    b, old = stack.container("b"), stack.addresses("b")
    with container("--network", next(iter(old)), inspect(b)["Image"], "sleep", 99) as squatter:
        for network in list(old)[1:]:
            run("docker", "network", "connect", network, squatter)
        run("docker", "kill", b)
        run("docker", "start", squatter)
        wait_for(lambda: stack.query("ofcd_link_up == 0", "link").keys() >= {"a>b", "c>b"})
        wait_for(lambda: not running(stack))
        run("docker", "start", b)
        began = time.monotonic()
        assert not set(old.values()) & set(stack.addresses("b").values())
        wait_for(lambda: running(stack) >= both, 30)  # the schedule comes round much later
        print(f"the flows were back after {time.monotonic() - began:.1f} s")


def test_only_loopback_has_published_ports(plugin):
    services = json.loads(run(*plugin, "config", "--format=json"))["services"].values()
    ports = [port for service in services for port in service.get("ports", [])]
    published = {(port["host_ip"], port["target"]) for port in ports}
    assert published == {("127.0.0.1", 3000), ("127.0.0.1", 9090), ("127.0.0.1", 7501)}


@pytest.mark.skipif(not shutil.which("docker-compose"), reason="needs docker-compose")
def test_the_older_command_accepts_the_file():
    run("docker-compose", "config", "--quiet")


def test_the_containers(stack):
    stack.up(law="clearing", phase=120, networks="./deploy/networks")
    containers = {name: stack.container(name) for name in PROGRAMS}
    assert not stack.addresses("a").keys() & stack.addresses("c").keys()
    wait_for(lambda: len(stack.query("ofc_flow_path_price", "job")) == 2)

    def python(service, code):
        return run("docker", "exec", containers[service], "python3", "-c", code)

    get = "import urllib.request as u; print(u.urlopen('http://127.0.0.1:{}').read().decode())"
    promtool = "docker", "exec", "-i", stack.container("prometheus"), "promtool"
    for service, port in ("a", 7501), ("s1", 7502), ("sink1", 7502):
        text = python(service, get.format(port))
        assert "price{" in text
        run(*promtool, "check", "metrics", input=text + "\n")
    facts = "import os, importlib.util as i; print(os.getuid(), i.find_spec('numpy'))"
    assert python("a", facts) == "65532 None"
    wait_for(lambda: inspect(containers["a"])["State"]["Health"]["Status"] == "healthy")

    for name, each in containers.items():  # the daemons first, so no closing probe is echoed
        began = time.time()
        run("docker", "stop", each)
        assert inspect(each)["State"]["ExitCode"] == 0, name
        print(f"{name} stopped in {(took := moment(each, 'FinishedAt') - began):.1f} s")
        assert took < 5, name  # it needs about 1 s, and Docker kills at 10


def test_the_image_runs_a_node(stack, tmp_path):
    stack.up(law="clearing", phase=120, networks="./deploy/networks")
    image = inspect(stack.container("a"))["Image"]
    (tmp_path / "network.toml").write_text(network_text(keyed="ab", hidden="a"))
    (key := tmp_path / "a.key").write_text(spell_key(private_key("a")))
    key.chmod(0o600), os.chown(key, 65532, 0), tmp_path.chmod(0o755)
    with container("--network=none", f"--volume={tmp_path}:/etc/ofc:ro", image) as node:
        run("docker", "start", node)
        assert '"a>b"' in run("docker", "exec", node, "ofc", "status", "--json", "--timeout", 30)
        run("docker", "stop", node)
        assert inspect(node)["State"]["ExitCode"] == 0

    # A second node joins one that has been made in the image's own /etc/ofc.
    start = "ofc init a=127.0.0.1:7600 && exec ofc up"
    with container("--network=none", image, "sh", "-c", start) as hub:
        run("docker", "start", hub)
        token = run("docker", "exec", hub, "sh", "-c", "sleep 2; ofc invite b")
        start = f"ofc join {token} && exec ofc up"
        with container(f"--network=container:{hub}", image, "sh", "-c", start) as node:
            run("docker", "start", node)
            assert '"b>a"' in run(
                "docker", "exec", node, "ofc", "status", "--json", "--timeout", 30
            )
            run("docker", "exec", hub, "sh", "-c", "echo '# spread' >> network.toml; ofc reload")
            wait_for(lambda: "# spread" in run("docker", "exec", node, "cat", "network.toml"))
