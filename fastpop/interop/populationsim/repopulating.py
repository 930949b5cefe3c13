"""What PopulationSim keeps in its pipeline for a repopulation: the sample, and which of it each household copies."""

from collections.abc import Collection
from functools import cached_property
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.errors import Findings, InputError, refuse_each
from fastpop.interop.populationsim.adopting import KEPT, TheirRun
from fastpop.interop.populationsim.folders import Folders
from fastpop.interop.populationsim.jobs import TABLE_PREFIX
from fastpop.interop.populationsim.outputs import COPIES, EXPANDED, output_names
from fastpop.interop.populationsim.region import GEOGRAPHY
from fastpop.interop.populationsim.settings import Settings, read_settings
from fastpop.interop.populationsim.sources import Source, read_source
from fastpop.interop.populationsim.translating import SAMPLE, Translation
from fastpop.methods.synthesize.results.synthesis import Synthesis
from fastpop.output.folder import read_record
from fastpop.output.layouts import Layout
from fastpop.output.ownership import RECORD
from fastpop.output.stored import FolderTables
from fastpop.population.pieces import Piece
from fastpop.population.roster import Roster
from fastpop.project.projects import relative_name
from fastpop.report.record import Record
from fastpop.tables.columns import to_arrow
from fastpop.tables.files.containers import file_checksum
from fastpop.tables.inputs import Inputs
from fastpop.tables.labels.encoding import find_rows
from fastpop.tables.output import in_output_form, new_ids
from fastpop.tables.table import Table, row_name

ORIGINS = "fastpop_origins"  # the table of those copies
NOTE = "populationsim"  # the key in the record's notes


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
