"""Fast, exact population synthesis. The names listed here are public; everything else is private."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fastpop.errors import FastpopWarning, InputError
from fastpop.version import VERSION

__version__ = VERSION

if TYPE_CHECKING:
    from fastpop.api import allocate, assemble, fit_weights, generate, group, iter_areas, run, synthesize, transition
    from fastpop.batch.checking import check
    from fastpop.batch.population import Population
    from fastpop.blocks.compare import compare
    from fastpop.blocks.count_bins import count_bins
    from fastpop.blocks.integerize import integerize
    from fastpop.blocks.ipf import ipf
    from fastpop.blocks.sample_within import sample_within
    from fastpop.blocks.select_types import select_types
    from fastpop.methods.synthesize.control import Control
    from fastpop.tables.files import read_table
    from fastpop.urbansim import HouseholdTransitionModel, Transitioner

# Each name is imported when first used, so that the command line starts without numba or pandas.
_HOMES = {
    "Control": "methods.synthesize.control",
    "Population": "batch.population",
    "check": "batch.checking",
    "compare": "blocks.compare",
    "count_bins": "blocks.count_bins",
    "integerize": "blocks.integerize",
    "ipf": "blocks.ipf",
    "read_table": "tables.files",
    "sample_within": "blocks.sample_within",
    "select_types": "blocks.select_types",
    "HouseholdTransitionModel": "urbansim",
    "Transitioner": "urbansim",
}

__all__ = [
    "Control",
    "FastpopWarning",
    "HouseholdTransitionModel",
    "InputError",
    "Population",
    "Transitioner",
    "allocate",
    "assemble",
    "check",
    "compare",
    "count_bins",
    "fit_weights",
    "generate",
    "group",
    "integerize",
    "ipf",
    "iter_areas",
    "read_table",
    "run",
    "sample_within",
    "select_types",
    "synthesize",
    "transition",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'fastpop' has no attribute {name!r}")
    return getattr(import_module(f"fastpop.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
