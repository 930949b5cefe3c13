"""From each replicate's sums to an estimate and its range."""

import warnings

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import Floats
from fastpop.estimates.question import Query, Question
from fastpop.estimates.summing import AMOUNT, BASE, SUMS, UNKNOWN
from fastpop.tables.labels.classes import number_alike
from fastpop.tables.labels.encoding import encode_sorted
from fastpop.tables.output import source_names, to_frame

RANGE = 0.05, 0.95
# With so many, Weibull's quantiles hold nine in ten of further replicates. With fewer, even all of them hold less.
ENOUGH_REPLICATES = 19


def estimates(replicates: list[pa.Table], question: Question, query: Query) -> pd.DataFrame:
    """Return a row for each combination of the keys that any replicate has, in their order."""
    stacked = to_frame(pa.concat_tables(replicates, promote_options="permissive"))
    codes = (encode_sorted(stacked[key])[0] + 1 for key in query.keys)
    group_of, examples = number_alike(codes, len(stacked))
    replicate_of = np.repeat(np.arange(len(replicates)), list(map(len, replicates)))
    sums = {name: np.zeros((len(examples), len(replicates))) for name in SUMS}
    for name, matrix in sums.items():
        matrix[group_of, replicate_of] = stacked[name]

    figures = sums[AMOUNT]
    if question.is_ratio:
        figures = np.divide(figures, sums[BASE], out=np.full(figures.shape, np.nan), where=sums[BASE] > 0)
    columns = _summary(figures) | {query.unit: sums[BASE].mean(axis=1), "unknown": sums[UNKNOWN].mean(axis=1)}
    if len(replicates) == 1:
        whole = [query.unit, "unknown", *["estimate"] * (question.measure == "count")]
        columns |= {name: columns[name].astype(np.int64) for name in whole}
    keys = stacked[query.keys].iloc[examples].reset_index(drop=True)
    return keys.rename(columns=source_names(query.keys, columns)).assign(**columns)


def _summary(figures: Floats) -> dict[str, Floats]:
    """A replicate in which a zone has nobody to take a mean of has no say."""
    if figures.shape[1] == 1:
        return {"estimate": figures[:, 0]}
    has_gaps = np.isnan(figures).any(axis=1)
    ends = np.quantile(figures, RANGE, axis=1, method="weibull")  # which is far quicker than the one for gaps
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        if has_gaps.any():
            ends[:, has_gaps] = np.nanquantile(figures[has_gaps], RANGE, axis=1, method="weibull")
        mean = np.nanmean(figures, axis=1)
        return {"estimate": mean, "low": ends[0], "high": ends[1], "std": np.nanstd(figures, axis=1, ddof=1)}
