"""The result of a run."""

import os
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from importlib import import_module
from pathlib import Path
from typing import Any, Self, get_args

import msgspec
import pandas as pd
import pyarrow as pa

from fastpop.batch.folder import Folder, read_record
from fastpop.batch.sinks import Writer
from fastpop.batch.writers import Format
from fastpop.errors import InputError, require_choice
from fastpop.report import summary
from fastpop.report.record import Record, make_record
from fastpop.report.replicates import SPREAD
from fastpop.tables.files import read_table
from fastpop.tables.output import to_frame

Loader = Callable[[], pd.DataFrame]
_RESULTS: dict[str, type["Population"]] = {}  # by method


class Tables(Mapping[str, pd.DataFrame]):
    """Tables that become DataFrames when first asked for."""

    def __init__(self, loaders: Mapping[str, Loader]) -> None:
        self._tables: dict[str, Any] = dict(loaders)

    def __getitem__(self, name: str) -> pd.DataFrame:
        if not isinstance(self._tables[name], pd.DataFrame):
            self._tables[name] = self._tables[name]()
        return self._tables[name]

    def __contains__(self, name: object) -> bool:
        return name in self._tables

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def __repr__(self) -> str:
        return f"<tables: {', '.join(self)}>"


def join_parts(parts: list[pa.Table | pd.DataFrame]) -> pd.DataFrame:
    if isinstance(parts[0], pd.DataFrame):
        return parts[0] if len(parts) == 1 else pd.concat(parts, ignore_index=True)
    return to_frame(pa.concat_tables(parts))


class Population:
    """What a method made, and how well it fits.

    Attributes
    ----------
    households, persons : DataFrame, or None if the method makes no such table.
    fit : DataFrame of control, category, level, zone, target, result and cause. The cause is missing where the
        target is met.
    tables : every table by name, the method's own ones included. With replicates, ``replicates`` has the
        ``mean`` and ``std`` of each result in the fit.
    warnings : list of str, worst first.
    seed : the seed that reproduces the run.
    runs : for several years or replicates, each population by its folder's name, such as ``"year=1994"``. The
        tables here are then those of the last, but ``fit`` covers them all and has a column to tell them apart.
    """

    def __init__(
        self,
        record: Record,
        runs: Mapping[str, Tables],
        checksums: Callable[[], dict[str, str]],
        overall: Mapping[str, pd.DataFrame] | None = None,
    ) -> None:
        self._record, self._runs, self._checksums, self._overall = record, runs, checksums, overall or {}

    def __init_subclass__(cls, method: str = "") -> None:
        _RESULTS[method] = cls

    @classmethod
    def read(cls, folder: str | os.PathLike[str]) -> "Population":
        """Open an output folder. Each table is read when first used."""
        path = Path(folder).absolute()
        record = read_record(path)
        runs = {
            label: Tables(_loaders(path / label, record.format, [*t.counts, "fit"])) for label, t in record.runs.items()
        }
        overall = Tables(_loaders(path, record.format, [SPREAD] if record.replicates else []))
        return result_class(record.method)(record, runs, lambda: record.inputs, overall)

    @cached_property
    def tables(self) -> Mapping[str, pd.DataFrame]:
        last = list(self._runs.values())[-1]
        if "" in self._runs:
            return last
        return Tables(
            {name: partial(own.__getitem__, name) for own in (last, self._overall) for name in own}
            | {"fit": partial(self._stacked, "fit", list(self._runs))}
        )

    def _stacked(self, name: str, labels: list[str]) -> pd.DataFrame:
        parts = []
        for label in labels:
            keys = dict(step.split("=") for step in label.split("/") if step)
            parts.append(self._runs[label][name].assign(**{key: int(value) for key, value in keys.items()}))
        return pd.concat(parts, ignore_index=True)

    @property
    def households(self) -> pd.DataFrame:
        return self.tables.get("households")

    @property
    def persons(self) -> pd.DataFrame:
        return self.tables.get("persons")

    @property
    def fit(self) -> pd.DataFrame:
        return self.tables["fit"]

    @property
    def warnings(self) -> list[str]:
        return list(self._record.warnings)

    @property
    def seed(self) -> int:
        return self._record.seed

    @cached_property
    def runs(self) -> dict[str, Self]:
        record, runs = self._record, {}
        for label, tables in self._runs.items():
            if label:
                own = make_record(record.method, record.seed, [], {"": record.runs[label]}, {})
                runs[label] = type(self)(own, {"": tables}, self._checksums)
        return runs

    def write(self, folder: str | os.PathLike[str], *, format: Format = "parquet") -> None:
        """Write an output folder. An earlier run's files there are replaced only once this one is whole."""
        require_choice("format", format, get_args(Format))
        output = Folder(Path(folder))
        with output.locked():
            output.clear_staging()
            for label, tables in ({"": self._overall} | dict(self._runs)).items():
                writer = Writer.open(output, label, format)
                for name, table in tables.items():
                    writer.write(name, 0, table)
                writer.close()
            output.commit(msgspec.structs.replace(self._record, format=format, inputs=self._checksums()))

    def __repr__(self) -> str:
        return "\n".join([summary.as_text(self._record), *(f"warning: {text}" for text in self.warnings)])

    def _repr_html_(self) -> str:
        return summary.as_html(self._record)


def result_class(method: str) -> type[Population]:
    import_module("fastpop.batch.results")  # whose classes enter themselves
    return _RESULTS.get(method, Population)


def _loaders(folder: Path, format: str, names: list[str]) -> dict[str, Loader]:
    return {name: partial(_read_output, folder / f"{name}.{format}") for name in names}


def _read_output(path: Path) -> pd.DataFrame:
    if not path.exists():
        raise InputError(f"{path} has been removed from its output folder. Run the project again.")
    return read_table(
        path, text=["control", "category", "level", "zone", "cause"] if path.stem in ("fit", SPREAD) else []
    )
