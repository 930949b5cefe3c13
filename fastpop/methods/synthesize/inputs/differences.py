"""Keeps what sets a zone apart when it borrows: it borrows how columns go together, and not how common each is.

For each value of each column, a zone's own share is shrunk towards that of the rows that it borrows only as far as the
zones are alike in it (Fay and Herriot 1979). The starting weights are raked to those shares, which are (30) of
``docs/mathematics.md``. Only one column of the whole sample is in memory at a time.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastpop.arrays import TINIEST, Array, Codes, Floats, Ints, expand_runs, offsets, pack_runs, plain, sum_runs
from fastpop.kernels.balance.shares import CODES, Goals, HeldColumns, Offer, Shares, hold_shares, tabulate_shares
from fastpop.kernels.core.counting import group_rows
from fastpop.methods.synthesize.inputs.sample import Sample, Subsample
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.shelved import DiskShelf
from fastpop.tables.table import fold
from fastpop.threads import in_threads

MOST_VALUES = 2000  # a column with more is an amount or an identifier, and not a list of codes
BANDS = 10  # of equal size, into which a number with more than twice as many values is also cut
MOST_ERRORS = 1.0  # standard errors by which a share may leave the zone's own, as in Fay and Herriot (1979)
LEAST_KEPT = 0.02  # of the gap that borrowing opens: a goal without any give would leave the weight to a few rows
MOST_UNSEEN = 0.8  # of the borrowed rows may have values that the borrower lacks. With more, the column names places
RUN_ROWS = 30_000  # the subsamples are raked in runs of so many rows, all of whose columns are in memory
MOST_THREADS = 2  # each holds a column of the whole sample


class Entries(NamedTuple):
    """The rows of a table that stand for the rows on offer: those themselves, or their persons."""

    rows: Codes
    starts: Ints  # (offered + 1)


class HeldColumn(NamedTuple):
    """A column, in a run of subsamples."""

    codes: Array  # (entries)
    goals: Array  # (2, subsamples, categories) the first fields of Goals


def keep_differences(
    subsamples: Sequence[Subsample], sample: Sample, spared: Collection[str], threads: int
) -> list[Subsample]:
    """Return the subsamples with their weights raked. The ``spared`` columns say nothing of what a row is like."""
    mixed = [i for i, each in enumerate(subsamples) if each.is_borrowed.any() and not each.is_borrowed.all()]
    if not mixed:
        return list(subsamples)
    offer = Offer(
        offsets([len(subsamples[i].rows) for i in mixed]),
        np.concatenate([subsamples[i].weights for i in mixed]),
        np.concatenate([subsamples[i].is_borrowed for i in mixed]),
    )
    entries = _entries(sample, np.concatenate([subsamples[i].rows for i in mixed]))
    runs = list(pairwise(pack_runs(np.diff(offer.starts), RUN_ROWS).tolist()))
    shrinkage = Shrinkage(offer)
    shelf = DiskShelf()

    def shelve(unit: str, header: str) -> list[list[Callable[[], HeldColumn]]]:
        shelved = []
        ends = entries[unit].starts[offer.starts]
        for codes in _codings(sample.tables[unit].narrow(header).values):
            offered = codes.take(entries[unit].rows)
            shares = Shares(*np.zeros((3, len(mixed), int(codes.max()) + 1)))
            tabulate_shares(offer, entries[unit].starts, offered, shares)
            if (goals := shrinkage.goals(shares)) is not None:
                shelved.append([shelf.put(HeldColumn(offered[ends[a] : ends[b]], goals[:, a:b])) for a, b in runs])
        return shelved

    def rake(run: int) -> None:
        columns = {unit: [pieces[run]() for pieces in of_unit] for unit, of_unit in held.items()}
        _rake_run(offer, entries, columns, *runs[run])

    held = {}
    for unit, table in sample.tables.items():
        headers = [header for header in table.headers if fold(header) not in map(fold, spared)]
        held[unit] = list(chain.from_iterable(in_threads(partial(shelve, unit), headers, min(threads, MOST_THREADS))))
    list(in_threads(rake, range(len(runs) if any(held.values()) else 0), min(threads, MOST_THREADS)))
    raked = list(subsamples)
    for i, weights in zip(mixed, np.split(offer.weights, offer.starts[1:-1]), strict=True):
        raked[i] = subsamples[i].with_weights(weights, subsamples[i].is_borrowed)
    return raked


def _entries(sample: Sample, offered: Codes) -> dict[str, Entries]:
    entries = {sample.unit: Entries(offered, np.arange(len(offered) + 1))}
    if sample.household_of is not None:
        persons, starts = group_rows(plain(sample.household_of, np.int32), len(sample.rows))
        sizes = np.diff(starts)[offered]
        entries["persons"] = Entries(persons[expand_runs(starts[offered], sizes)], offsets(sizes))
    return entries


def _codings(column: pd.Series) -> Iterator[Array]:
    """Yield each row's category by its value, and for a number by its band too. A missing value is a category."""
    codes, labels = Labels.encode(column)
    counts = np.bincount(codes + 1, minlength=len(labels) + 1)
    if len(labels) <= MOST_VALUES and np.count_nonzero(counts) > 1:
        ranks = np.argsort(np.argsort(-counts, kind="stable"))
        yield np.minimum(ranks, CODES - 1).astype(np.uint8).take(codes + 1)  # the rarest values are one category
    if len(labels) <= 2 * BANDS or np.isnan(labels.take(np.arange(BANDS)).numbers).any():
        return
    numbers = labels.numbers
    is_identifier = len(labels) == len(column) and (numbers % 1 == 0).all()
    if not (is_identifier or np.isnan(numbers).any()):
        order = np.argsort(numbers)
        bands = np.zeros(len(counts), np.uint8)
        bands[order + 1] = 1 + BANDS * offsets(counts[order + 1])[:-1] // counts[1:].sum()
        yield bands.take(codes + 1)


