"""The result of a run."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from copy import deepcopy
from functools import cached_property, partial
from importlib import import_module
from pathlib import Path
from typing import Any, Self, get_args

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from fastpop.batch.folder import Folder, read_record
from fastpop.batch.formulas import PROBLEM, restore
from fastpop.batch.sinks import Writer
from fastpop.batch.writers import Format, as_arrow, read_csv, text_columns
from fastpop.errors import FastpopWarning, Findings, InputError, require_choice
from fastpop.report import summary
from fastpop.report.record import Record, make_record
from fastpop.report.replicates import KEYS, SPREAD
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
    return to_frame(pa.concat_tables(parts, promote_options="default"))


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
            label: Tables({name: partial(_read, path / label, name, record, own.text) for name in [*own.counts, "fit"]})
            for label, own in record.runs.items()
        }
        overall = Tables({SPREAD: partial(_read, path, SPREAD, record, {SPREAD: KEYS})} if record.replicates else {})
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
        output, record, findings = Folder(Path(folder)), deepcopy(self._record), Findings()
        record.format = format = "csv" if record.names else format
        with output.locked():
            output.clear_staging()
            for label, tables in ({"": self._overall} | dict(self._runs)).items():
                writer = Writer.open(output, label, format, names=record.names)
                for name, table in ((name, as_arrow(frame)) for name, frame in tables.items()):
                    writer.write(name, 0, table, findings)
                    if label in record.runs:
                        record.runs[label].text[name] = text_columns(table)
                writer.close()
            record.findings = [f for f in record.findings if not f.problem.startswith(PROBLEM)] + list(findings)
            record.warnings, record.inputs = list(map(str, record.findings)), self._checksums()
            output.commit(record)
        for finding in findings:
            warnings.warn(str(finding), FastpopWarning, stacklevel=2)

    def __repr__(self) -> str:
        return "\n".join([summary.as_text(self._record), *(f"warning: {text}" for text in self.warnings)])

    def _repr_html_(self) -> str:
        return summary.as_html(self._record)


def result_class(method: str) -> type[Population]:
    import_module("fastpop.batch.results")  # whose classes enter themselves
    return _RESULTS.get(method, Population)


def _read(folder: Path, name: str, record: Record, text: dict[str, list[str]]) -> pd.DataFrame:
    path = folder / record.names.get(name, f"{name}.{record.format}")
    if not path.exists():
        raise InputError(f"{path} has been removed from its output folder. Run the project again.")
    if record.format == "parquet":
        return to_frame(pyarrow.parquet.read_table(path))
    table = read_csv(path, text[name])
    return to_frame(table if name in record.names else restore(table))
