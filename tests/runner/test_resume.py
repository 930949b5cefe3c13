"""Runs that are cut short."""

import signal
import subprocess
import sys

import pytest

import fastpop
from fastpop.runner.sinks import FolderSink
from tests.helpers import METHODS, assert_same_tables, command, wait_for, with_earlier_steps_done


@pytest.fixture
def cut_short(monkeypatch):
    """Runs a project until the disk is full, after some parts."""

    def run(project, output, parts=2, **options):
        deliver, left = FolderSink.__call__, iter(range(parts))

        def failing(*arguments):
            if next(left, None) is None:
                raise OSError(28, "No space left on device")
            return deliver(*arguments)

        with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
            patch.setattr(FolderSink, "__call__", failing)
            fastpop.run(project, output, workers=1, **options)

    return run


@pytest.mark.parametrize("format", ["parquet", "csv"])
@pytest.mark.parametrize("method", METHODS)
def test_a_resumed_run_equals_an_unbroken_one(example, small_areas, cut_short, tmp_path, method, format):
    project, output = with_earlier_steps_done(example(method, tracts=2)), tmp_path / "out"
    cut_short(project, output, format=format, replicates=2)
    with pytest.raises(fastpop.InputError, match="--resume"):
        fastpop.Population.read(output)
    resumed = fastpop.run(project, output, format=format, replicates=2, resume=True)
    unbroken = fastpop.run(project, tmp_path / "whole", format=format, replicates=2)
    assert_same_tables(resumed, unbroken)
    assert_same_tables(*(next(iter(population.runs.values())) for population in (resumed, unbroken)))
    assert repr(resumed) == repr(unbroken)


def test_only_missing_and_damaged_areas_are_done_again(example, small_areas, cut_short, solved, tmp_path):
    project, output = example(tracts=1), tmp_path / "out"
    project.write_text(project.read_text().replace("seed = 1", ""))
    cut_short(project, output, parts=4)
    next(output.rglob("persons.parquet/part-000001.parquet")).write_bytes(b"half")
    solved.clear()
    resumed = fastpop.run(project, output, resume=True)
    assert sorted(solved) == [1, *range(4, max(solved) + 1)]
    solved.clear()
    assert fastpop.run(project, output, resume=True).seed == resumed.seed
    assert solved == []
    assert_same_tables(resumed, fastpop.run(project, seed=resumed.seed))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"seed": 9}, "seed was 1"), ({"format": "csv"}, "format was parquet"), ({}, "districts.csv has changed")],
)
def test_resume_refuses_a_different_run(example, small_areas, cut_short, tmp_path, options, message):
    project = example(tracts=1)
    cut_short(project, tmp_path / "out")
    table = project.with_name("districts.csv")
    table.write_text(table.read_text() + "\n" * (not options))
    with pytest.raises(fastpop.InputError, match=message):
        fastpop.run(project, tmp_path / "out", resume=True, **options)
    assert list((tmp_path / "out").rglob("part-000001.parquet"))


def test_a_failed_run_leaves_the_earlier_one_whole(example, small_areas, cut_short, tmp_path):
    project = example(tracts=1)
    fastpop.run(project, tmp_path / "out")
    cut_short(project, tmp_path / "out", seed=2)
    assert_same_tables(fastpop.Population.read(tmp_path / "out"), fastpop.run(project))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")
class TestRealProcesses:
    @pytest.mark.parametrize(("name", "status"), [("SIGKILL", -9), ("SIGINT", 130)])
    def test_a_signal_midway(self, large_project, large_population, tmp_path, name, status):
        line = command("run", large_project, "-o", tmp_path, "--workers", "1")
        # A shell's background jobs pass on their deafness to Ctrl-C.
        with subprocess.Popen(line, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)) as process:
            wait_for(lambda: (tmp_path / ".partial/parts/1.json").exists(), process)
            process.send_signal(getattr(signal, name))
        assert process.returncode == status
        assert [path.name for path in tmp_path.iterdir()] == [".partial"]
        first = next(tmp_path.rglob("persons.parquet/part-000001.parquet")).stat().st_mtime_ns
        subprocess.run(command("run", large_project, "-o", tmp_path, "--resume"), check=True)
        assert (tmp_path / "persons.parquet/part-000001.parquet").stat().st_mtime_ns == first
        assert_same_tables(fastpop.Population.read(tmp_path), large_population)

    def test_writes_that_the_system_refuses(self, large_project, large_population, tmp_path):
        limited = ["sh", "-c", 'ulimit -f 100; exec "$@"', "sh", *command("run", large_project, "-o", tmp_path)]
        done = subprocess.run(limited, capture_output=True, text=True)
        assert (done.returncode, "File too large" in done.stderr, "Traceback" in done.stderr) == (2, True, False)
        assert [path.name for path in tmp_path.iterdir()] == [".partial"]
        assert_same_tables(fastpop.run(large_project, tmp_path, resume=True), large_population)
