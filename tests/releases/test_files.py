"""A release's network files, scenarios and result folders open, and give the same answers."""

import json
import re
import shutil

import pytest

from tests.releases.outputs import columns, leaves, read_csv
from tests.releases.versions import HERE, TODAY
from tests.test_docs import SITES


@pytest.fixture
def files(release, tmp_path):
    """The release's TOML files and its manual's examples, and one for the keys that those omit."""
    folder = shutil.copytree(HERE / "stored", tmp_path / "files")
    (folder / "key").write_text("a secret that every daemon has")
    for page in release.source.rglob("*.md"):
        for index, text in enumerate(re.findall(r"```toml\n(.*?)```", page.read_text(), re.S)):
            is_whole = "[nodes.a]" in text or "[[flows]]" in text
            (folder / f"{page.stem}-{index}.toml").write_text(SITES * (not is_whole) + text)
    shipped = {*release.source.rglob("*.toml")} - {*release.source.glob("tests/**/*.toml")}
    paths = sorted([*shipped, *folder.glob("*.toml"), *folder.glob(f"{release.commit}/*.toml")])
    return lambda words: [path for path in paths if words in path.read_text()]


def assert_same(old, new):
    """But for rounding, and for fields that were added."""
    old, new = dict(leaves(old)), dict(leaves(new))
    assert set(old) <= set(new)
    assert not {
        path: (value, new[path])
        for path, value in old.items()
        if new[path] != value and new[path] != pytest.approx(value, rel=1e-6, abs=1e-9)
    }


def test_network_files(release, files):
    commands = [["ofcd", "--config", path, "--check"] for path in files("[nodes.")]
    assert len(commands) >= 6
    for old, new in zip(release.run_all(commands), TODAY.run_all(commands), strict=True):
        assert old.strip() in new


def test_the_labs_json(release, files, tmp_path):
    names = re.findall(r"^[\w-]+", release.run("ofc", "lab", "list"), re.M)[1:]
    assert "homogeneous" in names and len(files("[[flows]]")) > len(names)
    questions = [f"solve {name}".split() for name in names]
    questions += [["solve", path] for path in files("[[flows]]")]
    questions += [
        ["weights", "clearing", "long=100pps", "left=300pps", "right=300pps"],
        ["compare", "clearing", "--law", "clearing", "--law", "gradient:step=1e-5"],
    ]
    commands = [["ofc", "lab", *words, "--json"] for words in questions]

    def answers(version):
        outputs = version.run_all(commands, cwd=tmp_path)
        return dict(zip(map(str, questions), map(json.loads, outputs), strict=True))

    assert_same(answers(release), answers(TODAY))


def test_simulations(release, tmp_path):
    runs = {
        "default": ["changes"],
        "paper": ["homogeneous"],
        "stored": [HERE / "stored/rare-keys.toml", "--synchronous"],
    }
    commands = [["ofc", "lab", "simulate", *runs[out], "--seed", "7", "--out", out] for out in runs]

    def results(version, folder):
        folder.mkdir()
        version.run_all(commands, cwd=folder)
        tables = {str(path.relative_to(folder)): path for path in folder.glob("*/*.csv")}
        found = {name: read_csv(path) for name, path in tables.items()}
        found |= {out: json.loads((folder / out / "summary.json").read_text()) for out in runs}
        return found, {column for name, path in tables.items() for column in columns(path, name)}

    old, old_columns = results(release, tmp_path / "old")
    new, new_columns = results(TODAY, tmp_path / "new")
    assert old_columns
    assert old_columns <= new_columns
    assert_same(old, new)


def test_a_result_folder_is_drawn_to_its_last_interval(release, tmp_path):
    whole = tmp_path / "whole"
    release.run("ofc", "lab", "simulate", "clearing", "--out", whole)
    (whole / "report.png").unlink()
    stored = {path: path.read_bytes() for path in whole.iterdir()}
    folders = [whole]
    for name in "flows", "links":
        folders.append(shutil.copytree(whole, tmp_path / name))
        rows = [line.split(",") for line in (whole / f"{name}.csv").read_text().splitlines()]
        for row in rows:
            if row[0] == rows[-1][0]:  # zeros in the last interval must change the picture
                row[2:] = "0" * len(row[2:])
        (folders[-1] / f"{name}.csv").write_text("".join(",".join(row) + "\n" for row in rows))
    TODAY.run_all([["ofc", "lab", "plot", folder] for folder in folders])
    assert len({(folder / "report.png").read_bytes() for folder in folders}) == len(folders)
    assert stored == {path: path.read_bytes() for path in stored}
