"""How much of its sample each zone rests on: the effective sample size (Kish 1965), and the rows used most."""

import base64
import zlib
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array, Codes, Flags, Floats, Ints, offsets, run_starts
from fastpop.errors import number
from fastpop.kernels.integerize.spread import RowUse, count_use
from fastpop.methods.job import (
    NAMED_ZONES,
    THINNEST_ZONES,
    USAGE,
    Borrower,
    Part,
    Pictures,
    Reliance,
    ThinZone,
    ZoneUsage,
)
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.results.causes import Carry
from fastpop.tables.columns import is_text, spelt_out
from fastpop.tables.geography.zones import REGION
from fastpop.tables.output import coded

FOLLOWED_ROWS = 3000  # of a subsample that serves several assignments, at most this many are followed through them
LOWS = [0, 1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 10_000]

TOP_ROWS = 3  # that the report names for a zone
# A zone is thin if its effective sample size is below this, where a share has a standard error of 9 points or more, and
# also below half of its size. Or else, if one row makes up a tenth of it, with ten copies or more.
LEAST_EFFECTIVE = 30
MOST_TOP_SHARE = 0.1
FEW_COPIES = 10
NO_COPIES = np.empty(0, np.int64)


class Extent(NamedTuple):
    """An area's rows."""

    rows: slice  # among those of its assignment
    leaves: slice
    counts: Ints  # (leaves) the first and the last may have more rows in other areas

    def leaf_of_rows(self) -> Ints:
        return np.repeat(np.arange(self.leaves.start, self.leaves.stop), self.counts)