class Shrinkage:
    """Attributes
    ----------
    borrowed : (subsamples, 1) the share of the weight that is borrowed.
    own_rows : (subsamples, 1) the effective size of the zone's own sample (Kish 1965).
    """

    def __init__(self, offer: Offer) -> None:
        own = offer.weights * ~offer.is_borrowed
        own_sums = sum_runs(own, offer.starts)[:, None]
        self.borrowed = 1 - own_sums / sum_runs(offer.weights, offer.starts)[:, None]
        self.own_rows = own_sums**2 / sum_runs(own**2, offer.starts)[:, None]

    def goals(self, shares: Shares) -> Array | None:
        """Return the first fields of ``Goals`` for each subsample, or None if the column needs no raking."""
        own, mixed, variances = shares
        lent = own + (mixed - own) / np.maximum(self.borrowed, TINIEST)
        describes_zones = bool((own.max(axis=1) > 1 - 1e-9).all())  # a borrowed row takes it from its new zone
        if describes_zones or np.where(own == 0, lent, 0).sum(axis=1).mean() > MOST_UNSEEN:
            return None
        varies = (variances > 0) & (mixed > 0) & (mixed < 1)
        # Both the sampling variance and the true one are taken as multiples of one row's variance.
        excess = np.where(varies, (own - lent) ** 2 / np.maximum(variances, TINIEST) - 1 / self.own_rows, 0)
        precision = varies * self.own_rows
        between = (precision * excess).sum(axis=0) / np.maximum(precision.sum(axis=0), TINIEST)
        on_lent = 1 / (1 + self.own_rows * np.maximum(between, 0))
        furthest = MOST_ERRORS * np.sqrt(
            np.minimum(variances, _variances_at(own, shares, self.own_rows)) / self.own_rows
        )
        gaps = np.maximum(np.abs(mixed - own), TINIEST)
        kept = np.minimum(on_lent * np.abs(lent - own), furthest) / gaps
        kept = np.where(gaps > TINIEST, kept, on_lent / np.maximum(self.borrowed, TINIEST)).clip(min=LEAST_KEPT)
        is_held = varies & (kept < 1)
        if not is_held.any():
            return None
        clustering = np.maximum(variances / np.maximum(mixed * (1 - mixed), TINIEST), 1)
        wanted = own + np.minimum(kept, 1) * (mixed - own)
        slopes = clustering * (2 * np.sqrt(wanted * mixed) + (wanted + mixed) / 2) / 3
        softness = np.divide(slopes * kept, 1 - kept, out=np.full(own.shape, np.inf), where=is_held)
        return np.array([own, softness], np.float32)


def _variances_at(own: Floats, shares: Shares, own_rows: Floats) -> Floats:
    """Return one row's variance at the zone's own share. A share of 0 is taken as one row's."""
    smoothed = (own * own_rows + 1) / (own_rows + 2)
    return np.asarray(
        shares.variances * smoothed * (1 - smoothed) / np.maximum(shares.mixed * (1 - shares.mixed), 1e-100)
    )


def _rake_run(
    offer: Offer, entries: dict[str, Entries], columns: dict[str, list[HeldColumn]], first: int, end: int
) -> None:
    """Rake the weights of some subsamples, in place."""
    every = list(chain(*columns.values()))
    goals = np.concatenate([column.goals for column in every], axis=2)
    category_starts = offsets([column.goals.shape[2] for column in every])
    column_starts = offsets(list(map(len, columns.values())))
    stacked = {
        unit: np.array([column.codes for column in of_unit], np.uint8, ndmin=2)[: len(of_unit)]
        for unit, of_unit in columns.items()
    }
    for subsample in range(first, end):
        rows = slice(offer.starts[subsample], offer.starts[subsample + 1])
        tables: list[HeldColumns] = []
        for (unit, codes), (a, b) in zip(stacked.items(), pairwise(column_starts), strict=True):
            starts = entries[unit].starts[rows.start : rows.stop + 1] - entries[unit].starts[offer.starts[first]]
            row_of = np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts))
            of_rows = plain(codes[:, starts[0] : starts[-1]], np.uint8)
            tables.append(HeldColumns(of_rows, row_of, category_starts[a : b + 1], are_members=bool(tables)))
        of_members = tables[1] if len(tables) > 1 else tables[0]._replace(codes=tables[0].codes[:0])
        of_subsample = Goals(*plain(goals[:, subsample - first], np.float64), np.zeros(goals.shape[2]))  # type: ignore[call-arg]
        hold_shares(tables[0], of_members, of_subsample, offer.weights[rows])
