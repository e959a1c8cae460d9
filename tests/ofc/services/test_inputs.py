"""A transfer succeeds only if its input was whole."""

import os
import time
from random import Random

import pytest

from ofc.services.inputs import FileInput
from protocol.errors import OfcError

DATA = Random(0).randbytes(3_000_000)


def overwrite(path, at, append=b""):
    with path.open("r+b") as file:
        file.seek(at), file.write(b"new"), file.seek(0, os.SEEK_END), file.write(append)


def backdate(path):
    before = path.stat()
    overwrite(path, 0)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def replace(path):
    path.with_name("new").write_bytes(DATA)
    path.with_name("new").replace(path)


def send(path, change, after):
    """Change the file after so many reads. Returns how many bytes were sent."""
    path.write_bytes(DATA)
    time.sleep(0.02)  # file times are coarse
    source = FileInput(str(path))
    for _ in range(after):
        source.read()
    change(path)
    while source.read():
        pass
    source.verify()
    return source.bytes_done


@pytest.mark.parametrize("after", [1, 4])
@pytest.mark.parametrize(
    "change",
    [
        lambda path: os.truncate(path, 2_000_000),
        lambda path: overwrite(path, 0),
        lambda path: overwrite(path, 2_900_000),
        lambda path: overwrite(path, 0, append=b"more"),
        lambda path: path.write_bytes(bytes(4_000_000)),
        lambda path: path.unlink(),
        backdate,
        replace,
    ],
)
def test_a_file_that_changes(tmp_path, change, after):
    with pytest.raises(OfcError, match="input"):
        send(tmp_path / "input", change, after)


def test_a_file_may_grow_or_get_a_new_mode(tmp_path):
    def grow(path):
        with path.open("ab") as file:
            file.write(b"more")
        path.chmod(0o600)

    assert send(tmp_path / "input", grow, 1) == len(DATA) + 4


def test_a_truncated_input_fails_both_ends(hosts):
    hosts.network("ab", "8Mbit")
    (hosts.folder / "input").write_bytes(DATA * 3), (hosts.folder / "output").write_text("old")
    sink = hosts.ofc("b", "sink", 7, "--output", "output")
    source = hosts.ofc("a", "source", "b:7", "--input", "input", "--json").says("interval")
    os.truncate(hosts.folder / "input", 4_000_000)
    source.fails(1, "input was truncated"), sink.fails(1, "input was truncated")
    assert (hosts.folder / "output").read_text() == "old"


def test_a_commands_output_is_kept_only_if_it_succeeds(hosts):
    hosts.network("ab", "40Mbit")
    env = os.environ | {"OFC_DAEMON": hosts.address("a")}
    cases = [
        (["sh", "-c", "echo new"], None),
        (["sh", "-c", "echo part; exit 3"], "sh exited with 3"),
        (["sh", "-c", "echo part; exec >&-; sleep 1; kill -9 $$"], "sh died (Killed)"),
        (["no-such-program"], "cannot run no-such-program"),
    ]
    for port, (command, failure) in enumerate(cases, 1):
        (output := hosts.folder / f"output{port}").write_text("old")
        sink = hosts.ofc("b", "sink", port, "--output", output).says("waiting")
        for end in hosts.start("ofc", "source", f"b:{port}", "--", *command, env=env), sink:
            end.fails(1, failure) if failure else end.finish()
        assert output.read_text() == ("old" if failure else "new\n")
    hosts.start("ofc", "source", "b:1", "true").fails(2, "unexpected extra argument")
    hosts.start("ofc", "source", "b:1", "--input", "-", "--", "true").fails(2, "cannot go with")
    closed = "sh", "-c", 'exec "$@" <&-', "sh"
    hosts.ofc("a", "source", "b:1", "--input", "-", within=closed).fails(1, "standard input")
