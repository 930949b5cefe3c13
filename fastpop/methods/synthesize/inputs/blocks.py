"""The sample in *blocks*: the rows that a run of subsamples offers. An area reads only its own blocks from disk."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from fastpop.arrays import Codes, Ints, expand_runs, offsets, pack_runs
from fastpop.methods.synthesize.inputs.borrowing import POOL_ROWS
from fastpop.methods.synthesize.inputs.subsamples import Subsample
from fastpop.tables.output import unshared
from fastpop.tables.shelf import DiskShelf

ByUnit = dict[str, dict[str, pa.Array]]
BLOCK_ROWS = 30_000  # a few areas' worth, since each block costs some calls for each column


class Block(NamedTuple):
    rows: Codes  # of the sample, ascending
    member_starts: Ints | None  # (rows + 1) of their persons, if they have a table of those
    of: ByUnit

    def take(self, rows: Codes) -> ByUnit:
        """Return the columns of some of its rows, and of their persons."""
        positions = dict.fromkeys(self.of, np.searchsorted(self.rows, rows))
        if self.member_starts is not None:
            households = positions["households"]
            firsts = self.member_starts[households]
            positions["persons"] = expand_runs(firsts, self.member_starts[households + 1] - firsts)
        indices = {unit: pa.array(positions[unit]) for unit in self.of}
        return {unit: {name: values.take(indices[unit]) for name, values in of.items()} for unit, of in self.of.items()}

    def only(self, rows: Codes) -> "Block":
        """Return a block of some of its rows, which ascend. It shares nothing with this one."""
        of = {unit: {name: unshared(values) for name, values in of.items()} for unit, of in self.take(rows).items()}
        if self.member_starts is None:
            return Block(rows, None, of)
        return Block(rows, offsets(np.diff(self.member_starts)[np.searchsorted(self.rows, rows)]), of)


def cut_into_blocks(subsamples: Mapping[int, Subsample]) -> tuple[list[Codes], Ints]:
    """Return each block's rows, and each subsample's block.

    A borrowed row stands in the block of each borrower. Those that borrow wholesale share one last block.
    """
    is_wholesale = np.array([np.count_nonzero(subsample.is_borrowed) > POOL_ROWS for subsample in subsamples.values()])
    lengths = np.array([len(subsample.rows) for subsample in subsamples.values()])
    runs = np.diff(pack_runs(lengths * ~is_wholesale, BLOCK_ROWS))
    run_of = np.where(is_wholesale, len(runs), np.repeat(np.arange(len(runs)), runs))
    block_of = np.unique(run_of, return_inverse=True)[1]
    rows = []
    for block in range(block_of.max() + 1):
        members = (subsamples[index] for index in np.flatnonzero(block_of == block).tolist())
        distinct = {id(subsample): subsample.rows for subsample in members}
        offered = np.sort(np.concatenate(list(distinct.values())))  # which is quicker than np.unique
        rows.append(offered[np.diff(offered, prepend=-1) > 0])
    return rows, block_of


class BlockStore:
    """Takes the sample column by column, and gives it back block by block. Several blocks go on a shelf."""

    def __init__(self, rows: list[Codes], unit: str, members: tuple[Codes, Ints] | None) -> None:
        """``members`` are the persons' rows in order of household, and where each household's start."""
        self._rows = rows
        self._positions = {unit: rows}
        self._member_starts: list[Ints | None] = [None] * len(rows)
        if members is not None:
            persons, starts = members
            sizes = [starts[of_block + 1] - starts[of_block] for of_block in rows]
            self._member_starts = list(map(offsets, sizes))
            self._positions["persons"] = [
                persons[expand_runs(starts[of_block], size)] for of_block, size in zip(rows, sizes, strict=True)
            ]
        self._shelf = DiskShelf() if len(rows) > 1 else None
        self._stored: dict[tuple[str, str], list[Callable[[], pa.Array]]] = {}

    def add(self, unit: str, name: str, values: pa.Array) -> None:
        """Columns may be added on several threads."""
        if self._shelf is not None:
            pieces = (unshared(values.take(positions)) for positions in self._positions[unit])
            self._stored[unit, name] = list(map(self._shelf.put, pieces))
            return
        (positions,) = self._positions[unit]
        is_as_given = len(positions) == len(values) and bool((positions[1:] > positions[:-1]).all())
        held = values if is_as_given else values.take(positions)
        self._stored[unit, name] = [lambda: held]

    def close(self) -> None:
        """No further column will be added."""
        self._positions = {}

    def fetch(self, block: int) -> Block:
        of: ByUnit = {}
        for (unit, name), pieces in self._stored.items():
            of.setdefault(unit, {})[name] = pieces[block]()
        return Block(self._rows[block], self._member_starts[block], of)
