"""Several zone columns as one, so that a household is placed in the part of its zone that a crosswalk gave it."""

from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from fastpop.errors import InputError
from fastpop.tables.geography.zones import Level, find_zones
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.table import Table

SEPARATOR = " and "


def part_column(columns: Sequence[str]) -> str:
    return columns[0] if len(columns) == 1 else "_and_".join(map(str, columns))


def with_parts(tables: Sequence[Table], columns: Sequence[str]) -> list[Table]:
    """Give each table a column that names its rows' parts, with each zone spelt as the first table spells it."""
    name = part_column(columns)
    if any(table.find(name) is not None for table in tables[1:]):
        raise InputError(
            f"The column {name!r} is needed for the parts of the zones. Rename the one that has that name."
        )
    levels = [Level.gather(column, tables[:1]) for column in columns]
    joined = []
    for table in tables:
        texts = [_spelt(level, table) for level in levels]
        frame = table.frame.copy(deep=False)
        frame[name] = pc.binary_join_element_wise(*texts, pa.scalar(SEPARATOR)).to_pandas().array
        joined.append(replace(table, frame=frame))
    return joined


def _spelt(level: Level, table: Table) -> pa.Array:
    codes, labels = Labels.encode(table.column(level.name))
    found = find_zones(level, labels)
    texts = pc.coalesce(level.text.take(pa.array(found, mask=found < 0)), labels.text)
    return texts.take(pa.array(codes, mask=codes < 0))
