"""The dissector in Debian's tshark, on a capture of a real flow."""

import signal
import subprocess

import pytest

from tests.deploy.stack import ROOT

pytestmark = pytest.mark.root


def test_a_real_flow(hosts, spaces):
    here = {"within": spaces.add().within}
    only = "-f", f"udp dst port {hosts.ports['b']} and udp src port {hosts.ports['a']}"
    capture = hosts.start("dumpcap", "-i", "lo", *only, "-w", "-", **here).says("Capturing")
    hosts.write("ab", "4Mbit", nodes={"b": "id = 77"})
    for node in "ab":
        hosts.daemon(node, **here).says("listening")
    hosts.ofc("b", "sink", 5001, **here).says("listening")
    flags = "-t", 2, "-w", 2.5, "--name", "backup", "--json"
    [summary] = hosts.ofc("a", "source", "b:5001", *flags, **here).finish().events("summary")
    hosts.ofc("a", "path", "b", **here).finish()
    capture.send_signal(signal.SIGINT), capture.finish()

    def values(field, only="ofc"):
        script = f"lua_script:{ROOT}/deploy/wireshark/ofc.lua"
        words = (
            "tshark",
            "-n",
            "-X",
            script,
            "-r",
            capture._out,
            "-Y",
            only,
            "-Tfields",
            "-e",
            field,
        )
        done = subprocess.run(words, capture_output=True, text=True, check=True)
        return [value for value in done.stdout.replace(",", "\n").split("\n") if value]

    sequences = list(map(int, values("ofc.data.sequence")))
    assert sequences == list(range(len(sequences)))
    probes = values("ofc.probe.name", "ofc.probe.label.weight == 2.5 && ofc.port == 5001")
    assert set(probes) == {"backup"}
    assert len(sequences) + len(probes) == pytest.approx(summary["packets"], abs=3)
    assert set(values("ofc.destination", "ofc.kind == 0")) == {"77"}
    assert set(values("ofc.probe.hops.capacity")) == {"1000"}
    assert values("ofc.hello.epoch") and not values("frame.number", "_ws.lua.error || !ofc")
