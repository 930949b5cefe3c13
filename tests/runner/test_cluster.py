"""A real Dask scheduler and two worker processes, on loopback."""

import gc
import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest

import fastpop
from fastpop.methods.job import Ids, Part
from fastpop.output.parts import Writer
from fastpop.runner import executors as on_dask
from fastpop.runner.sinks import FolderSink
from tests.helpers import METHODS, assert_same_tables, command, wait_for

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow


@pytest.fixture
def cluster(tmp_path):
    """Yields a client, and the workers' processes."""
    found = tmp_path / "scheduler.json"
    with ExitStack() as stack:

        def start(*arguments):
            line = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--scheduler-file", found]
            process = stack.enter_context(
                subprocess.Popen([*line, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"])
            )
            stack.callback(process.kill)
            return process

        scheduler = start("scheduler", "--port", "0")
        workers = [start("worker", "--no-nanny", "--nthreads", "1", "--local-directory", tmp_path) for _ in range(2)]
        wait_for(lambda: found.exists() and found.read_text().endswith("}"), scheduler)
        client = stack.enter_context(distributed.Client(json.loads(found.read_text())["address"], set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        yield client, workers, scheduler


def test_every_method_gives_the_local_tables(cluster, example, small_areas, tmp_path):
    for method in (*METHODS, "crosswalks"):
        project = example(method, tracts=2)
        local = fastpop.run(project)
        assert_same_tables(fastpop.run(project, tmp_path / "out", client=cluster[0]), local)
        assert_same_tables(fastpop.run(project, client=cluster[0]), local)


def test_a_worker_is_killed_midway(cluster, large_project, large_population, tmp_path):
    (client, workers, _), output = cluster, tmp_path / "out"
    with subprocess.Popen(command("run", large_project, "-o", output, "--scheduler", client.scheduler.address)) as run:
        wait_for(lambda: (output / ".partial/parts/1.json").exists(), run)
        workers[0].kill()
        assert not (output / "run.json").exists()
    assert run.returncode == 0
    assert_same_tables(fastpop.Population.read(output), large_population)


@pytest.mark.parametrize("lost", ["last worker", "scheduler"])
def test_a_lost_cluster_ends_the_run_with_one_line(cluster, large_project, large_population, tmp_path, lost):
    (client, workers, scheduler), output = cluster, tmp_path / "out"
    line = command("run", large_project, "-o", output, "--scheduler", client.scheduler.address)
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as run:
        wait_for(lambda: (output / ".partial/parts/0.json").exists(), run)
        for process in [scheduler] if lost == "scheduler" else workers:
            process.kill()
        try:
            said = run.communicate(timeout=90)[1]
        finally:
            run.kill()
    assert (run.returncode, len(said.splitlines()), lost in said) == (2, 1, True), said
    assert_same_tables(fastpop.run(large_project, output, resume=True), large_population)


def result_that_leaves_its_worker(client, leaving):
    """A task whose result calls ``leaving`` on the worker, each time that it is fetched, and arrives as 7."""

    class Result:
        def __reduce__(self):
            leaving()
            return int, (7,)

    return on_dask._Watched(client, client.submit(Result))


def test_a_result_that_is_slow_to_arrive_is_fetched_once(cluster, tmp_path):
    fetches, seconds = tmp_path / "fetches", 2 * on_dask.POLL_SECONDS

    def dawdle():
        with fetches.open("a") as file:
            slow = file.tell() == 0
            file.write("x")
        time.sleep(seconds if slow else 0)

    assert result_that_leaves_its_worker(cluster[0], dawdle).result() == 7
    assert fetches.read_text() == "x"


def test_workers_that_die_while_a_result_is_fetched_leave_nothing_behind(cluster, monkeypatch, caplog):
    client = cluster[0]
    monkeypatch.setattr(on_dask, "LOST_SECONDS", 3)
    task = result_that_leaves_its_worker(client, lambda: os._exit(1))
    with pytest.raises(OSError, match="lost its last worker"):
        task.result()
    client.close()
    gc.collect()  # asyncio complains of an abandoned task when it is freed
    assert [record.message for record in caplog.records if record.name == "asyncio"] == []


def test_an_area_that_times_out_is_an_error_and_no_reason_to_wait(cluster):
    def time_out():
        raise TimeoutError("the shared disk")

    with pytest.raises(TimeoutError, match="the shared disk"):
        on_dask._Watched(cluster[0], cluster[0].submit(time_out)).result()


def test_a_worker_that_cannot_see_the_folder_says_so(tmp_path):
    with pytest.raises(fastpop.InputError, match="Every machine needs the output folder"):
        FolderSink(Writer(tmp_path / "elsewhere", "", "parquet"))(0, Part(), Ids())


def test_a_client_must_be_one(example):
    with pytest.raises(fastpop.InputError, match=r"dask\.distributed\.Client"):
        fastpop.run(example(), client="scheduler")
