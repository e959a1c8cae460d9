"""Groups on real sockets, beside Linux's HTB. That needs root."""

import json
import os
import sys
import time

from benchmarks.rig import cpu_seconds, mean_rate, scratch
from ofc.cli.tables import print_table
from ofc.lab import optimum, runner, scenario
from tests.protocol.schemes.test_groups import GROUPS
from tests.rigs.namespaces import Namespaces

SETTLING, MBIT = 1.5, 250
CHAIN = f"""
duration = "24s"
links = [
    {{between = ["a", "b"], capacity = "12Mbit", delay = "5ms"}},
    {{between = ["b", "c"], capacity = "6Mbit", delay = "5ms"}},
]
flows = [
    {{from = "a", to = "b", group = "video", max_rate = "5Mbit"}},
    {{from = "a", to = "c", group = "web", stop = "18s"}},
    {{from = "a", to = "c", group = "guests", weight = 100, start = "6s"}},
    {{from = "a", to = "b", group = "guests", weight = 100, start = "12s"}},
    {{from = "b", to = "c"}},
]
{GROUPS}"""
CROWD = """
import sys, trio
from ofc.session import attach
from protocol.schemes.preferences import Preferences
from protocol.wire.probe import Service
async def main(daemon, mode, flows):
    async with attach(daemon) as session:
        opened = []
        for n in range(int(flows)):
            group = {"churn": "guests", "plain": None}.get(mode, f"g{n}")
            bid = Preferences(weight=100, group=group)
            opened.append(await session.open("b", 2, Service.TEST, bid))
            if mode == "churn":
                await trio.sleep(0.02)
                for flow in opened[-9:-8]:
                    session.close(flow)
        print("open", flush=True)
        await trio.sleep_forever()
trio.run(main, *sys.argv[1:])
"""


def worst_error(loaded):
    """Of any flow, over the 2 s that begin `SETTLING` after each change."""
    trace, errors = runner.run(loaded, 1, lambda time: None), []
    for phase in optimum.solve(loaded):
        rows = [row for row in trace.flows if 0 < row.time - phase.start - SETTLING <= 2]
        for flow, rate in phase.rates.items():
            errors.append(abs(sum(r.sent_pps for r in rows if r.flow == flow) / 4 / rate - 1))
    return f"{max(errors):.1%}"


def start_crowd(hosts, mode, flows):
    hosts.ofc("b", "sink", 2, "-q")
    return hosts.start(sys.executable, "-c", CROWD, hosts.address("a"), mode, flows)


def churn():
    with scratch() as hosts:
        hosts.network("ab", "12Mbit", end=GROUPS)
        sink = hosts.ofc("b", "sink", 1, "--json")
        hosts.ofc("a", "source", "b:1", "--group", "web")
        start_crowd(hosts, "churn", 10_000)
        time.sleep(14)
        return f"{(12 * MBIT - mean_rate(sink.events('interval')[-20:])) / (3 * MBIT) - 1:+.1%}"


def cpu(mode):
    with scratch() as hosts:
        groups = "".join(f"[groups.g{n}]\nweight = {1 + n % 2}\n" for n in range(200))
        hosts.network("ab", "12Mbit", end=groups * (mode != "plain"))
        start_crowd(hosts, mode, 200).says("open")
        time.sleep(3)
        before = cpu_seconds(hosts.daemons["a"])
        time.sleep(10)
        return (cpu_seconds(hosts.daemons["a"]) - before) / 10


def htb():
    """The first known answer, with one TCP connection each for video and web and ten for guests."""
    with Namespaces() as spaces, scratch() as hosts:
        a, b = spaces.add(), spaces.add()
        spaces.wire(a, "10.9.0.1", b, "10.9.0.2")
        a.run("tc qdisc add dev wire root handle 1: htb")
        for parent, number, mbit in (0, 1, 12), (1, 2, 9), (2, 3, 6), (2, 4, 3), (1, 5, 3):
            place = f"dev wire parent 1:{parent} classid 1:{number}"
            a.run(f"tc class add {place} htb rate {mbit}mbit ceil 12mbit")
        servers = []
        for number, connections in (3, 1), (4, 1), (5, 10):
            match = f"u32 match ip dport {5200 + number} 0xffff flowid 1:{number}"
            a.run(f"tc filter add dev wire protocol ip parent 1: {match}")
            port = "-p", 5200 + number
            servers.append(hosts.start("iperf3", "-s", "-1", "-J", *port, within=b.within))
            time.sleep(0.3)
            hosts.start("iperf3", "-c", "10.9.0.2", *port, "-P", connections, within=a.within)
        spans = [json.loads(server.finish().out)["intervals"][2:8] for server in servers]
        rates = [sum(row["sum"]["bytes"] for row in rows) for rows in spans]
        pairs = zip(rates, (2, 4, 4), strict=True)
        return f"{max(abs(rate * part / sum(rates) - 1) for rate, part in pairs):.1%}"


def main():
    rows = [
        ("worst rate on one link", worst_error(scenario.load("groups"))),
        ("on a chain with two bottlenecks", worst_error(scenario.parse_scenario(CHAIN))),
        ("HTB's worst share on one link", "needs root" if os.geteuid() else htb()),
        ("what a group gains by opening and closing flows", churn()),
        ("CPU for 200 flows: in no group, in 200", f"{cpu('plain'):.1%}, {cpu('groups'):.1%}"),
    ]
    print_table(("measure", "result"), rows)


if __name__ == "__main__":
    main()
