import os
import random
import secrets
from pathlib import Path

import pytest

import fastpop
from fastpop.examples.demo import write_example
from fastpop.runner import sinks as runner


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")


def pytest_collection_modifyitems(config, items):
    if os.environ.get("NUMBA_DISABLE_JIT") == "1":  # hundreds of times slower, so each runs only its first case
        wanted = {item.function: item for item in reversed(items) if item.get_closest_marker("uncompiled")}.values()
    else:
        wanted = [item for item in items if config.getoption("--slow") or not item.get_closest_marker("slow")]
    wanted = set(wanted)
    config.hook.pytest_deselected(items=[item for item in items if item not in wanted])
    items[:] = [item for item in items if item in wanted]


@pytest.fixture(autouse=True)
def repeatable_seeds(monkeypatch, request):
    """A run without a seed draws the same ones whenever its test runs."""
    monkeypatch.setattr(secrets, "randbelow", random.Random(request.node.name).randrange)


@pytest.fixture(scope="session")
def cases():
    """The folder of real cases. The checker and the published files stand beside it."""
    folder = Path(os.environ.get("FASTPOP_CASES", Path(__file__).parents[2] / "shared" / "cases"))
    if not folder.is_dir():
        pytest.skip("FASTPOP_CASES does not name the folder of real cases")
    return folder.resolve()


@pytest.fixture
def example(tmp_path):
    """Writes a method's example, and returns its project file."""
    return lambda method="synthesize", households=3000, **shape: write_example(
        method, tmp_path / method, households, **shape
    )


@pytest.fixture(scope="session")
def large_project(tmp_path_factory):
    """Enough areas that a run can be caught midway."""
    return write_example("synthesize", tmp_path_factory.mktemp("large"), 700_000, blocks=4)


@pytest.fixture(scope="session")
def large_population(large_project):
    return fastpop.run(large_project)


@pytest.fixture
def small_areas(monkeypatch):
    """Cuts even a small example into several areas."""
    for module in ("zoned", "synthesize.running.areas"):
        monkeypatch.setattr(f"fastpop.methods.{module}.AREA_ROWS", 300)
    monkeypatch.setattr("fastpop.population.roster.PART_ROWS", 300)


@pytest.fixture
def solved(monkeypatch):
    """Lists the areas as they are solved."""
    areas, solve = [], runner._solve
    monkeypatch.setattr(runner, "_solve", lambda job, own, seed: areas.extend(own.areas) or solve(job, own, seed))
    return areas
