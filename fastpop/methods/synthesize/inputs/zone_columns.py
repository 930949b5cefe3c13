"""Finds the sample's columns that describe a zone, and not its households: a PUMA's state, say.

A borrowed row takes those from the zone that it now lives in.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.methods.synthesize.inputs.sample import Sample
from fastpop.tables.geography.zones import Level, find_zones
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.table import fold

LEAST_ROWS = 20  # in an average zone. With fewer, a column may have one value in each by chance
FIRST_LOOK = 2000  # rows, which rule out nearly every column


class ZoneColumns:
    def __init__(self, sample: Sample, zones: Level, spared: Collection[str]) -> None:
        """The ``spared`` columns keep their values in any case."""
        codes, labels = sample.rows.labels(zones.name)
        self._has_enough_rows = len(sample.rows) >= LEAST_ROWS * len(labels)
        self._spared = set(map(fold, spared))
        self._label_of = {unit: codes if unit == sample.unit else codes[sample.household_of] for unit in sample.tables}
        self._examples = {}  # a row for each label
        self._rows = {}  # and for each zone, or null
        for unit, label_of in self._label_of.items():
            examples = self._examples[unit] = np.full(len(labels), -1)
            examples[label_of] = np.arange(len(label_of))
            of_zone = np.full(len(zones) + 1, -1)
            of_zone[find_zones(zones, labels)] = examples
            self._rows[unit] = pa.array(of_zone[:-1], mask=of_zone[:-1] < 0)

    def by_zone(self, unit: str, values: pa.Array) -> pa.Array:
        """Return each zone's value of such a column, or null if the zone has no rows."""
        return values.take(self._rows[unit])

    def includes(self, unit: str, header: str, column: pd.Series) -> bool:
        """Tell whether a column has several values, and one in each zone."""
        if not self._has_enough_rows or fold(header) in self._spared:
            return False
        label_of = self._label_of[unit]
        examples = self._examples[unit]
        first = min(len(column), FIRST_LOOK)
        looked_at = Labels.encode(column.take(np.append(np.arange(first), examples[label_of[:first]])))[0]
        if (looked_at[:first] != looked_at[first:]).any():
            return False
        codes, values = Labels.encode(column)
        return len(values) > 1 and bool((codes >= 0).all() and (codes == codes[examples][label_of]).all())
