"""Whole sizes for the fragments, which keep the sum of each finest zone, and of each crosswalk's zones."""

import numpy as np

from fastpop.arrays import TINIEST, Array, Codes, Floats, Ints, Seeds, offsets, run_starts, sum_runs
from fastpop.kernels.integerize.cycles import round_two_ways
from fastpop.methods.synthesize.inputs.crosswalks import Crossing
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.tables.counting.decimals import NEARLY_WHOLE, round_in_order
from fastpop.tables.labels.encoding import draw_start, numbered_streams


def whole_sizes(model: Model, fitted: Floats, seed: int) -> tuple[Ints, Ints]:
    """Return each fragment's rows, and the group quarters among them. ``fitted`` is (fragments, 2), alike."""
    crossing = model.crossing
    assert crossing
    starts = model.geography.starts[model.finest_level]
    guessed = np.zeros(len(fitted)) if model.quarters is None else model.quarters

    def rounded(kind: str, sizes: Floats, stated: Floats | None) -> Ints:
        sizes = np.maximum(sizes, 0) + TINIEST
        totals = round_in_order(sum_runs(sizes if stated is None else stated, starts), draw_start(seed, kind))
        scaled = sizes / np.repeat(sum_runs(sizes, starts), np.diff(starts)) * np.repeat(totals, np.diff(starts))
        return round_fragments(crossing, starts, scaled, numbered_streams(seed, kind, 1))

    households = rounded(
        "sizes", fitted[:, 0] - fitted[:, 1], None if model.options.free_sizes else model.sizes - guessed
    )
    if model.quarters is None:
        return households, np.zeros(len(fitted), np.int64)
    quarters = rounded("group quarters", fitted[:, 1], guessed if crossing.quarters_hold else None)
    return households + quarters, quarters


def round_fragments(crossing: Crossing, starts: Ints, sizes: Floats, rng: Seeds) -> Ints:
    """Round sizes whose sum is whole in each leaf. Each crosswalk's pairs are rounded on cycles, without bias.

    A leaf has a fragment for every combination of pairs, so the crosswalks can then be joined one by one.
    """
    joined = np.rint(sum_runs(sizes, starts)).astype(np.int64)
    cell_starts = starts
    for crossed, pair_of in zip(crossing.crosswalks, crossing.pair_of, strict=True):
        overlaps = crossed.overlaps
        by_pair = _round_pairs(np.bincount(pair_of, sizes), overlaps.leaf_of.astype(np.int32), overlaps.zone_of, rng)
        finer_starts = np.union1d(cell_starts, run_starts(pair_of))
        cell_of = np.searchsorted(cell_starts, finer_starts[:-1], "right") - 1
        joined = _join(sum_runs(sizes, finer_starts), (cell_of, joined), (pair_of[finer_starts[:-1]], by_pair))
        cell_starts = finer_starts
    return joined


def _split(sizes: Floats) -> tuple[Ints, Floats]:
    whole = np.floor(sizes + NEARLY_WHOLE)
    return whole.astype(np.int64), np.maximum(sizes - whole, 0)


def _round_pairs(sizes: Array, leaf_of: Codes, zone_of: Codes, rng: Seeds) -> Ints:
    whole, fractions = _split(sizes)
    return whole + round_two_ways(fractions, leaf_of, zone_of, rng)


def _join(sizes: Floats, rows: tuple[Ints, Ints], columns: tuple[Ints, Ints]) -> Ints:
    """Round the cells of each leaf's two-way table to its margins. Each margin comes with the cells' entries in it.

    What the whole parts leave is filled in from the north-west corner.
    """
    whole = _split(sizes)[0]
    row_ends, column_ends = (
        offsets(totals - np.bincount(entry_of, whole).astype(np.int64)) for entry_of, totals in (rows, columns)
    )
    firsts = np.maximum(row_ends[rows[0]], column_ends[columns[0]])
    ends = np.minimum(row_ends[rows[0] + 1], column_ends[columns[0] + 1])
    return whole + np.maximum(ends - firsts, 0)
