"""Every flag, public name, JSON field, CSV column and metric of a release is still there."""

import json
import re

from prometheus_client.parser import text_string_to_metric_families

from tests.releases.outputs import columns, fields
from tests.releases.versions import HERE, TODAY, MixedHosts
from tests.rigs.hosts import fetch, free_port, wait_for


def flags(version, *command):
    """Of a command and all below it, by each of their names, and whether they take a value."""
    text = version.run(*command, "--help")
    found = {command}
    for names, value in re.findall(r"^  (-[\w-]+(?:, -[\w-]+)*)( \S)?", text, re.M):
        found |= {(*command, name, bool(value)) for name in names.split(", ")}
    for name in re.findall(r"^  (\S+)", text.partition("\nCommands:")[2], re.M):
        found |= flags(version, *command, name)
    for alias in re.findall(r"Also called `(\w+)`", text):
        if alias != command[-1]:
            found |= flags(version, *command[:-1], alias)
    return found


def test_commands_and_flags(release):
    old, new = (flags(version, "ofc") | flags(version, "ofcd") for version in (release, TODAY))
    assert {("ofc", "lab", "solve", "--json", False), ("ofc", "active", "-w", True)} <= old
    assert old <= new


def library(version):
    lists = json.loads(version.run(HERE / "scripts/describe_library.py"))
    return [set(map(tuple, facts)) for facts in lists]


def test_the_library(release):
    (offered, required), (offers, requires) = library(release), library(TODAY)
    assert ("Stream.set_utility", "keyword", "weight") in offered
    assert offered <= offers
    assert not {(name, argument) for name, argument in requires - required if (name,) in offered}


def metrics(port, *label):
    return {
        (*label, sample.name, family.type, *pair)
        for family in text_string_to_metric_families(fetch(port))
        for sample in family.samples
        for pair in [(), *sample.labels.items()]
    }


def reports(version, folder):
    """All that a daemon and both ends of each kind of flow tell of themselves."""
    folder.mkdir()
    (folder / "input").write_bytes(bytes(300_000))
    ports, ends = {}, {}

    def watched(name):
        ports[name] = free_port()
        return "--metrics", ports[name], "--stats", f"{name}.csv"

    def start(name, *words):
        ends[name] = hosts.ofc(*words, "--json", *watched(name))

    def tunnel(scheme):  # which stays idle
        return [[flag, f"{scheme}://:{free_port()}"] for flag in ("--listen", "--connect")]

    kinds = {"test": ([], []), "tcp": tunnel("tcp"), "udp": tunnel("udp")}
    with MixedHosts.all_of(version, folder) as hosts:
        hosts.write("ab", "4Mbit", 'interval = "100ms"')
        for daemon in hosts.daemon("a", *watched("daemon")), hosts.daemon("b"):
            daemon.says("listening")
        for port, (kind, (sends, takes)) in enumerate(kinds.items(), 1):
            start(f"{kind} sink", "b", "sink", port, *takes)
            start(f"{kind} source", "a", "source", f"b:{port}", *sends)
        file = {
            "file sink": hosts.ofc("b", "sink", 9, "--output", "output", "--json"),
            "file source": hosts.ofc("a", "source", "b:9", "--input", "input", "--json"),
        }
        for end in file.values():
            end.finish()
        wait_for(lambda: all(len(end.events("interval")) > 1 for end in ends.values()))

        found = fields(hosts.status("a"), "status")
        found |= fields(json.loads(hosts.ofc("a", "path", "b", "--json").finish().out), "path")
        for name, port in ports.items():
            found |= metrics(port, name) | columns(folder / f"{name}.csv", name, "--stats")
        for end in reversed(ends.values()):  # a source before its sink, so that both end well
            end.terminate()
            end.finish()
        for name, end in (ends | file).items():
            for event in "interval", "summary":
                found |= fields(end.events(event)[-1], name, event)
    return found


def test_json_fields_statistics_and_metrics(release, tmp_path):
    old, new = reports(release, tmp_path / "old"), reports(TODAY, tmp_path / "new")
    assert ("status", "clients", "allowed_pps", "number") in old
    assert ("udp source", "ofc_flow_dropped_datagrams_total", "counter") in old
    assert old <= new
