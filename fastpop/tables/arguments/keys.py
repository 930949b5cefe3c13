"""Checks keys and values from a project file against the signature that will receive them."""

import dataclasses
import inspect
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import msgspec

from fastpop.errors import InputError, nearest
from fastpop.tables.table import fold

Built = TypeVar("Built")
Readers = Mapping[Any, Callable[[Any, str], Any]]  # by annotation: from a value and its key to the argument

DEEPEST = 20  # levels of tables and lists in a project, which needs five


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
