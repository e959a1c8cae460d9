"""A release's daemons and clients work with today's, so hosts can be upgraded one at a time."""

import json
import os
import select
import socket
import socketserver
from random import Random
from statistics import median

import pytest

from tests.releases.outputs import fields, read_csv
from tests.releases.versions import RELEASES, TODAY, MixedHosts
from tests.rigs.fakenet import lines_text, tunnel_text
from tests.rigs.hosts import free_port, server, wait_for

DATA = Random(0).randbytes(200_000)
CAPACITY_PPS = 2000


def start_network(hosts, links, keyed):
    (hosts.folder / "key").write_text("a secret that every daemon has")
    (hosts.folder / "input").write_bytes(DATA)
    top = 'interval = "100ms"\n' + 'key_file = "key"' * keyed
    hosts.network(links, f"{CAPACITY_PPS}pps", top)


@pytest.fixture(scope="module", params=["old to new", "new to old"])
def versions(request, release):
    """Of the sources, and of the sinks."""
    return (release, TODAY) if request.param == "old to new" else (TODAY, release)


@pytest.fixture(scope="module", params=["no key", "key"])
def chain(request, versions, tmp_path_factory):
    """The version changes at every step: from a source to a, b, c and d, and on to a sink."""
    one, other = versions
    daemons, clients = {"a": other, "b": one, "c": other, "d": one}, {"a": one, "d": other}
    with MixedHosts(tmp_path_factory.mktemp("chain"), daemons, clients) as hosts:
        start_network(hosts, "ab bc cd", request.param == "key")
        yield hosts


@pytest.fixture
def mixed(chain):
    """The chain, whose daemons outlast a test and whose clients do not."""
    yield chain
    for program in set(chain.programs) - set(chain.daemons.values()):
        program.terminate()
        program.wait(30)


def test_flows_share_by_weight(mixed):
    sink = mixed.ofc("d", "sink", 1, "--json")
    sources = [mixed.ofc("a", "source", "d:1", "-w", weight, "--json") for weight in (1, 3)]
    names = [source.says("interval").events("interval")[0]["flow"] for source in sources]

    def received_pps(name):
        rates = [row["rate_pps"] for row in sink.events("interval") if row["flow"] == name]
        return median(rates[-7:]) if len(rates) > 7 else 0

    shares = pytest.approx([CAPACITY_PPS / 4, CAPACITY_PPS * 3 / 4], rel=0.2)
    wait_for(lambda: list(map(received_pps, names)) == shares)
    for source in sources:
        source.terminate()
    wait_for(lambda: [row["complete"] for row in sink.events("summary")] == [True, True])


def test_a_file(mixed):
    sink = mixed.ofc("d", "sink", 2, "--output", "output")
    mixed.ofc("a", "source", "d:2", "--input", "input").finish()
    sink.finish()
    assert (mixed.folder / "output").read_bytes() == DATA


def test_a_refusal_reaches_the_source_before_its_timeout(mixed):
    mixed.ofc("d", "sink", 5).says("listening")
    mixed.ofc("a", "source", "d:5", "--input", "input").finish(1, seconds=20)


def open_tunnel(hosts, scheme, port, target):
    entry = free_port()
    hosts.ofc("d", "sink", port, "--connect", f"{scheme}://127.0.0.1:{target}")
    hosts.ofc("a", "source", f"d:{port}", "--listen", f"{scheme}://:{entry}").says("carrying")
    return "127.0.0.1", entry


def test_a_tcp_tunnel(mixed):
    def reverse(self):
        with self.request.makefile("rb") as request:
            self.request.sendall(request.read()[::-1])

    with (
        server(socketserver.ThreadingTCPServer, reverse) as target,
        socket.create_connection(open_tunnel(mixed, "tcp", 3, target), 30) as sock,
        sock.makefile("rb") as answer,
    ):
        sock.sendall(DATA)
        sock.shutdown(socket.SHUT_WR)
        assert answer.read() == DATA[::-1]


def test_a_udp_tunnel(mixed):
    def reverse(self):
        self.request[1].sendto(self.request[0][::-1], self.client_address)

    def is_answered(data):
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.sendto(data, entry)
            return select.select([sock], [], [], 1)[0] and sock.recv(1 << 16) == data[::-1]

    with server(socketserver.UDPServer, reverse) as target:
        entry = open_tunnel(mixed, "udp", 4, target)
        for size in 0, 100, 5000:
            wait_for(lambda size=size: is_answered(DATA[:size]))


