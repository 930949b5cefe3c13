"""Every public call, and every kernel that Python calls, alone on the arguments that those calls give it."""

import ast
import pkgutil
import sys
from copy import deepcopy
from importlib import import_module
from pathlib import Path

import pytest
from numba.extending import is_jitted

import fastpop.kernels
from benchmarks.workloads import BLOCKS, METHODS, OTHER_RUNS, workloads
from fastpop.kernels.core.rounding import ROUNDERS

MODULES = [import_module(found.name) for found in pkgutil.walk_packages(fastpop.kernels.__path__, "fastpop.kernels.")]
PACKAGE = Path(fastpop.__file__).parent
CALLERS = [path.read_text() for path in PACKAGE.rglob("*.py") if not path.is_relative_to(PACKAGE / "kernels")]
CALLED = {
    (node.module, alias.name)
    for source in CALLERS
    for node in ast.walk(ast.parse(source))
    if isinstance(node, ast.ImportFrom)
    for alias in node.names
} | {(kernel.__module__, kernel.__name__) for kernel in ROUNDERS.values()}
KERNELS = {
    f"{module.__name__.removeprefix('fastpop.kernels.')}.{name}": value
    for module in MODULES
    for name, value in vars(module).items()
    if is_jitted(value) and (module.__name__, name) in CALLED
}


@pytest.fixture(scope="session")
def calls(households, tmp_path_factory):
    return workloads(households, tmp_path_factory.mktemp("inputs"))


@pytest.fixture(scope="session")
def arguments(calls):
    """The first call of each kernel, found by standing in for it wherever a module holds it."""
    found = {}

    def recorder(kernel):
        def record(*given):
            if kernel not in found:
                found[kernel] = deepcopy(given)
            return kernel(*given)

        return record

    for call in calls.values():  # import and compile first
        call()
    spaces = [vars(module) for name, module in sys.modules.items() if name.startswith("fastpop.")]
    spaces += [value for space in spaces for key, value in space.items() if key.isupper() and isinstance(value, dict)]
    with pytest.MonkeyPatch.context() as patch:
        for space in spaces:
            for key in [key for key, value in space.items() if is_jitted(value)]:
                patch.setitem(space, key, recorder(space[key]))
        for call in calls.values():
            call()
    return found


@pytest.mark.benchmark(group="public calls")
@pytest.mark.parametrize("name", [*METHODS, *OTHER_RUNS, *BLOCKS])
def test_call(benchmark, calls, name):
    result = benchmark.pedantic(calls[name], rounds=3, warmup_rounds=1)
    if name not in BLOCKS:
        assert result.fit.result.sum() > 0
    else:
        assert repr(result) == repr(calls[name]())


@pytest.mark.benchmark(group="kernels")
@pytest.mark.parametrize("name", KERNELS)
def test_kernel(benchmark, arguments, name):
    assert KERNELS[name] in arguments, "add a workload that reaches this kernel"
    benchmark.pedantic(KERNELS[name], setup=lambda: (deepcopy(arguments[KERNELS[name]]), {}), rounds=5)
