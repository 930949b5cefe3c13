"""Whatever a method is given for households and persons, as a roster."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from fastpop.arrays import first_of, pack_runs
from fastpop.errors import InputError
from fastpop.population import roster as rosters
from fastpop.population.pieces import ParquetRows, PartedTable, Piece
from fastpop.population.roster import HOUSEHOLD_ID, PERSON_ID, UNITS, Roster
from fastpop.tables.columns import for_output
from fastpop.tables.files.containers import files_of
from fastpop.tables.files.options import File, Shaping, Wanted
from fastpop.tables.files.reading import READ_ERRORS, has_named_range, is_parquet
from fastpop.tables.geography.coordinates import system_of_file
from fastpop.tables.inputs import COPIED, CRS, KEY_COLUMNS, LOCATIONS, Inputs, TableSource, describe_source
from fastpop.tables.shaping.links import link_persons
from fastpop.tables.table import Table

UNNAMED_INDEX = "__index_level_"  # how pandas starts the name of one


def load_roster(
    sources: Mapping[str, TableSource | None], household_id: str | None, labels: Sequence[str], inputs: Inputs
) -> Roster:
    """An earlier step brings its other table, its key columns and its reference system.

    ``labels`` are the columns that the method takes for labels, where a file leaves that open.
    """
    given = {unit: source for unit in UNITS if (source := sources.get(unit)) is not None}
    steps = [step for source in given.values() if (step := _step_of(source))]
    notes = inputs.origin.notes
    for step in reversed(steps):
        notes |= {key: step.notes[key] for key in (CRS, KEY_COLUMNS, LOCATIONS, COPIED) if key in step.notes}
        given = {unit: {"file": step} for unit in step.tables} | given
    keys = notes[KEY_COLUMNS] = dict(notes.get(KEY_COLUMNS, {}))
    own_key = keys.get(HOUSEHOLD_ID, HOUSEHOLD_ID)
    keys[HOUSEHOLD_ID] = key = household_id or own_key
    is_one_step = bool(steps) and key == own_key and all(_step_of(source) is steps[0] for source in given.values())

    stays_in_parts = (is_one_step or len(given) == 1) and not any("melt" in _options(each) for each in given.values())
    given = {unit: _as_table(given[unit], unit, inputs, stays_in_parts) for unit in UNITS if unit in given}
    wanted = Wanted(labels=[key, PERSON_ID, *labels])
    if len(given) == 1:
        tables = {unit: inputs.load_records(source, unit, wanted) for unit, source in given.items()}
    else:
        tables = dict(zip(UNITS, inputs.load_linked(given["households"], given["persons"], key, wanted), strict=True))
    if crs := next(filter(None, map(system_of_file, tables.values())), None):
        notes.setdefault(CRS, crs)
    parted = {unit: table for unit, table in tables.items() if isinstance(table, PartedTable)}
    if parted:
        roster = Roster(next(iter(parted.values())).name, parted, notes)
    elif given.keys() == {*UNITS}:
        household_of = link_persons(tables["households"], tables["persons"], key, may_lack=True)
        roster = whole_roster(tables, notes).cut(household_of)
    else:
        roster = whole_roster(tables, notes).cut(None)
    step = first_of(steps) if (persons := sources.get("persons")) is None else _step_of(persons)
    if step is None or not step.trips or roster.person_id is None:
        return roster
    is_whole = bool(parted) and len(roster.tables["persons"]) == len(step.tables["persons"])
    trips = dict(enumerate(step.trips))
    return roster.with_trips(trips, trips if is_whole else {})


def whole_roster(tables: Mapping[str, Table], notes: Mapping[str, Any]) -> Roster:
    """Return tables in memory as one part."""
    parted = {}
    for unit, table in tables.items():
        columns = {str(header): for_output(table.frame[header]) for header in table.frame.columns}
        if not columns:
            raise InputError(f"There are no columns in {table.name}.")
        parted[unit] = PartedTable.of([Piece(pa.table(columns))], table)
    return Roster(next(iter(tables.values())).name, parted, notes)


def _options(source: TableSource) -> dict[str, Any]:
    return dict(source) if isinstance(source, Mapping) else {"file": source}


def _step_of(source: TableSource) -> Roster | None:
    given = _options(source).get("file")
    return given if isinstance(given, Roster) else None


def _as_table(source: TableSource, unit: str, inputs: Inputs, stays_in_parts: bool) -> TableSource:
    """Return a source whose file is a table, if it is an earlier step or can be read in parts."""
    if step := _step_of(source):
        if unit not in step.tables:
            raise InputError(f"{step.name} stands for {unit}, but makes none. Give it a sample of {unit}.")
        table = replace(step.tables[unit], name=f"the result of {step.name}")
        return _options(source) | {"file": table if stays_in_parts else table.whole()}
    file = describe_source(source, unit)
    if stays_in_parts and isinstance(file, File) and (pieces := _row_groups(file)):
        inputs.origin.record_file(f"{unit}: {file.name}", file.paths[0])
        return _options(source) | {"file": PartedTable.of(pieces, Table(pd.DataFrame(), file.name))}
    return source


def _row_groups(file: File) -> list[Piece]:
    """Return a Parquet table as runs of its row groups. Any that needs the usual reader has none."""
    if file != File(file.file, **{key: getattr(file, key) for key in vars(Shaping())}) or len(file.paths) > 1:
        return []
    path = file.paths[0].absolute()
    try:
        parts = {part: pyarrow.parquet.read_metadata(part) for part in files_of(path)} if is_parquet(path) else {}
    except READ_ERRORS:
        return []
    schemas = [described.schema.to_arrow_schema() for described in parts.values()]
    is_flat = all(path in (part, part.parent) for part in parts)  # a subfolder's name may be a column
    if not parts or not is_flat or any(schema != schemas[0] for schema in schemas):
        return []
    schema = schemas[0]
    if b"geo" in (schema.metadata or {}) or has_named_range(schema) or len(set(schema.names)) < len(schema):
        return []
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    names = sorted((name for name in schema.names if not name.startswith(UNNAMED_INDEX)), key=lambda n: n not in index)
    pieces = []
    for part, described in parts.items():
        sizes = np.array([described.row_group(i).num_rows for i in range(described.num_row_groups)], np.int64)
        runs = pairwise(pack_runs(sizes, rosters.PART_ROWS).tolist() if sizes.any() else [])
        pieces += [Piece(ParquetRows(part, range(*run))).renamed({name: name for name in names}) for run in runs]
    return pieces if names else []
