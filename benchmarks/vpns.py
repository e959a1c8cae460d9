"""The gateway, and Debian's wireguard-go and nebula. Each gives two sites as seen through it."""

import json
import secrets

from benchmarks.sites import write_network
from protocol.io.priority import NICE
from protocol.network.routes import Routes
from tests.rigs.fakenet import network_text, parse
from tests.rigs.hosts import wait_for
from tests.rigs.namespaces import Site


def _numbered(sites):
    return {n: Site(f"10.201.0.{i}", site.within) for i, (n, site) in enumerate(sites.items(), 1)}


def _inside(sites):
    inside = _numbered(sites)
    wait_for(lambda: inside["a"].run(f"ping -c1 -W1 {inside['b'].address} >&2 && echo up || true"))
    return inside


def gateway(hosts, sites, classes="", **network):
    write_network(hosts, sites, "auto", True, classes, ip=True, **network)
    for node in [hosts.up(node, within=site.within) for node, site in sites.items()]:
        node.says("is running")
    return _inside(sites)


def wireguard(hosts, sites, links="ab"):
    """It has the links, the routes and the priority that OFC would."""
    routes, inside = Routes(parse(network_text(links))), _numbered(sites)
    public = {
        node: Site().run(f"cd {hosts.folder}; umask 077; wg genkey | tee {node}.wg | wg pubkey")
        for node in sites
    }
    for node, site in sites.items():
        device = f"wg{secrets.token_hex(4)}"  # its control socket is shared by all namespaces
        hosts.start("nice", "-n", NICE, "wireguard-go", "-f", device, within=site.within)
        wait_for(lambda site=site, device=device: device in site.run("wg show interfaces"))
        command = f"wg set {device} listen-port 51820 private-key {hosts.folder}/{node}.wg"
        paths = routes.paths_from(node)
        for peer in {path[1] for path in paths.values() if path[1:]}:
            behind = [inside[far].address for far, path in paths.items() if path[1:2] == (peer,)]
            command += f" peer {public[peer].strip()} endpoint {sites[peer].address}:51820"
            command += f" allowed-ips {','.join(behind)}"
        site.run(
            f"{command}; ip address add {inside[node].address}/24 dev {device};"
            f" ip link set {device} up; echo 1 > /proc/sys/net/ipv4/ip_forward"
        )
    return _inside(sites)


def allow_also(site, known, prefix):
    """Put a prefix behind the wireguard-go peer that has a known address. Returns its device."""
    device, peer, _ = site.run(f"wg show all allowed-ips 2> /dev/null | grep {known}/").split()
    site.run(f"wg set {device} peer {peer} allowed-ips {known},{prefix}")
    return device


def nebula(hosts, sites):
    Site().run(f"cd {hosts.folder}; nebula-cert ca -name benchmark")
    for number, ((node, site), other) in enumerate(zip(sites.items(), "ba", strict=True), 1):
        Site().run(f"cd {hosts.folder}; nebula-cert sign -name n{node} -ip 10.201.0.{number}/24")
        anything = [{"port": "any", "proto": "any", "host": "any"}]
        settings = {
            "pki": {"ca": "ca.crt", "cert": f"n{node}.crt", "key": f"n{node}.key"},
            "static_host_map": {f"10.201.0.{3 - number}": [f"{sites[other].address}:4242"]},
            "listen": {"host": "0.0.0.0", "port": 4242},
            "firewall": {"inbound": anything, "outbound": anything},
        }
        (hosts.folder / f"{node}.yml").write_text(json.dumps(settings))
        hosts.start("nice", "-n", NICE, "nebula", "-config", f"{node}.yml", within=site.within)
    return _inside(sites)
