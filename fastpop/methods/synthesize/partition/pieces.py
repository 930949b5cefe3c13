"""Cuts the region into *pieces*: runs of subzones of one subsample that are solved together.

Subzones that share a target or a bound belong in one piece. Where that would make a piece too large for the memory, or
leave processors idle, it is cut all the same, and what ties the pieces is shared out among them beforehand. The cut
depends on the inputs alone, so the result is the same on any number of workers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Floats, Ints, pack_runs, run_starts, sum_runs
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.inputs.targets import Targets
from fastpop.methods.synthesize.solve.balancing import balance
from fastpop.methods.synthesize.solve.batch import Batch, make_subzones, subsample_lots
from fastpop.threads import in_threads

PIECE_WORK = 8e6  # multiplications in one step of the fit: about a tenth of a second for all of the solving
ENOUGH_PIECES = 128  # a region with more work has larger ones, which repeat less of each subsample's set-up
MOST_PIECE_WORK = 8 * PIECE_WORK
MOST_WEIGHTS = 1 << 20  # subzones times classes: the fit keeps five numbers for each
MOST_JOINT_WEIGHTS = 1 << 22  # in the one fit that may span pieces
FACTOR_WEIGHTS = 0.2  # the fit also keeps categories**2 numbers for a subzone, each like this many weights
LEAST_SUBZONES = 12  # in a piece, so that the lanes of its vectors are in use
# Tied subzones are cut apart only as far as these ask, since each piece must then make do with its quota.
LEAST_TIED_ROWS = 1500
TIED_PIECES = 32  # are enough for a region, unless they are too large
MOST_TIED_AREAS = 40  # areas' worth of rows in a piece
WORTH_CUTTING = 3  # pieces
ARITHMETIC = 1e-9  # keeps a rounding error from making one piece more


class Pieces(NamedTuple):
    starts: Ints  # (pieces + 1) in subzones
    subsamples: Ints  # (pieces)
    level: int  # no zone of it is cut; the tiers above it are shared out
    shared_tiers: int
    shares_bounds: bool  # a lot may be cut
    loads: Floats  # (pieces) in areas' worth of rows or of work
    quick_together: bool  # the whole region is no more work than a piece
    fit_together: bool  # its fit has room in the memory

    @property
    def tied(self) -> bool:
        return self.shared_tiers > 0 or self.shares_bounds

    def subzones(self, first: int, end: int) -> slice:
        return slice(int(self.starts[first]), int(self.starts[end]))


class Load(NamedTuple):
    """Of each subzone, or of each run of them."""

    subzones: Floats
    rows: Floats  # of the output
    work: Floats
    weights: Floats

    def by_run(self, starts: Ints) -> "Load":
        return Load(*(sum_runs(values[starts[0] : starts[-1]], starts - starts[0]) for values in self))


def cut(model: Model, rows: Array, area_rows: int) -> Pieces:
    """``rows`` are those of the output, by subzone."""
    geography = model.geography
    subzone_level = model.subzone_level
    subsample_of = model.subsample_of(subzone_level)
    load = _load(model, rows)
    piece_work = float(np.clip(load.work.sum() / ENOUGH_PIECES, PIECE_WORK, MOST_PIECE_WORK))

    def pieces_wanted(of_runs: Load, tied: bool) -> Array:
        most_rows = float(area_rows)
        most_work = piece_work
        by_rows = of_runs.subzones
        if tied:
            most_rows = float(np.clip(load.rows.sum() / TIED_PIECES, 2 * area_rows, MOST_TIED_AREAS * area_rows))
            most_work = max(PIECE_WORK, load.work.sum() / TIED_PIECES)
            by_rows = of_runs.rows / LEAST_TIED_ROWS
        by_work = np.minimum(np.minimum(of_runs.work / most_work, of_runs.subzones / LEAST_SUBZONES), by_rows)
        return (
            np.maximum(np.maximum(by_work, of_runs.rows / most_rows), of_runs.weights / MOST_WEIGHTS)
            .clip(1)
            .astype(int)
        )

    ties = {*(tier.level for tier in model.tiers), subzone_level, model.lot_level}
    if model.crossing is not None:  # its fit takes a whole leaf, or a whole lot, at a time
        finest = model.finest_level if model.lot_level is None else model.lot_level
        ties = {min(level, finest) for level in ties if level is not None}
    for level in sorted(level for level in ties if level is not None):
        zone_starts = geography.within(level, subzone_level)
        one_subsample_each = np.array_equal(subsample_of[zone_starts[:-1]], subsample_of[zone_starts[1:] - 1])
        if one_subsample_each and pieces_wanted(load.by_run(zone_starts), True).max() < WORTH_CUTTING:
            break
    shared = [tier.level for tier in model.tiers if tier.level < level]
    shares_bounds = model.lot_level is not None and model.lot_level < level

    # No piece has two subsamples, or two zones of a tier that is shared out.
    limits = np.union1d(run_starts(subsample_of), geography.within(shared[-1], subzone_level) if shared else [0])
    counts = pieces_wanted(load.by_run(limits), bool(shared) or shares_bounds)
    starts = [limits]
    for run in np.flatnonzero(counts > 1).tolist():
        first, end = np.searchsorted(zone_starts, limits[run : run + 2])
        zones = load.by_run(zone_starts[first : end + 1])
        sizes = zones.work / zones.work.sum() + zones.rows / max(zones.rows.sum(), 1)
        starts.append(zone_starts[first + pack_runs(sizes, sizes.sum() / counts[run] * (1 + ARITHMETIC))])
    piece_starts = np.unique(np.concatenate(starts))
    by_piece = load.by_run(piece_starts)
    loads = np.maximum(
        by_piece.rows / area_rows, np.maximum(by_piece.work / piece_work, by_piece.weights / MOST_WEIGHTS)
    )
    fit_together = load.weights.sum() <= MOST_JOINT_WEIGHTS
    return Pieces(
        starts=piece_starts,
        subsamples=subsample_of[piece_starts[:-1]],
        level=level,
        shared_tiers=len(shared),
        shares_bounds=shares_bounds,
        loads=loads,
        quick_together=bool(fit_together and load.work.sum() <= PIECE_WORK),
        fit_together=bool(fit_together),
    )


def _load(model: Model, rows: Array) -> Load:
    classes = np.array([len(subsample.classes) for subsample in model.subsamples.values()], float)[
        model.subsample_of(model.subzone_level)
    ]
    categories = len(model.importance) + 1
    amounts = model.incidence.typical_amounts + 1
    work = classes * amounts * (amounts + 1) / 2 + categories**3 / 6
    return Load(np.ones(len(rows)), rows.astype(float), work, classes + FACTOR_WEIGHTS * categories**2)


class Trial(NamedTuple):
    sizes: Floats  # (subzones)
    results: Floats  # (subzones, categories asked for) each for the whole zone of its category


def trial_fit(model: Model, without: Sequence[Targets], categories: Sequence[int], *, sizes_hold: bool) -> Trial:
    """Fit fractional weights to all controls but some."""
    geography = model.geography
    level = model.subzone_level
    classes = np.array([len(subsample.classes) for subsample in model.subsamples.values()])[model.subsample_of(level)]
    tie_starts = geography.within(model.tie_level, level)
    starts = tie_starts[pack_runs(sum_runs(classes, tie_starts), MOST_WEIGHTS)].tolist()
    trial = Trial(np.zeros(len(classes)), np.zeros((len(classes), len(categories))))
    left_out = [model.current(control).columns for control in without]

    def fit(run: slice) -> None:
        subzones = make_subzones(model, model.sizes, run, whole=False)
        for columns in left_out:
            subzones.values[:, columns] = np.nan
            subzones.scaled[:, columns] = False
        found = balance(Batch(subzones, *subsample_lots(model, run), sizes_hold=sizes_hold), "entropy", whole=False)
        trial.sizes[run] = [weights.sum() for weights in found.weights]
        trial.results[run] = (found.results * subzones.categories.units)[:, list(categories)]

    list(in_threads(fit, map(slice, starts, starts[1:]), model.options.threads))
    return trial
