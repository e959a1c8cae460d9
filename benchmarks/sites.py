"""Two hosts, a and b: on loopback or, with root, in network namespaces or containers."""

import secrets
from contextlib import ExitStack, contextmanager

from protocol.network.keys import public_key_of, spell_key
from tests.deploy.stack import base_images, inspect, run
from tests.rigs.fakenet import private_key
from tests.rigs.hosts import free_port
from tests.rigs.lines import FakeLine
from tests.rigs.namespaces import Namespaces, Site

LOOPBACK = {"a": Site(), "b": Site()}


def write_network(
    hosts, sites, capacity, encrypted=False, end="", ip=False, link="", links="ab", top=""
):
    text = f'capacity = "{capacity}"\n{top}\n'
    text += "".join(f'[[links]]\nbetween = ["{a}", "{b}"]\n{link}' for a, b in links.split())
    for number, (node, site) in enumerate(sites.items(), 1):
        text += f'[nodes.{node}]\naddress = "{site.address}:{hosts.ports[node]}"\n'
        text += f'public_key = "{spell_key(public_key_of(private_key(node)))}"\n' * encrypted
        text += f'ip = "10.201.0.{number}/24"\n' * ip
    hosts.write_keys(sites)
    hosts.file.write_text(text + end)


def start_daemons(hosts, sites, capacity, encrypted=False, stats=False, **options):
    """With `stats`, each daemon writes them to NODE.csv in the hosts' folder."""
    write_network(hosts, sites, capacity, encrypted)
    for node, site in sites.items():
        flags = ["--metrics", free_port()] + ["--stats", f"{node}.csv"] * stats
        hosts.daemon(node, *flags, within=site.within, **options).says("listening")


@contextmanager
def bottleneck(rate, buffer):
    """Between the hosts is a router, whose way out to b is a token bucket."""
    with Namespaces() as spaces:
        router, sites = spaces.add(), {}
        for subnet, node in enumerate("ab"):
            site = sites[node] = spaces.add(f"10.9.{subnet}.2")
            spaces.wire(router, f"10.9.{subnet}.1", site, site.address, f"to-{node}")
            site.run(f"ip route add default via 10.9.{subnet}.1")
        router.run("echo 1 > /proc/sys/net/ipv4/ip_forward")
        router.run(f"tc qdisc add dev to-b root tbf rate {rate} burst 16kb latency {buffer}")
        yield sites


@contextmanager
def long_line(delay, loss):
    with Namespaces() as spaces:
        yield spaces.pair(*(FakeLine("10Gbit", delay, loss=loss) for _ in "ab"))[0]


@contextmanager
def docker_bridge():
    """This machine's programs run in the network namespaces of two idle containers."""
    with base_images() as images, ExitStack() as stack:
        network = run("docker", "network", "create", "--internal", f"ofc-{secrets.token_hex(4)}")
        stack.callback(run, "docker", "network", "rm", network)
        sites = {}
        for node in "ab":
            image = images["OFC_BASE_IMAGE"]
            container = run("docker", "run", "-d", "--network", network, image, "sleep", 3600)
            stack.callback(run, "docker", "rm", "--force", container)
            facts = inspect(container)
            [attached] = facts["NetworkSettings"]["Networks"].values()
            sites[node] = Site(
                attached["IPAddress"], ("nsenter", "-n", "-t", facts["State"]["Pid"])
            )
        yield sites
