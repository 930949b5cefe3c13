"""Finds the sample's columns that describe a zone, and not its households: a PUMA's state, say.

A borrowed row takes those from the zone that it now lives in.
"""

from collections.abc import Collection

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array
from fastpop.methods.synthesize.inputs.sample import Sample
from fastpop.tables.columns import for_output
from fastpop.tables.geography.zones import Level, find_zones
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.table import Table, fold

LEAST_ROWS = 20  # in an average zone. With fewer, a column may have one value in each by chance
FIRST_LOOK = 2000  # rows, which rule out nearly every column

ZoneColumns = dict[str, dict[str, pa.Array]]  # by unit and header: each zone's value, or null if it has no rows


def find_zone_columns(sample: Sample, zones: Level, spared: Collection[str]) -> ZoneColumns:
    """The ``spared`` columns keep their values in any case."""
    codes, labels = sample.rows.labels(zones.name)
    if len(sample.rows) < LEAST_ROWS * len(labels):
        return {}
    folded = set(map(fold, spared))
    found: ZoneColumns = {}
    for unit, table in sample.tables.items():
        label_of = codes if unit == sample.unit else codes[sample.household_of]
        example = np.full(len(labels), -1)
        example[label_of] = np.arange(len(table))
        of_zone = np.full(len(zones) + 1, -1)
        of_zone[find_zones(zones, labels)] = example
        rows = pa.array(of_zone[:-1], mask=of_zone[:-1] < 0)
        headers = [header for header in table.frame.columns if fold(header) not in folded]
        found[unit] = {
            header: for_output(table.frame[header]).take(rows)
            for header in headers
            if _is_by_zone(table, header, label_of, example)
        }
        table.reading.rehomed = list(map(str, found[unit]))
    return found


def _is_by_zone(table: Table, header: str, label_of: Array, example: Array) -> bool:
    """Tell whether a column has several values, and one in each zone. ``example`` has a row of each zone."""
    column = table.frame[header]
    first = min(len(table), FIRST_LOOK)
    looked_at = Labels.encode(column.take(np.append(np.arange(first), example[label_of[:first]])))[0]
    if (looked_at[:first] != looked_at[first:]).any():
        return False
    codes, values = Labels.encode(column)
    return len(values) > 1 and bool((codes >= 0).all() and (codes == codes[example][label_of]).all())
