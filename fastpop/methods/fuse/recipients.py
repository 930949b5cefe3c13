"""The recipients, a chunk at a time, whether they are held in memory or stay in their file."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fastpop.arrays import Flags
from fastpop.errors import Findings
from fastpop.methods.extending.job import Areas
from fastpop.methods.extending.records import Records
from fastpop.methods.extending.stored import Stored
from fastpop.tables.expressions.evaluator import Evaluator
from fastpop.tables.expressions.parsing import names_in
from fastpop.tables.labels.encoding import Labels, encode_sorted
from fastpop.tables.table import Table, fold

CHUNK_ROWS = 250_000  # in memory: their predictions take some 20 MB


class Recipients:
    """``table`` has their own columns, and ``starts`` each chunk's first row."""

    def __init__(self, records: Records | Stored, who: str | None, findings: Findings) -> None:
        self.records = records
        self.table = records.table
        self.who = who
        if isinstance(records, Stored):
            self.starts = records.starts
        else:
            self.starts = np.append(np.arange(0, len(self.table), CHUNK_ROWS), len(self.table))
            self.meets = records.meeting(who, findings)
        self.chunks = len(self.starts) - 1

    def has(self, name: str) -> bool:
        return self.records.has(name) if isinstance(self.records, Records) else self.table.find(name) is not None

    def who_reads(self, name: str) -> bool:
        return fold(name) in map(fold, names_in(self.who or ""))

    def outgoing(self) -> Areas:
        return self.records if isinstance(self.records, Stored) else self.records.outgoing()

    def chunk(self, number: int, names: Sequence[str], findings: Findings) -> tuple[Table, Flags]:
        """Return some columns of all rows of a chunk, and which of them meet ``who``."""
        first, end = self.starts[number : number + 2].tolist()
        if isinstance(self.records, Records):
            table = self.records.view(names, np.arange(first, end))
            return replace(table, name=self.table.name), self.meets[first:end]
        if self.who is None:
            return self.records.view(number, names), np.ones(end - first, bool)
        table = self.records.view(number, [*names, *filter(self.has, sorted(names_in(self.who)))])
        return table, Evaluator(table, findings).selects(self.who, "who")

    def labels(self, name: str, *, of_all: bool = False) -> Labels:
        """Return a column's distinct values among those who meet ``who``, or among all rows."""
        distinct = []
        for number in range(self.chunks):
            table, meets = self.chunk(number, [name], Findings())
            distinct.append(table.column(name)[meets | of_all].drop_duplicates())
        return encode_sorted(pd.concat(distinct))[1]
