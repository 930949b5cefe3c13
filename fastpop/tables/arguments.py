"""Holds the keys of a project file, or the arguments of a Python call, against the signature that will receive them."""

import dataclasses
import inspect
import os
import types
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.errors import InputError, nearest, require_choice
from fastpop.tables.output import to_frame
from fastpop.tables.table import fold

_WORDS = {
    str: "text",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    pd.DataFrame: "a DataFrame",
    os.PathLike: "a file name",
    Mapping: "keys with values",
    dict: "keys with values",
    Sequence: "a list",
    list: "a list",
}
_NUMBERS: dict[type, Any] = {int: Integral, float: Real}
_LAST_RESORTS = bool, str, Sequence, list  # which take values of other types too, and so are tried last in a union
_UNSAID = "NoneType", "Table", "FinishedRun"  # types that a message does not offer
_LONGEST_SHOWN = 60  # characters of a value in a message

Built = TypeVar("Built")
Readers = Mapping[Any, Callable[[Any, str], Any]]  # by annotation: from a value and its key to the argument

DEEPEST = 20  # levels of tables and lists in a project, which needs five


class _Unfit(Exception):
    """A value is not of a type, though it may be of the next in a union."""


def build(kind: Callable[..., Built], values: Any, where: str, readers: Readers | None = None) -> Built:
    """Call ``kind`` with ``values`` as its keyword arguments."""
    values = conform(values, Mapping[str, Any], where)
    require_keys(kind, values, where)
    return kind(**conform_all(kind, values, f"{where}, ", readers))


def require_keys(function: Callable[..., Any], values: Mapping[str, Any], where: str) -> None:
    parameters = inspect.signature(function).parameters
    for key in values:
        if key not in parameters:
            raise InputError(f"{where}: there is no key {key!r}. {nearest(key, parameters)}")
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in values:
            raise InputError(f"{where}: the key {key!r} is missing. Add it.")


def conform_all(
    function: Callable[..., Any], values: Mapping[str, Any], where: str = "", readers: Readers | None = None
) -> dict[str, Any]:
    kinds = typing.get_type_hints(function)
    return {key: conform(value, kinds[key], f"{where}{key}", readers) for key, value in values.items()}


def conform(value: Any, kind: Any, where: str, readers: Readers | None = None) -> Any:
    """Return a value as its annotation has it, as leniently as its meaning allows.

    Any sequence serves for a list, and so does a lone item. A whole number serves for text, such as a code or the name
    of a column. Keys with values serve for a dataclass.
    """
    for annotation, reader in (readers or {}).items():
        if kind in (annotation, annotation | None):
            return reader(value, where.rpartition(", ")[2])
    try:
        return _conformed(value, kind, where, readers)
    except _Unfit:
        raise InputError(f"{where} must be {_describe(kind)}, not {_shown(value)}.") from None


def _conformed(value: Any, kind: Any, where: str, readers: Readers | None) -> Any:
    origin = typing.get_origin(kind) or kind
    inner = typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        if value is None and type(None) in inner:
            return None
        for option in sorted(inner, key=_leniency):
            with suppress(_Unfit):
                return _conformed(value, option, where, readers)
    elif origin is typing.Literal:
        require_choice(where, value, inner)
        return value
    elif origin in (Sequence, list):
        return _items(value, inner[0] if inner else Any, where, readers)
    elif origin is tuple and isinstance(value, list | tuple) and len(value) == len(inner):
        return tuple(_conformed(item, its_kind, where, readers) for item, its_kind in zip(value, inner, strict=True))
    elif origin in (Mapping, dict) and isinstance(value, Mapping):
        return _entries(value, kind, where, readers)
    elif dataclasses.is_dataclass(origin) and isinstance(origin, type):
        if isinstance(value, origin):
            return origin(**conform_all(origin, vars(value), f"{where}: "))
        if isinstance(value, Mapping):
            return build(origin, value, where, readers)
    else:
        return _single(value, origin)
    raise _Unfit


def _leniency(kind: Any) -> int:
    origin = typing.get_origin(kind) or kind
    return _LAST_RESORTS.index(origin) if origin in _LAST_RESORTS else -1


