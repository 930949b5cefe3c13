"""Whichever write or rename fails, or the process dies at, the same command then succeeds and leaves nothing else."""

import errno
import json
import os
import shutil
from itertools import count
from pathlib import Path

import pandas as pd
import pyarrow.parquet
import pytest
import yaml

import fastpop
from fastpop import FastpopWarning, InputError
from fastpop.cli import invoke
from fastpop.examples import demo
from fastpop.examples.downloads import write_downloads
from fastpop.output import drafts
from fastpop.output.lines import Lines
from tests.interop.populationsim.test_command import FILES, SETTINGS

PROJECT = 'method = "place"\nseed = 1\nzone = "zone"\nhouseholds = "h.csv"\npersons = "p.csv"\nbuildings = "b.csv"\n'
INPUTS = {
    "project.toml": PROJECT + 'carry = ["x", "y"]\n',
    "h.csv": "household_id,zone,HINCP,VEH,HHT\n1,1,10,1,4\n2,1,20,0,6\n",
    "p.csv": "household_id,AGEP,SEX,ESR,WKHP,WKWN,SCHG\n1,40,1,1,40,52,\n2,70,2,6,,,\n",
    "b.csv": "building_id,zone,x,y\n1,1,5,6\n",
}
RUN = ["run", "project.toml", "-o", "out", "--workers", "1"]
COMMANDS = {  # what must have run before, and the command
    "run": ([], RUN),
    "run again": (RUN, [*RUN, "--format", "csv"]),
    "report": (RUN, ["report", "out"]),
    "activitysim": (RUN, ["export", "out", "--to", "activitysim", "-o", "next"]),
    "matsim": (RUN, ["export", "out", "--to", "matsim", "-o", "next"]),
    "init": ([], ["init", "downloads", "-o", "region.toml"]),
    "convert": ([], ["convert", "theirs", "-o", "converted/project.toml"]),
    "demo": ([], ["demo", "generate"]),
}
TIMED = ("run.json", "report.html", ".fastpop-export.json")  # which say when, or how long


class Killed(BaseException):
    """After this, as after a kill, nothing on the disk changes."""


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.is_file() and path.name not in TIMED and path.read_bytes()
        for path in folder.rglob("*")
    }


def fail_at(patch, number, kills):
    """Count the writes and renames, and spoil one. Returns a list that holds True once that has happened."""
    steps = count(1)
    struck = []

    def spoil(owner, name, is_counted=True, path_at=None):
        real = getattr(owner, name)

        def call(*arguments, **options):
            if struck and kills:
                raise Killed
            if is_counted and next(steps) == number:
                struck.append(True)
                if path_at is not None and isinstance(arguments[path_at], Path):
                    arguments[path_at].touch()
                raise Killed if kills else OSError(errno.ENOSPC, "No space left on device")
            return real(*arguments, **options)

        patch.setattr(owner, name, call)

    for name in ("write_bytes", "write_text"):
        spoil(Path, name, path_at=0)
    for name in ("to_csv", "to_parquet"):
        spoil(pd.DataFrame, name, path_at=1)
    spoil(pyarrow.parquet, "write_table", path_at=1)
    spoil(Lines, "write", path_at=1)
    spoil(Path, "replace")
    for owner, name in ((os, "unlink"), (os, "rmdir"), (Path, "unlink")):
        spoil(owner, name, is_counted=False)
    return struck


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    folder = tmp_path / "start"
    theirs = FILES | {"configs/settings.yaml": yaml.safe_dump(SETTINGS)}
    for name, text in (INPUTS | {f"theirs/{name}": text for name, text in theirs.items()}).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    monkeypatch.setattr(demo.write_example, "__defaults__", (200,))
    monkeypatch.chdir(folder)
    return folder


@pytest.mark.parametrize("kills", [False, True])
@pytest.mark.parametrize("name", COMMANDS)
def test_a_repeat_succeeds_whichever_step_fails(inputs, tmp_path, monkeypatch, name, kills):
    before, command = COMMANDS[name]
    if name == "init":
        write_downloads(inputs / "downloads", 1200)
    assert not before or invoke(before) == 0
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path / "undisturbed"))
    assert invoke(command) == 0
    expected = contents(Path.cwd())
    for number in count(1):
        monkeypatch.chdir(shutil.copytree(inputs, tmp_path / str(number)))
        with monkeypatch.context() as patch:
            struck = fail_at(patch, number, kills)
            try:
                status = invoke(command)
            except Killed:
                status = None
        if not struck:
            break
        assert status == (None if kills else 2)
        assert kills or not list(Path.cwd().rglob(drafts.DRAFTS))
        assert invoke(command) == 0, number
        assert contents(Path.cwd()) == expected, number
    assert number > 2


def test_only_run_mentions_resume(inputs, monkeypatch, capsys):
    fail_at(monkeypatch, 1, kills=False)
    assert invoke(["demo", "allocate"]) == 2 and "--resume" not in capsys.readouterr().err


def test_a_file_edited_after_a_kill_is_not_taken_back(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(Killed), drafts.drafting(tmp_path) as folder:
        for name in "ab":
            (folder / name).write_text("new")
        fail_at(patch, 4, kills=True)  # after the journal, and the first move
    (tmp_path / "a").write_text("edited")
    drafts.recover(tmp_path)
    assert contents(tmp_path) == {"a": b"edited"}


def test_a_changed_table_opens_and_exports_with_a_warning(inputs):
    fastpop.run("project.toml", "out", format="csv")
    path = Path("out/persons.csv")
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))
    with pytest.warns(FastpopWarning, match="persons.csv is not as the run wrote it"):
        assert len(fastpop.Population.read("out").persons) == 1
    with pytest.warns(FastpopWarning, match="persons.csv is not as the run wrote it"):
        fastpop.export("out", "next", to="matsim")


def test_an_edited_report_is_kept(inputs):
    fastpop.run("project.toml", "out")
    report = Path("out/report.html")
    report.write_text(edited := report.read_text().replace("</h1>", " and my notes</h1>"))
    with pytest.raises(InputError, match=r"report\.html has been changed"):
        fastpop.run("project.toml", "out")
    assert (invoke(["report", "out"]), report.read_text()) == (2, edited)
    assert json.loads(Path("out/run.json").read_text())["report_is_sealed"]


def test_a_file_on_another_drive_gets_its_whole_name(inputs, monkeypatch):
    def elsewhere(*_):
        raise ValueError("path is on another mount")

    monkeypatch.setattr(os.path, "relpath", elsewhere)
    assert invoke(["convert", "theirs", "-o", "project2.toml"]) == 0
    assert inputs.as_posix() in Path("project2.toml").read_text()


def test_parts_that_other_code_wrote_are_not_resumed(inputs, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr("fastpop.runner.execution.code_digest", lambda: "other")
        fail_at(patch, 4, kills=False)
        assert invoke(RUN) == 2
    assert invoke([*RUN, "--resume"]) == 2 and "other code wrote its parts" in capsys.readouterr().err
