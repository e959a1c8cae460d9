"""What encryption costs: forwarding beside nginx, and goodput beside two VPNs. It needs root."""

import time
from functools import partial

from benchmarks import relays, vpns
from benchmarks.lines import Case, stage
from benchmarks.rig import cpu_seconds, iperf3, medians, scratch, send_file
from benchmarks.sites import start_daemons
from ofc.cli.tables import print_table

RATE, SECONDS = "120000pps", 3
LINE = Case("20Mbit", impairments={"buffer": 250_000})


def transit(keyed):
    """Packets per CPU-second at the middle one of three daemons."""
    with scratch() as hosts:
        hosts.network("ab bc", RATE, f'min_capacity = "{RATE}"', keyed=keyed)
        hosts.ofc("c", "sink", 1)
        hosts.ofc("a", "source", "c:1").says(" pps")

        def totals():
            return hosts.status("b")["links"][1]["packets"], cpu_seconds(hosts.daemons["b"])

        before = totals()
        time.sleep(SECONDS)
        after = totals()
        return (after[0] - before[0]) / (after[1] - before[1])


def ofc_goodput():
    with stage(LINE) as (hosts, sites, _):
        start_daemons(hosts, sites, "auto", encrypted=True)
        return 8 * send_file(hosts, sites, 60_000_000)


def tcp_goodput(vpn):
    with stage(LINE) as (hosts, sites, _):
        report = iperf3(hosts, vpn(hosts, sites), "-t", 25, "-C", "cubic")
        return report["end"]["sum_received"]["bits_per_second"]


def main():
    with relays.loads() as found:
        measures = {"nginx": partial(found["nginx"].per_cpu_second, "batches")}
        measures |= {"ofcd, plain": partial(transit, ""), "encrypted": partial(transit, "abc")}
        rates = medians(3, measures)
    rows = [(name, f"{rate:,.0f}", f"{rate / rates['nginx']:.1f}") for name, rate in rates.items()]
    print_table(("relay", "packets per CPU-second", "/ nginx"), rows)
    rates = {
        "wireguard-go": tcp_goodput(vpns.wireguard),
        "nebula": tcp_goodput(vpns.nebula),
        "OFC": ofc_goodput(),
    }
    rows = [(n, f"{r / 1e6:.1f}", f"{r / rates['wireguard-go']:.2f}") for n, r in rates.items()]
    print_table(("on 20 Mbit/s", "goodput, Mbit/s", "/ wireguard-go"), rows)


if __name__ == "__main__":
    main()
