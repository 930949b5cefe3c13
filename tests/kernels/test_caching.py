"""Compiled kernels are found where they fit, and passed over where they do not."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from fastpop.kernels.core import caching, jit

pytestmark = pytest.mark.slow
DRAW = """
import fastpop
from fastpop.kernels.core.jit import on_first_compile
on_first_compile(lambda: print("compiled"))
print(fastpop.sample_within(0, 10**9, seed=1))
"""
PORTABLE = {"NUMBA_CPU_NAME": caching.portable_processor().name, "NUMBA_CPU_FEATURES": ""}


def draw(folder, before="", **settings):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder)} | settings
    return subprocess.check_output([sys.executable, "-c", before + DRAW], env=environment, text=True).split()


def test_a_portable_kernel_is_loaded_and_gives_the_same(tmp_path):
    expected = draw(tmp_path / "host")
    assert draw(tmp_path / "portable", **PORTABLE) == expected and expected[0] == "compiled"
    assert draw(tmp_path / "portable") == expected[1:]


@pytest.mark.parametrize(
    ("before", "settings"),
    [
        ("import numba; numba.__version__ = '0.0.1'", {}),
        ("import sys; sys.implementation.cache_tag = 'cpython-399'; sys.dont_write_bytecode = True", {}),
        ("", {"NUMBA_CPU_FEATURES": "+sse2,-avx,-avx2"}),
    ],
    ids=["numba", "Python", "processor"],
)
def test_a_kernel_that_does_not_fit_is_passed_over(tmp_path, before, settings):
    if settings and not caching.portable_processor().features:
        pytest.skip("every processor of this family can run the portable kernels")
    expected = draw(tmp_path, **PORTABLE)
    assert draw(tmp_path, before, **settings) == expected


def test_the_command_compiles_every_kernel():
    """In the cache of the other tests, which saves minutes. CI runs this first, while that cache is empty."""
    subprocess.run([sys.executable, "-m", "fastpop", "compile"], check=True)
    compiled = {path.name.partition("-")[0] for path in caching.writable_root().glob("*.kernel")}
    kernels = {
        ".".join([*path.relative_to(jit.KERNELS).with_suffix("").parts, name])
        for path in Path(jit.KERNELS).rglob("*.py")
        for name in re.findall(r"^@kernel\ndef (\w+)", path.read_text(), re.MULTILINE)
    }
    assert len(kernels) > 50 and kernels - compiled == set()