def test_status_and_path(mixed):
    path = json.loads(mixed.ofc("a", "path", "d", "--json").finish().out)
    hops = [(hop["link"], hop["capacity_pps"]) for hop in path["hops"]]
    assert hops == [(link, CAPACITY_PPS) for link in ("a>b", "b>c", "c>d")]
    for node, link in ("a", "a>b"), ("d", "d>c"):
        status = wait_for(lambda node=node: (s := mixed.status(node))["links"][0]["up"] and s)
        assert (status["node"], status["links"][0]["link"]) == (node, link)
        assert status["dropped"]["malformed"] == 0


def test_the_releases_example_programs_talk_across_libraries(release, tmp_path):
    def start(version, name, argument):
        environment = os.environ | {"OFC_DAEMON": hosts.address("a" if version is TODAY else "b")}
        program = release.source / "docs/examples" / name
        return hosts.start(program, argument, version=version, env=environment)

    with MixedHosts.all_of(TODAY, tmp_path) as hosts:
        start_network(hosts, "ab", keyed=False)
        viewers = [start(version, "viewer.py", 1) for version in (release, TODAY)]
        for video in start(release, "video.py", "a:1"), start(TODAY, "video.py", "b:1"):
            video.finish()
        for viewer in viewers:
            viewer.says("bytes from")


def test_a_transfer_carries_on_while_each_daemon_is_upgraded(release, tmp_path):
    with MixedHosts.all_of(release, tmp_path) as hosts:
        start_network(hosts, "ab bc", keyed=True)
        os.mkfifo(tmp_path / "pipe")
        sink = hosts.ofc("c", "sink", 1, "--output", "output", "--json")
        # Open for reading too, so that neither this nor a write waits for the source.
        with (tmp_path / "pipe").open("r+b", buffering=0) as pipe:
            source = hosts.ofc("a", "source", "c:1", "--input", "pipe")
            sink.says("interval")
            for node in "bac":
                hosts.daemons[node].terminate()
                hosts.daemons[node].finish()
                pipe.write(DATA[:20_000])
                hosts.daemon_versions[node] = TODAY
                hosts.daemon(node).says("listening")
                hosts.ofc("a", "path", "c").finish()
        source.finish(), sink.finish()
    assert (tmp_path / "output").read_bytes() == DATA[:20_000] * 3


def test_statistics_files_that_the_release_began_are_continued(release, tmp_path):
    def record(version):
        with MixedHosts.all_of(version, tmp_path) as hosts:
            hosts.write("ab", top='interval = "100ms"')
            for node in "ab":
                hosts.daemon(node, "--stats", f"{node}.csv").says("listening")
            sink = hosts.ofc("b", "sink", 1, "--stats", "sink.csv")
            source = hosts.ofc("a", "source", "b:1", "--stats", "source.csv")
            for end in source, sink:
                end.says(" pps")
            for program in reversed(hosts.programs):
                program.terminate()
                program.finish()
        return [read_csv(tmp_path / f"{name}.csv") for name in ("a", "source", "sink")]

    for before, after in zip(record(release), record(TODAY), strict=True):
        kept, added = after[: len(before)], after[len(before) :]
        assert [{key: row[key] for key in before[0]} for row in kept] == before
        assert added and not any(None in row for row in added)  # no cell is beyond the header
        filled = {key: value for key, value in before[-1].items() if value != ""}
        assert fields(filled) <= fields(added[-1])


@pytest.mark.parametrize(("capacity", "advice"), [("2Mbit", False), ("auto", True)])
def test_a_link_to_a_daemon_that_does_not_report_says_so(release, tmp_path, capacity, advice):
    if release.commit != RELEASES[0]:
        pytest.skip("it reports")
    with MixedHosts(tmp_path, {"a": TODAY, "b": release}, {"a": TODAY}) as hosts:
        hosts.write("ab", "2Mbit")
        hosts.daemon("b").says("listening")
        hosts.write("ab", capacity)
        daemon = hosts.daemon("a").says("is not measured, as b runs an older release")
        assert ("Give it a `capacity`" in daemon.err) == advice
        [link] = hosts.status("a")["links"]
        assert link["measuring"] == "no reports" and (advice or link["capacity_pps"] == 500)


