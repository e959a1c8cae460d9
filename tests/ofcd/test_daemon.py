"""The daemon as a process."""

import csv
import os
import signal
import socket

import pytest
from pytest import approx

from tests.rigs.hosts import fetch, free_port, scrape, wait_for


def mean_rate(program, rows=4):
    return sum(row["rate_pps"] for row in program.events("interval")[-rows:]) / rows


def test_weights_share_a_link_and_every_report_agrees(hosts):
    ports = [free_port() for _ in range(3)]
    hosts.write("ab", "6Mbit")
    hosts.daemon("a", "--metrics", ports[0], "--stats", "a.csv")
    sink = hosts.ofc("b", "passive", 5001, "--json", "--metrics", f":{ports[1]}")
    light = hosts.ofc("a", "active", "b:5001", "--json")
    heavy = hosts.ofc(
        "a", "source", "B:5001", "-w", 2, "--json", "--metrics", ports[2], "--stats", "s.csv"
    )
    hosts.daemon("b")
    wait_for(lambda: all(len(program.events("interval")) >= 8 for program in (light, heavy)))
    assert [mean_rate(light), mean_rate(heavy)] == approx([500, 1000], rel=0.2)

    daemon, received, sent = map(scrape, ports)
    assert daemon["ofcd_link_capacity_bytes_per_second", "a>b"] == 750_000
    assert daemon["ofcd_link_rate_bytes_per_second", "a>b"] == approx(750_000, rel=0.4)
    assert received["ofc_flow_rate_bytes_per_second", "a>b:5001"] == approx(750_000, rel=0.4)
    assert sent["ofc_flow_rate_bytes_per_second", "a>b:5001"] == approx(500_000, rel=0.4)
    assert received["ofc_flow_packets_total", "a>b:5001"] > 3000
    price = approx(3 / 750, rel=0.2)
    assert (
        daemon["ofcd_link_price", "a>b"] == price
        and sent["ofc_flow_path_price", "a>b:5001"] == price
    )
    assert daemon["ofcd_link_up", "a>b"] == daemon["ofcd_link_measuring", "a>b"] == 1
    assert daemon["ofcd_link_stated_capacity_bytes_per_second", "a>b"] == 750_000
    assert 0 < daemon["ofcd_link_round_trip_seconds", "a>b"] < 0.5
    assert "round trip" in hosts.ofc("a", "status").finish().out
    status = hosts.status("a")
    assert (status["links"][0]["flows"], len(status["clients"])) == (2, 2)
    assert "a>b" in hosts.ofc("a", "path", "b").finish().out
    for name, column in ("a.csv", "queue_delay_seconds"), ("s.csv", "rate_pps"):
        rows = list(csv.DictReader((hosts.folder / name).read_text().splitlines()))
        assert len(rows) >= 8 and float(rows[-2]["price"]) == price and column in rows[0]

    for program in light, heavy, sink, *hosts.daemons.values():
        program.send_signal(signal.SIGINT if program is light else signal.SIGTERM)
        program.finish(0, seconds=4)
    assert [row["complete"] for row in sink.events("summary")] == [True, True]
    assert heavy.events("summary")[0]["packets"] > 3000


def test_counters_are_as_of_the_scrape_and_not_of_the_last_interval(hosts):
    """Or Prometheus's rate() would be out by a whole interval's packets now and then."""
    ports = [free_port() for _ in range(3)]
    hosts.write("ab", "1000pps", 'interval = "30s"')
    hosts.daemon("a", "--metrics", ports[0]).says("listening")
    hosts.daemon("b")
    hosts.ofc("b", "sink", 7, "--metrics", ports[1]).says("listening")
    hosts.ofc("a", "source", "b:7", "--min-rate", "500pps", "--metrics", ports[2]).says("sending")
    keys = [("ofcd_link_packets_total", "a>b"), *[("ofc_flow_packets_total", "a>b:7")] * 2]
    for port, key in zip(ports, keys, strict=True):
        wait_for(lambda: scrape(port).get(key, 0) > 100, 10)  # noqa: B023


def has_ipv6():
    try:
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
            return sock.bind(("::1", 0)) is None
    except OSError:
        return False


@pytest.mark.parametrize(
    "host",
    [
        pytest.param("[::1]", marks=pytest.mark.skipif(not has_ipv6(), reason="no IPv6")),
        "127.0.0.2",
    ],
)
def test_other_addresses(hosts, host):
    hosts.write()
    hosts.file.write_text(hosts.file.read_text().replace("127.0.0.1", host))
    hosts.daemon("a"), hosts.daemon("b")
    path = hosts.start(
        "ofc", "path", "b", "--json", "--timeout", 10, "--daemon", f"{host}:{hosts.ports['a']}"
    )
    assert '"link": "a>b"' in path.finish().out


def test_a_reload_takes_a_good_file_and_refuses_a_bad_one(hosts):
    key, port = "a secret that must not show", free_port()
    (hosts.folder / "key").write_text(key)
    keyed = {"top": 'key_file = "key"', "nodes": {"a": f'metrics = ":{port}"'}}
    hosts.network("ab", "500pps", **keyed)
    hosts.ofc("b", "sink", 5001)
    source, daemon = (
        hosts.ofc("a", "source", "b:5001", "--json").says("interval"),
        hosts.daemons["a"],
    )
    hosts.write("ab", "-5pps", **keyed)
    daemon.send_signal(signal.SIGHUP)
    daemon.says("stays in force").says("above zero")
    hosts.start("ofcd", "--config", hosts.file, "--check").fails(2, "network.toml", "above zero")
    hosts.write("ab", "1500pps", **keyed)
    assert "valid" in hosts.start("ofcd", "--config", hosts.file, "--check").finish().out
    daemon.send_signal(signal.SIGHUP)
    wait_for(lambda: mean_rate(source, 2) > 1200)
    assert source.poll() is None and key not in daemon.err + fetch(port)


def test_a_reload_that_comes_while_the_daemon_starts(hosts):
    os.mkfifo(hosts.file)
    daemon = hosts.daemon("a")
    with hosts.file.open("w") as slow:  # it opens once the daemon is reading
        daemon.send_signal(signal.SIGHUP)
        hosts.file.unlink()
        hosts.write()
        slow.write(hosts.file.read_text())
    daemon.says("reloaded")


def test_a_check_warns_of_nodes_that_no_links_lead_to(hosts):
    hosts.write("ab cd")
    assert "from a to c, d" in hosts.start("ofcd", "--config", hosts.file, "--check").finish().err


def test_wrong_starts(hosts):
    hosts.network()
    start = lambda *flags: hosts.start("ofcd", "--config", *flags)  # noqa: E731
    cases = [
        (start(hosts.file, "--node", "a"), 1, "is another ofcd running?"),
        (start(hosts.file, "--node", "aa"), 2, "did you mean 'a'?"),
        (start(hosts.file), 2, "--node a"),
        (start("missing.toml", "--node", "a"), 2, "cannot read missing.toml"),
        (start(hosts.file, "--nod", "a"), 2, "--node"),
    ]
    for program, code, words in cases:
        program.fails(code, words)


def test_it_keeps_a_priority_that_it_was_given(hosts):
    hosts.write()
    daemon = hosts.daemon("a", within=("nice", "-n", 3)).says("listening")
    assert os.getpriority(os.PRIO_PROCESS, daemon.pid) == os.nice(0) + 3
