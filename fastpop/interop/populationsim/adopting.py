"""The files of a run that PopulationSim itself made, as the start of a repopulation."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from fastpop.arrays import Array, Codes
from fastpop.errors import Findings, InputError, refuse_each
from fastpop.interop.populationsim.outputs import COPIES, EXPANDED, file_name
from fastpop.interop.populationsim.settings import Settings
from fastpop.interop.populationsim.sources import read_source
from fastpop.interop.populationsim.translating import Translation
from fastpop.tables.labels.classes import number_alike
from fastpop.tables.labels.encoding import Labels, find_rows
from fastpop.tables.output import new_ids
from fastpop.tables.table import Table, row_name

KEPT = "populationsim"  # the folder, within the output, to which its files move before fastpop's take their names
FLOAT_DIGITS = 6  # to which a copy of a number agrees with the sample's, after a trip through text


class TheirRun:
    """``settings`` are those of the first run, which name its files."""

    def __init__(self, folder: Path, settings: Settings) -> None:
        self.folder = folder
        section = settings.output_synthetic_population
        self.identifier = str(section.get("household_id", "HH_ID"))
        self.names = {
            unit: str((section.get(unit) or {}).get("filename", f"{unit}.csv")) for unit in ("households", "persons")
        }
        self.names[EXPANDED] = file_name(settings, EXPANDED)
        self.paths = {
            table: path
            for table, name in self.names.items()
            for path in (folder / name, folder / KEPT / name)
            if path.is_file()
        }

    def _read(self, table: str) -> Table | None:
        if table not in self.paths:
            return None
        return read_source({"tablename": "households"}, self.paths[table], Findings()).table

    def origins(self, translation: Translation) -> Table:
        """Return each household's identifier and zones, and the sample household that it copies."""
        settings = translation.settings
        key = settings.household_id_col
        households = self._read("households")
        expanded = self._read(EXPANDED)
        listing = expanded or households
        assert listing is not None
        if households is not None and len(households) != len(listing):
            raise InputError(f"{households.name} and {listing.name} differ in length, so are not of one run.")
        columns = {level: listing.column(level) for level in settings.levels}
        columns["household_id"] = (
            pd.Series(new_ids(1, len(listing))) if households is None else households.column(self.identifier)
        )
        if listing.find(key) and (listing is expanded or key != self.identifier):
            columns["sample_id"] = listing.column(key)
        else:
            rows = self._rows_alike(listing, translation)
            columns["sample_id"] = translation.sources["households"].table.column(key).take(rows).reset_index(drop=True)
        frame = pd.DataFrame(columns)
        copies = frame.groupby([settings.levels[-1], "sample_id"])["household_id"].transform("size")
        return Table(frame.assign(**{COPIES: copies}), listing.name)

    def _rows_alike(self, households: Table, translation: Translation) -> Codes:
        """Without sample identifiers, find a sample household that has all the values that the files give."""
        settings = translation.settings
        key = settings.household_id_col
        sample, members = (translation.sources[unit].table for unit in ("households", "persons"))
        added = [self.identifier, COPIES, *settings.levels[1:]]
        theirs, ours = _digests(households, sample, added)
        if persons := self._read("persons"):
            of_theirs, of_ours = _digests(persons, members, [*added, settings.seed_geography])
            np.add.at(theirs, find_rows(households.column(self.identifier), persons.column(self.identifier)), of_theirs)
            np.add.at(ours, find_rows(sample.column(key), members.column(key)), of_ours)
        classes, first_rows = number_alike([pd.factorize(np.concatenate([ours, theirs]))[0]], len(ours) + len(theirs))
        row_of_class = np.full(len(first_rows), -1, np.int32)
        row_of_class[classes[: len(ours)]] = np.arange(len(ours))
        rows = row_of_class[classes[len(ours) :]]
        advice = "The sample must be that of the earlier run."
        refuse_each(f"{households.name} has a household that {sample.name} lacks", advice, rows < 0, row_name)
        return rows

    def step_aside(self, output: Path, names: Iterable[str]) -> None:
        """Move the files whose names the repopulation needs. A repeat finds them in either place."""
        for name in names if output.resolve() == self.folder.resolve() else ():
            if (output / name).is_file() and not (output / KEPT / name).exists():
                (output / KEPT).mkdir(exist_ok=True)
                (output / name).replace(output / KEPT / name)


def _digests(copies: Table, sample: Table, left_out: list[str]) -> tuple[Array, Array]:
    """Return a hash of each row of both tables, over the columns that they share."""
    shared = [name for name in copies.frame.columns if name not in left_out and sample.find(name)]

    def digest(table: Table) -> Array:
        columns: dict[str, Array] = {"": np.zeros(len(table))}
        for name in shared:
            is_number = all(side.column(name).dtype.kind in "biuf" for side in (copies, sample))
            if is_number:
                columns[name] = np.nan_to_num(table.numbers(name), nan=np.inf).round(FLOAT_DIGITS) + 0.0
            else:
                codes, labels = Labels.encode(table.column(name))
                columns[name] = np.append(pd.util.hash_array(np.array(labels.text.to_pylist(), object)), np.uint64(0))[
                    codes
                ]
        return pd.util.hash_pandas_object(pd.DataFrame(columns), index=False).to_numpy(copy=True)

    return digest(copies), digest(sample)
