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

import msgspec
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
    bool: "True or False",
    pd.DataFrame: "a DataFrame",
    os.PathLike: "a file name",
    Mapping: "a dict",
    Sequence: "a list",
    list: "a list",
}
_ALIKE: dict[type, Any] = {str: str | Integral, int: Integral, float: Real}
_LONGEST_SHOWN = 60  # characters of a value in a message

Built = TypeVar("Built")
Readers = Mapping[Any, Callable[[Any, str], Any]]  # by annotation: from a value and its key to the argument

DEEPEST = 20  # levels of tables and lists in a project, which needs five


# Holds the arguments of a Python call against their annotations, as leniently as their meaning allows.
#
# Any sequence serves for a list, and so does a lone item. A whole number serves as the name of a column.


class _Unfit(Exception):
    pass


def conform_all(function: Callable[..., Any], values: Mapping[str, Any], where: str = "") -> dict[str, Any]:
    kinds = typing.get_type_hints(function)
    return {key: conform(value, kinds[key], f"{where}{key}") for key, value in values.items()}


def conform(value: Any, kind: Any, where: str) -> Any:
    try:
        return _conformed(value, kind, where)
    except _Unfit:
        raise InputError(f"{where} must be {_describe(kind)}, not {_shown(value)}.") from None


def _conformed(value: Any, kind: Any, where: str) -> Any:
    origin = typing.get_origin(kind) or kind
    inner = typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        if value is None and type(None) in inner:
            return None
        for option in sorted(inner, key=lambda member: typing.get_origin(member) in (Sequence, list)):
            with suppress(_Unfit):
                return _conformed(value, option, where)
    elif origin is typing.Literal:
        require_choice(where, value, inner)
        return value
    elif origin in (Sequence, list):
        return _items(value, inner[0], where)
    elif origin is Mapping and isinstance(value, Mapping):
        if inner[1] is object:
            return {key: _in_pandas(item) for key, item in value.items()} if type(value) is dict else value
        return {key: conform(item, inner[1], f"{where}[{key!r}]") for key, item in value.items()}
    elif dataclasses.is_dataclass(origin) and isinstance(origin, type) and isinstance(value, origin):
        return origin(**conform_all(origin, vars(value), f"{where}: "))
    elif origin is pd.DataFrame and isinstance(frame := _in_pandas(value), pd.DataFrame):
        return frame
    elif origin is bool and (value is None or (isinstance(value, Integral | np.bool_) and value in (0, 1))):
        return bool(value)
    elif origin is object or (isinstance(value, _ALIKE.get(origin, origin)) and not isinstance(value, bool)):
        return value.item() if isinstance(value, np.generic) else value
    raise _Unfit


def _in_pandas(value: Any) -> Any:
    """Convert a table of Arrow, or of a library such as Polars that offers one."""
    is_foreign = hasattr(value, "__arrow_c_stream__") and hasattr(value, "columns")
    return to_frame(pa.table(value)) if is_foreign and not isinstance(value, pd.DataFrame) else value


def _items(value: Any, kind: Any, where: str) -> list[Any]:
    if value is None:
        return []
    if isinstance(value, Mapping | pd.DataFrame | bytes) or getattr(value, "ndim", None) == 0:
        raise _Unfit
    if isinstance(value, str) or not isinstance(value, Iterable):
        return [_conformed(value, kind, where)]
    return [conform(item, kind, f"{where} {i}") for i, item in enumerate(value, 1)]


def _describe(kind: Any) -> str:
    origin = typing.get_origin(kind) or kind
    if origin in (typing.Union, types.UnionType):
        kinds = [option for option in typing.get_args(kind) if option is not type(None) and option.__name__ != "Table"]
        return " or ".join(dict.fromkeys(map(_describe, kinds)))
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


def arguments(function: Callable[..., Any], values: Any, where: str, readers: Readers | None = None) -> dict[str, Any]:
    """Return ``values`` as checked keyword arguments of ``function``."""
    values = convert(values, dict[str, Any], where)
    require_keys(function, values, where)
    kinds = typing.get_type_hints(function)
    return {key: _read(value, kinds[key], f"{where}, {key}", key, readers or {}) for key, value in values.items()}


def require_keys(function: Callable[..., Any], values: Mapping[str, Any], where: str) -> None:
    parameters = inspect.signature(function).parameters
    for key in values:
        if key not in parameters:
            raise InputError(f"{where}: there is no key {key!r}. {nearest(key, parameters)}")
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in values:
            raise InputError(f"{where}: the key {key!r} is missing. Add it.")


def build(kind: Callable[..., Built], values: Any, where: str, readers: Readers | None = None) -> Built:
    return kind(**arguments(kind, values, where, readers))


def convert(value: Any, kind: Any, where: str) -> Any:
    try:
        return msgspec.convert(value, kind)
    except (msgspec.ValidationError, TypeError) as error:
        choices = typing.get_args(kind) if typing.get_origin(kind) is typing.Literal else ()
        raise InputError(f"{where} cannot be {value!r}. {nearest(value, choices) or f'{error}.'}") from None


def _read(value: Any, kind: Any, where: str, key: str, readers: Readers) -> Any:
    for annotation, reader in readers.items():
        if kind in (annotation, annotation | None):
            return reader(value, key)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        return build(kind, value, where, readers)
    origin = typing.get_origin(kind)
    inner = typing.get_args(kind)
    if len(inner) == 2 and inner[1] is type(None):
        return value if value is None else _read(value, inner[0], where, key, readers)
    if origin is Sequence:
        items = convert([value] if isinstance(value, str) and inner[0] is str else value, list, where)
        return [_read(item, inner[0], f"{where} {i}", f"{key} {i}", readers) for i, item in enumerate(items, 1)]
    if origin is Mapping:
        entries = convert(value, dict, where)
        return {k: _read(item, inner[1], f"{where}.{k}", f"{key}.{k}", readers) for k, item in entries.items()}
    return value if kind is object else convert(value, kind, where)
