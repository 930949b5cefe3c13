"""The earlier run of a repopulation: fastpop's own, or the files that PopulationSim left."""

from collections.abc import Collection, Iterable
from functools import cached_property
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import Array, Codes
from fastpop.errors import Findings, InputError, refuse_each
from fastpop.interop.populationsim.outputs import COPIES, EXPANDED, file_name, output_names
from fastpop.interop.populationsim.settings import Folders, Settings, read_settings
from fastpop.interop.populationsim.sources import Source, read_source
from fastpop.interop.populationsim.tables import TABLE_PREFIX
from fastpop.interop.populationsim.translating import GEOGRAPHY, SAMPLE, Translation
from fastpop.methods.synthesize.running.synthesis import Synthesis
from fastpop.output.folder import RECORD, read_record
from fastpop.output.layouts import Layout
from fastpop.output.stored import FolderTables
from fastpop.population.pieces import Piece
from fastpop.population.roster import Roster
from fastpop.project.projects import relative_name
from fastpop.report.record import Record
from fastpop.tables.columns import to_arrow
from fastpop.tables.files.containers import file_checksum
from fastpop.tables.inputs import Inputs
from fastpop.tables.labels.classes import number_alike
from fastpop.tables.labels.encoding import Labels, find_rows
from fastpop.tables.output import in_output_form, new_ids
from fastpop.tables.table import Table, row_name

KEPT = "populationsim"  # the folder, within the output, to which its files move before fastpop's take their names
FLOAT_DIGITS = 6  # to which a copy of a number agrees with the sample's, after a trip through text

ORIGINS = "fastpop_origins"  # the table of those copies
NOTE = "populationsim"  # the key in the record's notes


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


def origins_layout(settings: Settings, sources: dict[str, Source]) -> Layout:
    key = output_names(settings, "households", sources["households"])[settings.household_id_col]
    columns = {name: name for name in ("household_id", *settings.geographies, COPIES)} | {"sample_id": key}
    return Layout(f"{ORIGINS}.csv", "households", columns)


def notes(translation: Translation, working: Path) -> dict[str, Any]:
    """Files are named from the project's folder, since the record is shared and the machine's paths are private."""
    tables = {}
    for name, entry in translation.entries.items():
        path = Path(relative_name(Path(entry["filename"]), working))
        tables[name] = entry | {"filename": path.name if path.is_absolute() else path.as_posix()}
    return {"tables": tables, "sample": _sample_checksums(translation), "repopulated": translation.settings.repopulates}


def _sample_checksums(translation: Translation) -> list[str]:
    return [file_checksum(translation.sources[unit].path) for unit in ("households", "persons")]


