"""What PopulationSim keeps in its pipeline for a repopulation: the sample, and which of it each household copies."""

from collections.abc import Collection
from functools import cached_property
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import expand_runs
from fastpop.errors import Findings, InputError
from fastpop.interop.populationsim.folders import Folders
from fastpop.interop.populationsim.jobs import TABLE_PREFIX
from fastpop.interop.populationsim.outputs import COPIES, output_names
from fastpop.interop.populationsim.settings import Settings
from fastpop.interop.populationsim.sources import Source
from fastpop.interop.populationsim.translating import Translation
from fastpop.methods.earlier import EarlierParts, EarlierTable
from fastpop.methods.synthesize.synthesis import Synthesis
from fastpop.output.layouts import Layout
from fastpop.output.ownership import RECORD
from fastpop.output.tables import StoredRun
from fastpop.tables.columns import to_arrow
from fastpop.tables.files.containers import file_checksum
from fastpop.tables.output import gather, new_ids
from fastpop.tables.table import Table

ORIGINS = "fastpop_origins"  # the table of those copies
NOTE = "populationsim"  # the key in the record's notes


def origins_layout(settings: Settings, sources: dict[str, Source]) -> Layout:
    key = output_names(settings, "households", sources["households"])[settings.household_id_col]
    columns = {name: name for name in ("household_id", *settings.geographies, COPIES)} | {"sample_id": key}
    return Layout(f"{ORIGINS}.csv", "households", columns)


def notes(translation: Translation) -> dict[str, Any]:
    checksums = [file_checksum(translation.sources[unit].path) for unit in ("households", "persons")]
    return {"tables": translation.entries, "sample": checksums, "repopulated": translation.settings.repopulates}


class EarlierRun:
    def __init__(self, folders: Folders) -> None:
        self.folder = folders.output or folders.working / "output"

    @cached_property
    def stored(self) -> StoredRun:
        if not (self.folder / RECORD).exists() or NOTE not in (stored := StoredRun(self.folder)).record.notes:
            raise InputError(
                f"These steps repopulate an earlier run, and {self.folder} has none that this fastpop made. "
                "Run the project's own configs into that folder first."
            )
        if ORIGINS not in stored.record.names or "" not in stored.record.runs:
            raise InputError(f"The run in {self.folder} made weights or replicates, which cannot be repopulated.")
        return stored

    def entries(self) -> dict[str, Any]:
        """A file that has moved with its project is looked for by its name."""
        entries = dict(self.stored.record.notes[NOTE]["tables"])
        for name, entry in entries.items():
            if not Path(entry["filename"]).is_file():
                entries[name] = entry | {"filename": PureWindowsPath(entry["filename"]).name}
        return entries

    def further_tables(self, files: Collection[str]) -> dict[str, tuple[str, pd.DataFrame]]:
        """Return the file's name and the rows of each further table that has none of these files."""
        record = self.stored.record
        names = [name for name, file in record.names.items() if name.startswith(TABLE_PREFIX) and file not in files]
        tables = self.stored.tables("", names, record.runs[""].text)
        return {name.removeprefix(TABLE_PREFIX): (record.names[name], tables[name]) for name in names}

    def parts(self, translation: Translation, fresh: Synthesis, findings: Findings) -> EarlierParts:
        """Make the earlier households and persons again, from the sample."""
        record = self.stored.record
        if record.notes[NOTE]["sample"] != notes(translation)["sample"]:
            raise InputError(f"The sample has changed since the run in {self.folder}. Make that run again first.")
        if record.notes[NOTE]["repopulated"]:
            findings.warn(f"The run in {self.folder} is itself a repopulation, and this one adds to its changes")
        text = record.runs[""].text
        origins = Table(self.stored.tables("", [ORIGINS], text)[ORIGINS], f"{ORIGINS}.csv")
        codes, ids = origins.labels("sample_id")
        rows = (
            translation.sources["households"].table.identifiers(translation.settings.household_id_col).find(ids)[codes]
        )
        own = {name: to_arrow(origins.column(name)) for name in origins.others(["sample_id"])}
        columns = fresh.columns
        assert columns.members is not None
        sizes = columns.sizes[rows]
        household_of = np.repeat(np.arange(len(rows)), sizes)
        members = columns.members[expand_runs(columns.member_starts[rows], sizes)]
        of_persons = {name: values.take(household_of) for name, values in own.items()}
        of_persons["person_id"] = pa.array(new_ids(1, len(members)))
        tables = {
            unit: pa.table(known | {name: gather(values, picks) for name, values in columns.of[unit].items()})
            for unit, known, picks in (("households", own, rows), ("persons", of_persons, members))
        }
        parts = [{unit: EarlierTable(None, table) for unit, table in tables.items()}]
        return EarlierParts(f"the run in {self.folder.name}", parts, file_checksum(self.folder / RECORD))
