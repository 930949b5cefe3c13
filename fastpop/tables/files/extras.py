"""Libraries for other programs' formats, which are installed only on request."""

from importlib import import_module
from types import ModuleType

from fastpop.errors import InputError


def require_library(module: str, extra: str, name: str, kind: str) -> ModuleType:
    """Import the library that reads the file ``name``, which is of this ``kind``."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{name} is {kind}, which needs {module}. Install that with: pip install {module} "
            f'(in a checkout: pip install ".[{extra}]"). Or save the table as CSV or Parquet.'
        ) from None
