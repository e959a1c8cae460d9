"""The other tests mean nothing unless each version runs its own code."""

from pathlib import Path

import pytest

from tests.releases.versions import ROOT, TODAY, install


def test_each_version_runs_its_own_code(release):
    script = "import ofc, ofcd; print(ofc.__file__, ofcd.__file__, sep='\\n')"
    for version in release, TODAY:
        files = version.run("-c", script, cwd=ROOT).splitlines()
        assert {Path(file).resolve().parents[1] for file in files} == {version.source}


def test_a_release_cannot_fall_back_on_todays_modules(release):
    paths = release.run("-c", "import sys; print(*sys.path, sep='\\n')", cwd=ROOT).splitlines()
    assert ROOT not in [(ROOT / path).resolve() for path in paths]


def test_a_release_that_is_not_in_the_history_is_skipped(tmp_path):
    with pytest.raises(pytest.skip.Exception, match="history"):
        install("1" * 40, tmp_path)
