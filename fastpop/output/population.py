"""The result of a run."""

import os
import warnings
from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import cached_property, partial
from pathlib import Path
from typing import Self, get_args

import pandas as pd

from fastpop.errors import FastpopWarning, Findings, require_choice
from fastpop.output.folder import Folder, read_record
from fastpop.output.formats import Format, as_arrow, text_columns
from fastpop.output.formulas import PROBLEM
from fastpop.output.parts import Writer
from fastpop.output.tables import Tables, read_stored
from fastpop.report import summary
from fastpop.report.record import Record, make_record
from fastpop.report.replicates import KEYS, SPREAD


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
        self._record = record
        self._runs = runs
        self._checksums = checksums
        self._overall = overall or {}

    @classmethod
    def read(cls, folder: str | os.PathLike[str]) -> "Population":
        """Open an output folder. Each table is read when first used."""
        path = Path(folder).absolute()
        record = read_record(path)
        runs = {
            label: Tables(
                {name: partial(read_stored, path / label, name, record, own.text) for name in [*own.counts, "fit"]}
            )
            for label, own in record.runs.items()
        }
        overall = Tables(
            {SPREAD: partial(read_stored, path, SPREAD, record, {SPREAD: KEYS})} if record.replicates else {}
        )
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
    def households(self) -> pd.DataFrame | None:
        return self.tables.get("households")

    @property
    def persons(self) -> pd.DataFrame | None:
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
        record = self._record
        runs = {}
        for label, tables in self._runs.items():
            if label:
                own = make_record(record.method, record.seed, [], {"": record.runs[label]}, {})
                runs[label] = type(self)(own, {"": tables}, self._checksums)
        return runs

    def write(self, folder: str | os.PathLike[str], *, format: Format = "parquet") -> None:
        """Write an output folder. An earlier run's files there are replaced only once this one is whole."""
        require_choice("format", format, get_args(Format))
        output = Folder(Path(folder))
        record = deepcopy(self._record)
        findings = Findings()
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
            record.warnings = list(map(str, record.findings))
            record.inputs = self._checksums()
            output.commit(record)
        for finding in findings:
            warnings.warn(str(finding), FastpopWarning, stacklevel=2)

    def __repr__(self) -> str:
        return "\n".join([summary.as_text(self._record), *(f"warning: {text}" for text in self.warnings)])

    def _repr_html_(self) -> str:
        return summary.as_html(self._record)


class Weights(Population):
    """The result of :func:`fit_weights`."""

    @property
    def weights(self) -> pd.DataFrame:
        """A row for each finest zone that has anybody, and each sample row that it draws on."""
        return self.tables["weights"]

    def matrix(self) -> pd.DataFrame:
        """Return the weights with a row for each ``sample_row`` and a column for each finest zone, if any."""
        weights = self.weights
        if weights.columns[0] == "sample_row":
            return weights.set_index("sample_row")[["weight"]]
        finest = weights.columns[weights.columns.get_loc("sample_row") - 1]
        return weights.pivot(index="sample_row", columns=finest, values="weight").fillna(0.0)


class Transition(Population):
    """The result of :func:`transition`. Over several years, ``added`` and ``removed`` have a ``year`` column."""

    @property
    def households(self) -> pd.DataFrame:
        return self.tables["households"]

    @property
    def difference(self) -> int:
        """The number of households after, less the number before."""
        counts = [self._record.runs[label].counts for label in self._last_replicate()]
        return sum(count["added"] - count["removed"] for count in counts)

    @property
    def added(self) -> pd.DataFrame:
        """The identifier and ``bin`` of each new household, and the ``template_id`` that it was modelled on."""
        return self._stacked("added", self._last_replicate())

    @property
    def removed(self) -> pd.DataFrame:
        """The identifier and ``bin`` of each household that left."""
        return self._stacked("removed", self._last_replicate())

    def _last_replicate(self) -> list[str]:
        last = list(self._runs)[-1].partition("year=")[0]
        return [label for label in self._runs if label.partition("year=")[0] == last]


def result_class(method: str) -> type[Population]:
    return {"fit_weights": Weights, "transition": Transition}.get(method, Population)
