"""What a cluster's workers are sent, tried without a cluster."""

import pickle
from concurrent.futures import Future
from contextlib import contextmanager

import numpy as np
import pytest

import fastpop
from fastpop.runner.executors import Executor
from tests.helpers import assert_same_tables
from tests.regions import random_region

AREAS = 6


@pytest.fixture
def sent(monkeypatch):
    """Makes runs pickle what a cluster would be sent, and lists that."""
    messages = []

    def travelled(value):
        messages.append(pickle.dumps(value))
        return pickle.loads(messages[-1])

    @contextmanager
    def start(job):
        common = travelled(job.common_part())

        def submit(area, function, *arguments):
            done = Future()
            done.set_result(function(common.with_excerpt(travelled(job.excerpt(area))), *arguments))
            return done

        yield Executor(submit, 1)

    def begin():
        monkeypatch.setattr("fastpop.project.preparing.threads", lambda _: start)
        return messages

    return begin


@pytest.mark.parametrize("method", ["synthesize", "fit_weights"])
@pytest.mark.parametrize("options", [{}, {"max_weight": 30}], ids=str)
@pytest.mark.parametrize("in_files", [False, True])
def test_a_worker_gets_the_sample_of_its_area_alone(sent, monkeypatch, tmp_path, method, options, in_files):
    monkeypatch.setattr("fastpop.methods.synthesize.inputs.columns.BLOCK_ROWS", 40)
    monkeypatch.setattr("fastpop.methods.synthesize.running.areas.AREA_ROWS", 40)
    given = random_region(1, areas=AREAS, **options).arguments
    for table in ("households", "persons"):
        given[table] = given[table].assign(id=given[table].id.map("secret {:03}.".format))
    last = given["controls"][-1]
    given["controls"].append(fastpop.Control(**vars(last) | {"validate": True, "name": "again"}))
    local = getattr(fastpop, method)(**given)
    households = given["households"]
    for table in ("households", "persons") if in_files else ():
        given[table].to_parquet(tmp_path / f"{table}.parquet")
        given[table] = tmp_path / f"{table}.parquet"
    messages = sent()
    assert_same_tables(getattr(fastpop, method)(**given), local)
    seen = np.array([[name.encode() in message for name in households.id] for message in messages])
    assert not seen[0].any()
    assert seen.any(axis=0).all()
    assert max(households.area[row].nunique() for row in seen) <= 2
