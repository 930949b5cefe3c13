"""How much of its sample each zone rests on: the effective sample size (Kish 1965), and the rows used most."""

import base64
import zlib
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array, Floats, Ints, run_starts
from fastpop.errors import number
from fastpop.methods.job import THINNEST_ZONES, USAGE, Part, ZoneUsage
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.results.areas import Extent
from fastpop.methods.synthesize.results.carry import Carry
from fastpop.tables.columns import spelt_out
from fastpop.tables.output import coded

TOP_ROWS = 3  # that the report names for a zone


class Usage(NamedTuple):
    """Some zones that have anybody."""

    zones: Ints
    used: Ints  # distinct sample rows
    effective: Floats
    top_rows: Ints  # (zones, places) in the sample
    top_weights: Array  # (zones, places) falling; 0 where a zone has fewer rows


def _usage_level(model: Model) -> int:
    """Without a ``sample_level``, the coarsest that the user has named."""
    if model.sample_level is not None:
        return model.sample_level
    return min(len(model.geography.levels) - len(model.geography.columns), model.leaf_level)


def note_copies(model: Model, extents: list[Extent], rows: Array, report: Part) -> None:
    """Take an assignment's sample rows. The copies of a zone that reaches beyond it are carried to the end."""
    level = _usage_level(model)
    first, end = extents[0].leaves.start, extents[-1].leaves.stop
    zone_of_leaf = model.geography.above(model.leaf_level, level, first, end)
    zones = np.concatenate(
        [
            np.repeat(zone_of_leaf[extent.leaves.start - first : extent.leaves.stop - first], extent.counts)
            for extent in extents
        ]
    )
    width = model.sample_rows
    keys, copies = np.unique(zones * width + rows, return_counts=True)
    starts = model.geography.starts[level]
    is_whole = (starts[keys // width] >= first) & (starts[keys // width + 1] <= end)
    report_usage(model, level, _summarise(keys[is_whole], copies[is_whole], width), report)
    steps = np.array([np.diff(keys[~is_whole], prepend=0), copies[~is_whole]], "<i8")  # which pack better than keys
    report.carry["usage"] = base64.b64encode(zlib.compress(steps.tobytes(), 1)).decode()


def finish_usage(model: Model, carries: list[Carry], part: Part) -> None:
    """Join the carried copies. A zone is summarised, and let go, once a later one has begun."""
    width = model.sample_rows
    keys = copies = np.empty(0, np.int64)
    finished = []
    for carry in carries:
        steps, more = np.frombuffer(zlib.decompress(base64.b64decode(carry["usage"])), "<i8").reshape(2, -1)
        if len(steps):
            keys, position = np.unique(np.append(keys, np.cumsum(steps)), return_inverse=True)
            copies = np.bincount(position, np.append(copies, more)).astype(np.int64)
            last = np.searchsorted(keys, keys[-1] // width * width)
            finished.append(_summarise(keys[:last], copies[:last], width))
            keys, copies = keys[last:], copies[last:]
    finished.append(_summarise(keys, copies, width))
    report_usage(model, _usage_level(model), Usage(*map(np.concatenate, zip(*finished, strict=True))), part)


def _summarise(keys: Ints, copies: Ints, width: int) -> Usage:
    """``keys`` ascend. Each is a zone times ``width``, plus a sample row."""
    zones, rows = np.divmod(keys, width)
    starts = run_starts(zones) if len(keys) else np.zeros(1, np.int64)
    firsts = starts[:-1]
    used = np.diff(starts)
    sums, squares = (np.add.reduceat(values, firsts) for values in (copies, copies.astype(np.float64) ** 2))
    left = copies.copy()
    top_rows, top_weights = np.empty((2, len(firsts), TOP_ROWS), np.int64)
    for place in range(TOP_ROWS):
        top_weights[:, place] = np.maximum.reduceat(left, firsts)
        tied = np.flatnonzero(left == np.repeat(top_weights[:, place], used))
        chosen = tied[np.searchsorted(tied, firsts)]
        top_rows[:, place] = rows[chosen]
        left[chosen] = 0
    return Usage(zones[firsts], used, sums.astype(np.float64) ** 2 / squares, top_rows, top_weights)


def _names(model: Model, rows: Array) -> pa.Array:
    if model.row_ids is None:
        return pa.array([f"row {row + 1}" for row in rows.tolist()], pa.string())
    return spelt_out(model.row_ids.take(rows).to_pandas())


def report_usage(model: Model, level: int, usage: Usage, part: Part) -> None:
    zones = model.geography.zones[level]
    subsamples = model.subsample_of(level)[usage.zones].tolist()
    offered = np.array([len(model.subsamples[subsample].rows) for subsample in subsamples], np.int64)
    names = _names(model, usage.top_rows.ravel())
    places = usage.top_rows.shape[1]
    part.tables[USAGE] = pa.table(
        {
            "level": coded(np.zeros(len(offered)), [zones.name]),
            "zone": zones.text.take(usage.zones),
            "sample_rows": offered,
            "rows_used": usage.used,
            "effective_size": usage.effective,
            "most_used": names[::places],
            "its_weight": usage.top_weights[:, 0].astype(np.float64),
        }
    )
    for at in np.argsort(usage.effective, kind="stable")[:THINNEST_ZONES].tolist():
        top = zip(names[at * places : (at + 1) * places].to_pylist(), usage.top_weights[at].tolist(), strict=True)
        part.usage.append(
            ZoneUsage(
                effective=float(usage.effective[at]),
                area=zones.describe(int(usage.zones[at])),
                offered=int(offered[at]),
                used=int(usage.used[at]),
                most_used="; ".join(f"{name} ({number(round(weight, 1))} times)" for name, weight in top if weight),
            )
        )
