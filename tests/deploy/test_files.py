"""The files in deploy/ that can be checked without Docker."""

import runpy
import shutil
import subprocess

import pytest

from ofcd.settings import load
from tests.deploy.stack import ROOT
from tests.rigs.hosts import BIN


@pytest.mark.parametrize("name", ["grafana/dashboard.py", "wireshark/dissector.py"])
def test_a_generated_file_is_what_its_generator_writes(name):
    generator = runpy.run_path(str(ROOT / "deploy" / name))
    assert generator["FILE"].read_text() == generator["build"]()


@pytest.mark.parametrize("law", ["gradient", "clearing"])
def test_the_network_files(law):
    link = load(ROOT / f"deploy/networks/{law}.toml").network.links["b", "c"]
    assert (type(link.law).__name__.lower(), link.capacity_pps) == (law, 400)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
@pytest.mark.parametrize("name", ["ofcd@.service", "ofc.service"])
def test_the_systemd_units(tmp_path, name):
    text = (ROOT / "deploy/systemd" / name).read_text()
    (unit := tmp_path / name.replace("@", "@a")).write_text(text.replace("/opt/ofc/bin", str(BIN)))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert done.returncode == 0 and unit.name not in done.stderr, done.stderr
