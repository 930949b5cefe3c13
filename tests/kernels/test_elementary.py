"""A seed's tables do not depend on which of numpy's and OpenBLAS's routines the processor gets."""

import math
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import fastpop
from fastpop.examples.demo import write_example
from fastpop.kernels.core.elementary import exp, log, power


@pytest.mark.parametrize(("function", "twin", "arguments"), [(exp, math.exp, 1), (log, math.log, 1), (power, pow, 2)])
def test_each_value_is_the_c_librarys_to_the_last_bit(function, twin, arguments):
    given = np.random.default_rng(0).uniform(0.01, 30, (arguments, 200, 100)).transpose(0, 2, 1)
    assert np.array_equal(function(*given), np.vectorize(twin)(*given))


def test_shapes_and_limits_are_numpys():
    assert log([0, 1, np.inf]).tolist() == [-np.inf, 0, np.inf]
    assert exp(-np.inf).shape == () and exp(-np.inf) == 0
    assert exp(np.empty((0, 3))).shape == (0, 3)
    assert power(2, [[-1], [3]]).tolist() == [[0.5], [8]]


@pytest.mark.uncompiled
def test_the_arguments_stay_as_they_are():
    given = np.array([0.0, 1.0])
    assert [exp(given)[0], log(given)[0], power(given, 2)[1]] == [1, -np.inf, 1]
    assert given.tolist() == [0, 1]


def without_avx512():
    """Return the settings under which numpy and OpenBLAS behave as on an older processor."""
    found = np.show_config("dicts")["SIMD Extensions"].get("found", [])
    wide = [name for name in found if name.startswith("AVX512") or name == "X86_V4"]
    if not wide:
        pytest.skip("this processor has no AVX-512 to do without")
    return {"NPY_DISABLE_CPU_FEATURES": " ".join(wide), "OPENBLAS_CORETYPE": "Sandybridge"}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["crosswalks", "generate", "fuse"])
def test_the_tables_are_the_same_without_avx512(tmp_path, method):
    environment = os.environ | without_avx512()
    project = write_example(method, tmp_path, 20_000)
    expected = fastpop.run(project)
    command = [sys.executable, "-m", "fastpop", "run", project, "-o", tmp_path / "older"]
    subprocess.run(command, env=environment, check=True, capture_output=True)
    older = fastpop.Population.read(tmp_path / "older")
    pd.testing.assert_frame_equal(older.persons, expected.persons, check_dtype=False, check_categorical=False)


CAPPED = """
import hashlib, numpy as np, pandas as pd, fastpop
rng, rows = np.random.default_rng(0), 3000
sample = pd.DataFrame({"a": rng.integers(0, 9, rows), "b": rng.integers(0, 9, rows), "w": rng.uniform(1, 9, rows)})
tables = [{f"{name}{value}": f"{name} == {value}" for value in range(8)} for name in "ab"]
counts = {column: rng.integers(60, 160, 6) for table in tables for column in table}
zones = pd.DataFrame({"zone": range(6), "all": 900, **counts})
controls = [fastpop.Control(table=zones, level="zone", total="all")]
controls += [fastpop.Control(table=zones, level="zone", columns=table) for table in tables]
fitted = fastpop.fit_weights(households=sample, weight="w", levels=["zone"], controls=controls, max_weight=2.2)
print(hashlib.sha256(fitted.weights.weight.to_numpy().tobytes()).hexdigest())
"""


@pytest.mark.slow
def test_weights_under_a_cap_are_the_same_without_avx512():
    """A cap that binds calls for the interior point, and weights show its last bits."""
    older, newer = (
        subprocess.run([sys.executable, "-c", CAPPED], env=os.environ | settings, check=True, capture_output=True)
        for settings in (without_avx512(), {})
    )
    assert older.stdout == newer.stdout != b""
