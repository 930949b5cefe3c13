"""The persons who are to get a destination."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import Codes, Flags, Floats
from fastpop.errors import Findings, InputError
from fastpop.population.roster import PERSON_ID, Roster
from fastpop.tables.geography.zones import REGION, Level
from fastpop.tables.labels.encoding import Labels, encode_sorted, recode
from fastpop.tables.table import Table


class Seekers:
    """Attributes
    ----------
    meets : which of the persons seek, or None if all do. Every other array goes by these.
    order : their order by identifier, in which they draw. So the order of the rows has no say in who goes where.
    zones, zone_of : the zones of all persons, and each seeker's home zone.
    """

    def __init__(self, roster: Roster, meets: Flags | None, zone: str | None) -> None:
        self.roster = roster
        self.table = table = roster.tables["persons"]
        self.meets = meets
        self.count = len(table) if self.meets is None else int(np.count_nonzero(self.meets))
        if table.find(PERSON_ID) is None or _rises(roster.column("persons", table.header(PERSON_ID))):
            self._order = None
        else:
            self._order = _by_identifier(self.view([PERSON_ID]).column(PERSON_ID))
        self.zones = Level(Labels.of(["all"]), None, table.name, REGION)
        self.zone_of = np.zeros(self.count, np.int32)
        if zone is not None:
            holder = roster.holder("persons", zone)
            header = holder.header(zone)
            self.zones = Level(encode_sorted(holder.distinct(header))[1], header, table.name)
            codes, labels = self.view([zone]).labels(zone)
            self.zone_of = recode(codes, self.zones.find(labels))

    @property
    def order(self) -> Codes:
        return np.arange(self.count, dtype=np.int32) if self._order is None else self._order

    def in_order(self, by_seeker: Codes) -> Codes:
        return by_seeker if self._order is None else by_seeker[self._order]

    def out_of_order(self, in_order: Codes) -> Codes:
        """Undo ``in_order``."""
        if self._order is None:
            return in_order
        by_seeker = np.empty_like(in_order)
        by_seeker[self._order] = in_order
        return by_seeker

    def has(self, name: str) -> bool:
        return self.roster.has("persons", name)

    def view(self, names: Iterable[str]) -> Table:
        return self.roster.view("persons", names, self.meets)

    def numbers(self, expression: str, key: str, findings: Findings) -> Floats:
        """Return what an expression gives for each."""
        evaluator = self.roster.evaluator("persons", findings)
        values = evaluator.numbers(expression, f"{self.table.name}, {key}")
        evaluator.guard(f"({expression}\n) + 0", slice(None) if self.meets is None else self.meets)
        return np.array(values if self.meets is None else values[self.meets])

    def households(self) -> Codes:
        """Return a number for each one's household, or -1. Their order is that of the identifiers."""
        key = self.roster.household_ids.get("persons")
        if key is None:
            raise InputError(f"together needs a household_id, which {self.table.name} lacks. Name that column.")
        return encode_sorted(self.view([key]).column(key))[0]

    def row_of(self, seeker: int) -> int:
        return seeker if self.meets is None else int(np.flatnonzero(self.meets)[seeker])


def _rises(parts: Iterable[pa.ChunkedArray]) -> bool:
    """fastpop's own identifiers do, and so need not be held."""
    last = np.zeros(0, np.int64)
    for ids in parts:
        if not pa.types.is_signed_integer(ids.type) or ids.null_count:
            return False
        following = np.append(last, ids.to_numpy())
        if (following[1:] < following[:-1]).any():
            return False
        last = following[-1:]
    return True


def _by_identifier(ids: pd.Series) -> Codes:
    is_plain = isinstance(ids.dtype, np.dtype) and ids.dtype.kind in "iu"
    return np.argsort(ids.to_numpy() if is_plain else encode_sorted(ids)[0], kind="stable").astype(np.int32)