@pytest.mark.parametrize("lines", ["", lines_text("", "")], ids=["line", "bond"])
def test_whole_nodes_over_an_encrypted_link(release, versions, tmp_path, lines):
    """Each node's daemon is of the other version than its `ofc up`."""
    if release.commit == RELEASES[0]:
        pytest.skip("it has no keys")
    one, other = versions

    def shout(self):
        self.request.sendall(self.request.makefile("rb").read(len(DATA)).upper())

    with (
        server(socketserver.ThreadingTCPServer, shout) as target,
        MixedHosts(tmp_path, {"a": other, "b": one}, {"a": one, "b": other}) as hosts,
    ):
        tunnel = tunnel_text("t", entry := free_port(), target, group="g") + "[groups.g]"
        hosts.network({"ab": lines}, "auto", 'interval = "2s"', keyed="ab", end=tunnel)
        for node in [hosts.up(node) for node in "ab"]:
            node.says("tunnel t is up")
        with socket.create_connection(("127.0.0.1", entry), 30) as sock:
            sock.sendall(DATA)
            assert sock.makefile("rb").read(len(DATA)) == DATA.upper()
        for node in "ab":
            status = hosts.status(node)
            assert status["links"][0]["encrypted"] and not status["dropped"]["malformed"]
            assert "drops datagrams" not in hosts.daemons[node].err


@pytest.mark.parametrize("flows", [("ab", "ac"), ("ba", "ca")], ids=["uplink", "downlink"])
def test_the_releases_neighbours_and_clients_share_an_access_line(release, tmp_path, flows):
    """The release knows no such keys, so only today's hub has them in its file."""
    versions = {"a": TODAY, "b": release, "c": release}
    with MixedHosts(tmp_path, versions, dict.fromkeys("abc", release)) as hosts:
        shape = "ab ac", f"{CAPACITY_PPS}pps", 'interval = "100ms"'
        hosts.write(*shape)
        for node in "bc":
            hosts.daemon(node).says("listening")
        hosts.write(*shape, nodes={"a": 'uplink = "1200pps"\ndownlink = "1200pps"'})
        hosts.daemon("a").says("listening")
        sinks = [hosts.ofc(ends[1], "sink", port, "--json") for port, ends in enumerate(flows, 1)]
        for port, ends in enumerate(flows, 1):
            hosts.ofc(ends[0], "source", f"{ends[1]}:{port}", "-w", port)

        def received_pps(sink):
            rates = [row["rate_pps"] for row in sink.events("interval")]
            return median(rates[-7:]) if len(rates) > 7 else 0

        wait_for(lambda: [*map(received_pps, sinks)] == pytest.approx([400, 800], rel=0.2))


def test_a_file_of_the_releases_clients_spreads_over_a_relay_of_that_release(release, tmp_path):
    daemons, clients = {"a": TODAY, "b": TODAY, "c": release}, dict.fromkeys("abc", release)
    with MixedHosts(tmp_path, daemons, clients) as hosts:
        (tmp_path / "input").write_bytes(DATA * 6)
        hosts.write("ab ac cb", "200pps")
        hosts.daemon("c").says("listening")
        hosts.write("ab ac cb", "200pps", top='routes = "price"')
        hosts.daemon("a").says("listening"), hosts.daemon("b").says("listening")
        sink = hosts.ofc("b", "sink", 1, "--output", "output")
        hosts.ofc("a", "source", "b:1", "--input", "input").finish(), sink.finish()
        hosts.client_versions["a"] = TODAY
        paths = json.loads(hosts.ofc("a", "path", "b", "--json").finish().out)["paths"]
        assert [path["nodes"] for path in paths] == [["a", "b"], ["a", "c", "b"]]
        status = hosts.status("c")
    assert (tmp_path / "output").read_bytes() == DATA * 6 and not status["dropped"]["malformed"]
    assert max(link["packets"] for link in status["links"]) > 500


def test_the_admins_file_passes_through_an_old_hub(release, tmp_path):
    """The hub, b, keeps the file that it has. The others adopt an admin's key."""
    versions = {"a": TODAY, "b": release, "c": TODAY}
    with MixedHosts(tmp_path, versions, versions) as hosts:
        hosts.write("ab bc")
        hosts.daemon("b")
        files = {node: tmp_path / node / "network.toml" for node in "ac"}

        def today(program, node, *words):
            return hosts.start(program, *words, "--config", files[node], version=TODAY)

        for node, file in files.items():
            file.parent.mkdir(), file.write_text(hosts.file.read_text())
            today("ofcd", node, "--node", node)
        today("ofc", "a", "admin-key").finish()
        files["c"].write_text(text := files["a"].read_text()), today("ofc", "c", "reload").finish()
        files["a"].write_text(text + "# new\n"), today("ofc", "a", "reload").finish()
        wait_for(lambda: "# new" in files["c"].read_text())
        rows = json.loads(today("ofc", "a", "nodes", "--json").finish().out)["nodes"]
        assert [(row["state"], row["reached"]) for row in rows[1:]] == [
            ("silent", "link"),
            ("current", "via b"),
        ]
        hosts.ofc("c", "sink", 1), hosts.ofc("a", "source", "c:1", "-t", 0.5).finish()
