"""How each fitted figure varies over replicates (as in Gargiulo et al. 2010)."""

from collections.abc import Iterable

import pyarrow as pa
import pyarrow.compute as pc

from fastpop.methods.fit import STEP

SPREAD = "replicates"  # the table's name
KEYS = [STEP, "control", "category", "level", "zone"]


def spread(fits: Iterable[pa.Table]) -> pa.Table:
    """Take the fit of the same zones in each replicate, and return a row for each figure."""
    stacked = pa.concat_tables(fits)
    keys = [key for key in KEYS if key in stacked.column_names]
    stacked = pa.table(
        {key: stacked[key].cast(pa.string()) for key in keys} | {n: stacked[n] for n in ("target", "result")}
    )
    figures = [("target", "mean"), ("result", "mean"), ("result", "stddev", pc.VarianceOptions(ddof=1))]
    grouped = stacked.group_by(keys, use_threads=False).aggregate(figures)
    names = {"target_mean": "target", "result_mean": "mean", "result_stddev": "std"}
    return grouped.select([*keys, *names]).rename_columns([*keys, *names.values()])


def by_stage(labels: Iterable[str]) -> list[list[str]]:
    """Group the folders that are replicates of each other: all of them, or those of each year."""
    groups: dict[str, list[str]] = {}
    for label in labels:
        groups.setdefault(label.partition("/")[2], []).append(label)
    return list(groups.values())
