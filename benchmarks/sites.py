"""The network file and the daemons of some hosts, on loopback or in network namespaces."""

from protocol.network.keys import public_key_of, spell_key
from tests.rigs.fakenet import private_key
from tests.rigs.hosts import free_port
from tests.rigs.namespaces import Site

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
