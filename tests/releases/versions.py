"""Today's code and each release's, as black boxes that run side by side."""

import io
import json
import subprocess
import sys
import sysconfig
import venv
import zipfile
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.rigs.hosts import Hosts

RELEASES = ("3556908", "59fd290")  # the commit of each

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]


@dataclass(frozen=True)
class Version:
    source: Path
    python: tuple
    commit: str = ""

    def command(self, program, *words):
        """`program` is `ofc`, `ofcd` or anything else that Python takes."""
        module = ["-m"] if program in ("ofc", "ofcd") else []
        return [*self.python, *module, *map(str, [program, *words])]

    def run(self, *words, **options):
        done = subprocess.run(
            self.command(*words), capture_output=True, text=True, timeout=300, **options
        )
        assert done.returncode == 0, f"in {self.source}: {done.stderr}"
        return done.stdout

    def run_all(self, commands, **options):
        """What each prints. They share a process, as the lab takes a second to import."""
        text = json.dumps(commands, default=str)
        return json.loads(self.run(HERE / "scripts/run_all.py", input=text, **options))


TODAY = Version(ROOT, (sys.executable, "-P"))


def install(commit, folder):
    """Into an environment of its own, which borrows the dependencies of this one.

    Python reads no `.pth` file in a folder that another one names, so the editable install of
    today's code stays out of reach.
    """
    git = "git", "-C", ROOT
    try:
        subprocess.run([*git, "cat-file", "-e", commit], capture_output=True, check=True)
    except (FileNotFoundError, subprocess.CalledProcessError):
        pytest.skip(f"needs git and the repository's history, back to the release {commit}")
    source, environment = folder / "source", folder / "environment"
    archive = subprocess.check_output([*git, "archive", "--format=zip", commit])
    zipfile.ZipFile(io.BytesIO(archive)).extractall(source)
    venv.create(environment, symlinks=True)
    paths = source, sysconfig.get_path("purelib"), sysconfig.get_path("platlib")
    packages = next(environment.glob("lib/*/site-packages"))
    (packages / "release.pth").write_text("".join(f"{path}\n" for path in paths))
    return Version(source, (environment / "bin/python", "-I"), commit)


class MixedHosts(Hosts):
    """`daemons` and `clients` map each node to the version that it runs."""

    def __init__(self, folder, daemons, clients):
        super().__init__(folder)
        self.daemon_versions, self.client_versions = daemons, clients

    def __exit__(self, *_):
        super().__exit__()
        for program in self.programs:
            assert "Traceback" not in program.err, program.err

    def start(self, *words, version, **options):
        return super().start(*version.command(*words), **options)

    def daemon(self, node, *flags):
        return super().daemon(node, *flags, version=self.daemon_versions[node])

    def up(self, node, *flags):
        return super().up(node, *flags, version=self.client_versions[node])

    def ofc(self, node, *words):
        return super().ofc(node, *words, "--timeout", 30, version=self.client_versions[node])

    @classmethod
    def all_of(cls, version, folder):
        return cls(folder, dict.fromkeys("abc", version), dict.fromkeys("abc", version))