class EarlierRun:
    """A run of fastpop in the output folder, or else the files that PopulationSim left there or in ``output``."""

    def __init__(self, folders: Folders) -> None:
        self.folders = folders
        self.folder = folders.output or folders.working / "output"

    @cached_property
    def _first_settings(self) -> Settings:
        """Those of the project's own configs, which made the earlier run."""
        return read_settings(Folders(self.folders.working), Findings())[0]

    @cached_property
    def theirs(self) -> TheirRun | None:
        if not (self.folders.working / "configs" / "settings.yaml").is_file() or self._first_settings.repopulates:
            return None
        for folder in (self.folder, self.folders.working / "output"):
            if (folder / RECORD).exists():
                return None
            run = TheirRun(folder, self._first_settings)
            if run.paths.keys() & {"households", EXPANDED}:
                return run
        return None

    @cached_property
    def record(self) -> Record:
        if not (self.folder / RECORD).exists() or NOTE not in (record := read_record(self.folder)).notes:
            raise InputError(
                f"These steps repopulate an earlier run, and {self.folder} has none that this fastpop made, nor the "
                "households that configs/settings.yaml has PopulationSim write. Run those configs into it first."
            )
        if ORIGINS not in record.names or "" not in record.runs:
            raise InputError(f"The run in {self.folder} made weights or replicates, which cannot be repopulated.")
        return record

    def entries(self) -> dict[str, Any]:
        """A file that has moved with its project is looked for by its name."""
        if self.theirs:
            listed = {str(entry.get("tablename")): entry for entry in self._first_settings.input_table_list}
            return {name: entry for name, entry in listed.items() if name in SAMPLE}
        entries = dict(self.record.notes[NOTE]["tables"])
        for name, entry in entries.items():
            path = (self.folders.working / entry["filename"]).absolute()
            entries[name] = entry | {"filename": str(path) if path.is_file() else PureWindowsPath(path).name}
        return entries

    def further_tables(self, files: Collection[str]) -> dict[str, tuple[str, pd.DataFrame]]:
        """Return the file's name and the rows of each further table that has none of these files."""
        if self.theirs:
            return {}
        record = self.record
        names = [name for name, file in record.names.items() if name.startswith(TABLE_PREFIX) and file not in files]
        tables = FolderTables(self.folder, record, "", names)
        return {name.removeprefix(TABLE_PREFIX): (record.names[name], tables[name]) for name in names}

    def _stored_origins(self, translation: Translation, findings: Findings) -> Table:
        record = self.record
        if record.notes[NOTE]["sample"] != _sample_checksums(translation):
            raise InputError(f"The sample has changed since the run in {self.folder}. Make that run again first.")
        if record.notes[NOTE]["repopulated"]:
            findings.warn(f"The run in {self.folder} is itself a repopulation, and this one adds to its changes")
        return Table(FolderTables(self.folder, record, "", [ORIGINS])[ORIGINS], f"{ORIGINS}.csv")

    def _their_origins(self, run: TheirRun, translation: Translation, findings: Findings) -> Table:
        """Their files name no zones above the seed geography, which the whole crosswalk gives."""
        if run.folder == self.folder:
            findings.warn(f"PopulationSim made the run in {run.folder}. Its files of the same names move to {KEPT}/")
        origins = run.origins(translation)
        settings = translation.settings
        entry = translation.entries[GEOGRAPHY]
        crosswalk = read_source(entry, Path(entry["filename"]), Findings()).table
        seeds = crosswalk.frame.drop_duplicates(crosswalk.header(settings.seed_geography))
        rows = find_rows(seeds[crosswalk.header(settings.seed_geography)], origins.column(settings.seed_geography))
        refuse_each(f"{origins.name} has a seed zone that {crosswalk.name} lacks", "", rows < 0, row_name)
        above = [level for level in settings.geographies if level not in settings.levels]
        columns = {level: seeds[crosswalk.header(level)].array.take(rows) for level in above}
        return Table(origins.frame.assign(**columns), origins.name)

    def roster(self, translation: Translation, fresh: Synthesis, inputs: Inputs) -> Roster:
        """Make the earlier households and persons again, from the sample."""
        findings = inputs.findings
        if self.theirs:
            origins = self._their_origins(self.theirs, translation, findings)
            checksum = "".join(map(file_checksum, self.theirs.paths.values()))
        else:
            origins = self._stored_origins(translation, findings)
            checksum = file_checksum(self.folder / RECORD)
        codes, ids = origins.labels("sample_id")
        rows = (
            translation.sources["households"].table.identifiers(translation.settings.household_id_col).find(ids)[codes]
        )
        refuse_each(f"{origins.name} copies a household that the sample lacks", "", rows < 0, row_name)
        known_columns = {name: to_arrow(origins.column(name)) for name in origins.others(["sample_id"])}
        originals = fresh.columns.take(rows)
        household_of = np.repeat(np.arange(len(rows)), originals.sizes)
        of_persons = {name: values.take(household_of) for name, values in known_columns.items()}
        of_persons["person_id"] = pa.array(new_ids(1, len(household_of)))
        tables = {
            unit: pa.table(known | {name: in_output_form(values) for name, values in originals.of[unit].items()})
            for unit, known in (("households", known_columns), ("persons", of_persons))
        }
        inputs.origin.record("earlier", checksum)
        return Roster.of(
            f"the run in {self.folder.name}", {unit: {0: Piece(rows)} for unit, rows in tables.items()}, {}
        )