class Reuse:
    def __init__(self, model: Model, piece_subsamples: Ints, assignment_starts: Ints) -> None:
        joints = assignment_starts[1:-1]
        self.spanning = set(piece_subsamples[joints][piece_subsamples[joints] == piece_subsamples[joints - 1]].tolist())
        largest = max((len(model.subsamples[subsample].rows) for subsample in self.spanning), default=1)
        self.step = -(-largest // FOLLOWED_ROWS)

    def note(self, subsamples: list[int], copies: list[Array], part: Part) -> None:
        """Take an assignment's copies of each row of each of its subsamples."""
        followed = {subsample: copy[:: self.step] for subsample, copy in zip(subsamples, copies, strict=True)}
        part.carry["copies"] = [
            [subsample, rows.tolist()] for subsample, rows in followed.items() if subsample in self.spanning
        ]
        part.pictures |= self._picture([rows for subsample, rows in followed.items() if subsample not in self.spanning])

    def finish(self, carries: list[Carry], part: Part) -> None:
        totals: dict[int, Array] = {}
        for subsample, copies in (pair for carry in carries for pair in carry["copies"]):
            totals[subsample] = totals.get(subsample, 0) + np.array(copies)
        part.pictures |= self._picture(list(totals.values()))

    def _picture(self, copies: list[Array]) -> Pictures:
        if not copies:
            return {}
        ends = zip(LOWS, LOWS[1:], strict=False)
        labels = [str(low) if low == end - 1 else f"{low}-{end - 1}" for low, end in ends] + [f"{LOWS[-1]}+"]
        counts = np.bincount(np.searchsorted(LOWS, np.concatenate(copies), "right") - 1, minlength=len(LOWS))
        title = "Sample rows by how often they were copied" + (f" (one row in {self.step:,})" if self.step > 1 else "")
        return {title: {"rows": dict(zip(labels, counts.tolist(), strict=True))}}


class Usage(NamedTuple):
    """Some zones that have anybody."""

    zones: Ints
    sizes: Floats  # households, or weight
    borrowed: Floats  # of that, from other zones' rows
    used: Ints  # distinct sample rows
    effective: Floats
    top_rows: Ints  # (zones, places) in the sample
    top_weights: Array  # (zones, places) falling; 0 where a zone has fewer rows


def _usage_level(model: Model) -> int:
    """Without a ``sample_level``, the coarsest that the user has named."""
    if model.sample_level is not None:
        return model.sample_level
    return min(int(model.geography.levels[0] == REGION), model.finest_level)


def marked_rows(rows: Array, is_borrowed: Flags) -> Ints:
    """Return the rows' doubles, with 1 added where they are borrowed."""
    return np.asarray(2 * rows.astype(np.int64) + is_borrowed)


def note_copies(model: Model, extents: list[Extent], offered: Ints, picks: Codes, report: Part) -> None:
    """Take an assignment's ``marked_rows``, and which of them each household copies.

    The copies of a zone that reaches beyond the assignment are carried to the end.
    """
    first, end = extents[0].leaves.start, extents[-1].leaves.stop
    by_leaf = np.zeros(end - first, np.int64)
    for extent in extents:
        by_leaf[extent.leaves.start - first : extent.leaves.stop - first] += extent.counts
    leaf_starts = offsets(by_leaf)
    marked, code_of = np.unique(offered, return_inverse=True)
    codes = code_of.astype(np.int32).take(picks)

    def runs(level: int) -> tuple[Ints, Ints]:
        """Return the zones that the leaves touch, and where the households of each start."""
        zone_of = model.geography.above(model.leaf_level, level, first, end)
        starts = run_starts(zone_of)
        return zone_of[starts[:-1]], leaf_starts[starts]

    report_thin(model, model.finest_level, _summarise(*runs(model.finest_level), codes, marked), report)
    level = _usage_level(model)
    zones, starts = runs(level)
    is_whole = (model.geography.starts[level][zones] >= first) & (model.geography.starts[level][zones + 1] <= end)
    whole = np.flatnonzero(is_whole)  # only the first and the last can be cut
    its_starts = starts[np.append(whole, whole[-1:] + 1)] if len(whole) else starts[:1]
    report_usage(model, level, _summarise(zones[whole], its_starts, codes, marked), report)
    cut = np.flatnonzero(~is_whole)
    copies = np.array([np.bincount(codes[starts[at] : starts[at + 1]], minlength=len(marked)) for at in cut], np.int64)
    keys = (zones[cut, None] * 2 * model.sample_rows + marked).ravel()[copies.ravel() > 0]
    steps = np.array([np.diff(keys, prepend=0), copies[copies > 0]], "<i8")  # which pack better than keys
    report.carry["usage"] = base64.b64encode(zlib.compress(steps.tobytes(), 1)).decode()


def finish_usage(model: Model, carries: list[Carry], part: Part) -> None:
    """Join the carried copies. A zone is summarised, and let go, once a later one has begun."""
    width = 2 * model.sample_rows
    keys = copies = np.empty(0, np.int64)
    finished = []
    for carry in carries:
        steps, more = np.frombuffer(zlib.decompress(base64.b64decode(carry["usage"])), "<i8").reshape(2, -1)
        if len(steps):
            keys, position = np.unique(np.append(keys, np.cumsum(steps)), return_inverse=True)
            copies = np.bincount(position, np.append(copies, more)).astype(np.int64)
            last = np.searchsorted(keys, keys[-1] // width * width)
            finished.append(_summarise_keys(keys[:last], copies[:last], width))
            keys, copies = keys[last:], copies[last:]
    finished.append(_summarise_keys(keys, copies, width))
    report_usage(model, _usage_level(model), Usage(*map(np.concatenate, zip(*finished, strict=True))), part)


def _summarise_keys(keys: Ints, copies: Ints, width: int) -> Usage:
    """``keys`` ascend. Each is a zone times ``width``, plus one of the ``marked_rows``."""
    zones, rows = np.divmod(keys, width)
    starts = run_starts(zones) if len(keys) else np.zeros(1, np.int64)
    marked, codes = np.unique(rows, return_inverse=True)
    return _summarise(zones[starts[:-1]], starts, codes.astype(np.int32), marked, copies)


def _summarise(zones: Ints, starts: Ints, codes: Codes, marked: Ints, copies: Ints = NO_COPIES) -> Usage:
    """``starts`` delimits each zone's ``codes``, which are positions among the ascending ``marked`` rows."""
    use = RowUse(np.zeros((len(zones), 4), np.int64), *np.zeros((2, len(zones), TOP_ROWS), np.int64))
    count_use(starts, codes, copies, marked % 2 == 1, use)
    filled = use.sums[:, 0] > 0
    used, sizes, squares, borrowed = use.sums[filled].T
    sizes = sizes.astype(np.float64)
    top_rows = marked[use.top_rows[filled]] // 2
    return Usage(
        zones[filled], sizes, borrowed.astype(np.float64), used, sizes**2 / squares, top_rows, use.top_copies[filled]
    )


def _names(model: Model, rows: Array) -> pa.Array:
    if model.row_ids is None:
        return pa.array([f"row {row + 1}" for row in rows.tolist()], pa.string())
    names = model.row_ids.take(rows)
    return names.cast(pa.string()) if is_text(names) else spelt_out(names.to_pandas())


def _most_used(model: Model, usage: Usage, places: Ints) -> list[str]:
    """Describe the top rows of the zones at these places. All are named at once, since a call is slow."""
    if not len(places):
        return []
    rows = usage.top_rows[places]
    names = np.reshape(np.array(_names(model, rows.ravel()).to_pylist(), object), rows.shape)
    return [
        "; ".join(f"{name} ({number(round(weight, 1))} times)" for name, weight in zip(*top, strict=True) if weight)
        for top in zip(names, usage.top_weights[places].tolist(), strict=True)
    ]


def report_usage(model: Model, level: int, usage: Usage, part: Part) -> None:
    zones = model.geography.zones[level]
    subsamples = [model.subsamples[index] for index in model.subsample_of(level)[usage.zones].tolist()]
    offered = np.array([len(subsample.rows) for subsample in subsamples], np.int64)
    shares = usage.borrowed / usage.sizes
    part.tables[USAGE] = pa.table(
        {
            "level": coded(np.zeros(len(offered)), [zones.name]),
            "zone": zones.text.take(usage.zones),
            "sample_rows": offered,
            "rows_used": usage.used,
            "effective_size": usage.effective,
            "most_used": _names(model, usage.top_rows[:, 0]),
            "its_weight": usage.top_weights[:, 0].astype(np.float64),
            **({"borrowed": shares} if model.options.borrow else {}),
        }
    )
    thinnest = np.argsort(usage.effective, kind="stable")[:THINNEST_ZONES]
    for at, most_used in zip(thinnest.tolist(), _most_used(model, usage, thinnest), strict=True):
        zone = zones.describe(int(usage.zones[at]))
        counts = int(offered[at]), int(usage.used[at])
        part.usage.append(ZoneUsage(float(usage.effective[at]), zone, *counts, most_used))
    borrowers = []
    for at in np.argsort(-shares, kind="stable")[: min(NAMED_ZONES, np.count_nonzero(shares))].tolist():
        foreign = int(subsamples[at].is_borrowed.sum())
        borrowers.append(
            Borrower(float(shares[at]), zones.describe(int(usage.zones[at])), int(offered[at]) - foreign, foreign)
        )
    part.reliance += Reliance(float(usage.sizes.sum()), float(usage.borrowed.sum()), borrowers)


def report_thin(model: Model, level: int, usage: Usage, part: Part) -> None:
    top = usage.top_weights[:, 0]
    top_shares = top / usage.sizes
    has_few_rows = usage.effective < np.minimum(LEAST_EFFECTIVE, usage.sizes / 2)
    thin = np.flatnonzero(
        (usage.sizes >= FEW_COPIES) & has_few_rows | (top >= FEW_COPIES) & (top_shares >= MOST_TOP_SHARE)
    )
    named = thin[np.argsort(-top_shares[thin], kind="stable")[:NAMED_ZONES]]
    thinnest = [
        ThinZone(
            top_share=float(top_shares[at]),
            zone=model.geography.zones[level].describe(int(usage.zones[at])),
            size=float(usage.sizes[at]),
            used=int(usage.used[at]),
            effective=float(usage.effective[at]),
            most_used=most_used,
        )
        for at, most_used in zip(named.tolist(), _most_used(model, usage, named), strict=True)
    ]
    part.reliance += Reliance(zones=len(usage.zones), thin_zones=len(thin), thinnest=thinnest, remedy=_remedy(model))


def _remedy(model: Model) -> str:
    remedies = []
    if model.sample_level is not None:
        if not model.options.borrow:
            remedies.append("set borrow = true, so that a zone also draws on the rows of others")
        else:
            remedies.append("give borrow a larger share, or use a coarser sample_level")
    remedies.append(
        "merge the categories that few sample rows fall in, since a zone that wants them must copy those few"
    )
    remedies.append("use a larger sample, such as one that pools several years")
    return f"To spread a zone over more rows, {'; or '.join(remedies)}."