def _single(value: Any, kind: Any) -> Any:
    if kind is pd.DataFrame:
        value = _in_pandas(value)
    if isinstance(value, np.generic):
        value = value.item()
    if kind in (Any, object):
        return value
    if kind is bool and (value is None or (isinstance(value, Integral) and value in (0, 1))):
        return bool(value)
    if isinstance(value, bool):
        raise _Unfit
    if kind is str and isinstance(value, Integral):
        return str(value)
    if isinstance(value, _NUMBERS.get(kind, kind)):
        return value
    raise _Unfit


def _entries(value: Mapping[Any, Any], kind: Any, where: str, readers: Readers | None) -> Mapping[Any, Any]:
    """The keys of a ``Mapping`` may be labels of any type, and those of a ``dict`` are as it states."""
    of_keys, of_values = typing.get_args(kind) or (Any, Any)
    if of_values is object:  # a table's options, which are checked when it is read
        return {key: _in_pandas(item) for key, item in value.items()} if type(value) is dict else value
    if typing.get_origin(kind) is dict:
        value = {conform(key, of_keys, f"A key of {where}"): item for key, item in value.items()}
    return {key: conform(item, of_values, f"{where}.{key}", readers) for key, item in value.items()}


def _in_pandas(value: Any) -> Any:
    """Convert a table of Arrow, or of a library such as Polars that offers one."""
    is_foreign = hasattr(value, "__arrow_c_stream__") and hasattr(value, "columns")
    return to_frame(pa.table(value)) if is_foreign and not isinstance(value, pd.DataFrame) else value


def _items(value: Any, kind: Any, where: str, readers: Readers | None) -> list[Any]:
    if value is None:
        return []
    if isinstance(value, Mapping | pd.DataFrame | bytes) or getattr(value, "ndim", None) == 0:
        raise _Unfit
    if isinstance(value, str) or not isinstance(value, Iterable):
        return [_conformed(value, kind, where, readers)]
    return [conform(item, kind, f"{where} {i}", readers) for i, item in enumerate(value, 1)]


def _describe(kind: Any) -> str:
    origin = typing.get_origin(kind) or kind
    if origin in (typing.Union, types.UnionType):
        kinds = [option for option in typing.get_args(kind) if option.__name__ not in _UNSAID]
        return " or ".join(dict.fromkeys(map(_describe, kinds)))
    if origin is tuple:
        return f"a list of {', '.join(map(_describe, typing.get_args(kind)))}"
    return _WORDS.get(origin) or f"a fastpop.{origin.__name__}".replace("Roster", "Population")


def _shown(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= _LONGEST_SHOWN and "\n" not in text else f"a {type(value).__name__}"


def as_path(value: object, where: str) -> Path:
    if not isinstance(value, str | os.PathLike) or not isinstance(os.fspath(value), str) or "\0" in os.fspath(value):
        raise InputError(f"{where} must be a file name, not {_shown(value)}.")
    return Path(value)


def as_utf8(content: bytes, name: str) -> str:
    """Decode TOML, JSON or YAML, whose standards ask for UTF-8."""
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        raise InputError(f"{name} is not in UTF-8 ({error.reason} at byte {error.start}). Save it as UTF-8.") from None


def require_shallow(values: Any, name: str) -> None:
    level = [values]
    for _ in range(DEEPEST):
        inner = {
            id(value): value.values() if isinstance(value, dict) else value
            for value in level
            if isinstance(value, dict | list)
        }
        level = [item for items in inner.values() for item in items]
    if level:
        raise InputError(f"{name} is nested more than {DEEPEST} deep, which no project needs.")


def require_distinct(names: Iterable[str], reserved: Iterable[str], what: str) -> None:
    """Names that differ only in letter case are one on Windows and macOS, and in many databases."""
    taken = {fold(name): name for name in reserved}
    for name in names:
        if fold(name) in taken:
            raise InputError(f"{what} cannot be called {name!r}, since {taken[fold(name)]!r} is in use. Rename it.")
        taken[fold(name)] = name
