"""An output ends up as `cp` would leave it, and one that cannot work is refused at once."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from ofc.services.outputs import Output
from protocol.errors import OfcError

NOBODY = 65534
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")


@pytest.fixture
def folder():
    """One that any user can reach."""
    with tempfile.TemporaryDirectory() as name:
        os.chmod(name, 0o777)
        (Path(name) / "file").write_text("old and longer")
        yield Path(name)
        assert not list(Path(name).glob(".ofc*"))


@contextmanager
def unprivileged():
    root = os.geteuid() == 0
    if root:
        os.setresuid(NOBODY, NOBODY, 0)
    try:
        yield
    finally:
        if root:
            os.setresuid(0, 0, 0)


def receive(path):
    with closing(Output(str(path))) as output:
        output.write(memoryview(b"new"))
        output.sync(), output.commit()
    assert path.read_text() == "new"


def facts(path):
    status = path.stat()
    return status.st_uid, status.st_gid, status.st_mode, status.st_nlink, os.listxattr(path)


@as_root
def test_the_owner_stays_whoever_writes(folder):
    os.chown(path := folder / "file", 1234, 5678)
    path.chmod(0o666)
    before = facts(path)
    receive(path)
    with unprivileged():
        receive(path)
    assert facts(path) == before


def test_links_and_attributes_stay(folder):
    os.link(folder / "file", folder / "hard"), os.symlink("file", folder / "soft")
    receive(folder / "soft")
    assert (folder / "hard").read_text() == "new" and (folder / "soft").is_symlink()
    (folder / "hard").unlink()
    try:
        os.setxattr(folder / "file", "user.note", b"kept")
    except OSError:
        pytest.skip("this file system has no extended attributes")
    receive(folder / "file")
    assert os.getxattr(folder / "file", "user.note") == b"kept"


def test_a_private_file_is_private_while_it_is_staged(folder):
    (folder / "file").chmod(0o600)
    with closing(Output(str(folder / "file"))):
        assert [part.stat().st_mode & 0o777 for part in folder.glob(".ofc*")] == [0o600]


def test_a_file_that_may_be_written_in_a_folder_that_may_not(folder):
    (folder / "file").chmod(0o666), folder.chmod(0o555)
    with unprivileged():
        receive(folder / "file")


@pytest.mark.parametrize("name", ["file", "pipe", ".", "new/", "no/such", "file/x", "x" * 300, ""])
def test_an_output_that_cannot_work(folder, name):
    (folder / "file").chmod(0o444), os.mkfifo(folder / "pipe", 0o444)
    with unprivileged(), pytest.raises(OfcError, match="cannot write"):
        Output(name and f"{folder}/{name}")


def test_a_bind_mounted_file(folder):
    if not shutil.which("unshare") or subprocess.run(["unshare", "-Urm", "true"]).returncode:
        pytest.skip("needs user namespaces")
    (folder / "mounted").touch()
    code = f"from {__name__} import Path, receive; receive(Path('{folder}/mounted'))"
    script = f'mount --bind {folder}/file {folder}/mounted && "$0" -c "{code}"'
    subprocess.run(["unshare", "-Urm", "sh", "-c", script, sys.executable], check=True)
    assert (folder / "file").read_text() == "new"


def shell(script):
    return "sh", "-c", script, "sh"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "script"),
    [
        ("/dev/stdout", '"$@" | cat > copy'),
        ("/dev/stdout", '"$@" > copy'),
        ("/dev/fd/3", '"$@" 3>&1 | cat > copy'),
        ("-", '"$@" 2>&1 | cat > copy'),
    ],
)
def test_reports_keep_out_of_the_data(hosts, name, script):
    hosts.network()
    (hosts.folder / "input").write_bytes(data := os.urandom(200_000))
    sink = hosts.ofc("b", "sink", 7, "--output", name, within=shell(script))
    hosts.ofc("a", "source", "b:7", "--input", "input").finish(), sink.finish()
    assert (hosts.folder / "copy").read_bytes() == data


@pytest.mark.parametrize(
    ("name", "redirection"), [("-", ">&-"), ("/dev/stdout", "1</dev/null"), ("/dev/fd/4", "")]
)
def test_a_descriptor_that_cannot_be_written(hosts, name, redirection):
    sink = hosts.ofc("b", "sink", 7, "--output", name, within=shell(f'exec "$@" {redirection}'))
    sink.fails(1, "cannot write")


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGQUIT])
def test_a_signal_leaves_no_part_behind(hosts, number):
    def restore():
        signal.signal(number, signal.SIG_DFL)

    sink = hosts.ofc("b", "sink", 7, "--output", "output", preexec_fn=restore).says("waiting")
    sink.send_signal(number)
    sink.fails(1, "interrupted")
    assert not list(hosts.folder.glob(".ofc*"))
