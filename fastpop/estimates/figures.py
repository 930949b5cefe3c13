"""From each replicate's sums to an estimate for each group, with its range."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.arrays import TINIEST, Codes, Floats, offsets
from fastpop.estimates.question import Query, Question
from fastpop.estimates.summing import AMOUNT, BASE, SQUARES, UNKNOWN, VALUE, Summed, summed_by, summing_keys
from fastpop.methods.ranges import NINE_IN_TEN, Apartness, student, unexplained
from fastpop.population.pieces import Piece
from fastpop.tables.labels.band_labels import read_bands
from fastpop.tables.labels.bands import MOST_BANDS, has_ranges
from fastpop.tables.labels.classes import number_alike
from fastpop.tables.labels.encoding import Labels, encode_sorted, recode
from fastpop.tables.output import source_names, to_frame

# A normal variable whose odds of lying above its median change by a small factor e^x moves by x √(π/8) deviations.
DEVIATIONS_IN_A_LOG_ODDS = 0.627

MOST_CATEGORIES = 1000  # beside the zones. With more, the keys list individuals, and only those that occur have a row

FIGURE = "`figure"
BELOW = "`below"  # how far what sets the group apart may take the figure
ABOVE = "`above"


class Probes(NamedTuple):
    """Some households of a population."""

    counts: pd.DataFrame  # what each adds to the controls
    amounts: Floats  # and to the figure
    bases: Floats


def by_chance(deviations: Floats, replicates: int) -> Floats:
    """Return how far from the mean one further replicate may lie."""
    return np.asarray(deviations * student(replicates - 1) * np.sqrt(1 + 1 / replicates))


def log_odds_apart(levels: Sequence[Apartness], keys: Sequence[str], finest_zones: Floats, probes: Probes) -> Floats:
    """Return, for each group, how far the odds of a condition may be off.

    A group is like a zone of the finest level among the ``keys``, or else of the level that is nearest in the number of
    ``finest_zones`` that it spans.
    """
    named = [i for i, level in enumerate(levels) if level.level in keys]
    spans = np.log([level.finest_zones or np.inf for level in levels])
    nearest = np.abs(np.log(np.maximum(finest_zones, 1))[:, None] - spans).argmin(axis=1)
    level_of = np.full(len(finest_zones), named[-1]) if named else nearest
    errors = np.zeros(len(levels))
    for i in np.unique(level_of).tolist():
        counts = probes.counts[levels[i].columns].to_numpy(np.float64)
        errors[i] = levels[i].error * unexplained(counts, probes.amounts[:, None], probes.bases)[0][0]
    return NINE_IN_TEN * errors[level_of]


def with_odds_times(shares: Floats, log_odds: Floats) -> Floats:
    raised = shares * np.exp(log_odds)
    return np.asarray(raised / np.maximum(raised + 1 - shares, TINIEST))


def every_group(fit: Iterable[Piece], sums: pa.Table, keys: list[str], zone: str | None) -> pd.DataFrame:
    """Cross the zones with the combinations of the other keys. The ``sums`` are by the finest ``zone`` too."""
    if zone is None or not keys:
        return pd.DataFrame()

    def distinct(columns: list[str]) -> pa.Table:
        return sums.group_by(list(dict.fromkeys(columns)), use_threads=False).aggregate([])

    zones = len(distinct([zone]))
    zonal = [key for key in keys if len(distinct([zone, key])) == zones]
    others = [key for key in keys if key not in zonal]
    if not zonal or (others and len(distinct(others)) > MOST_CATEGORIES):
        return pd.DataFrame()
    places = distinct(zonal)
    if len(zonal) == 1:
        places = pa.table({zonal[0]: pa.chunked_array([*places[0].chunks, *_empty_zones(fit, zonal[0], places[0])])})
    return to_frame(places).merge(to_frame(distinct(others)), how="cross") if others else to_frame(places)


def _empty_zones(fit: Iterable[Piece], level: str, filled: pa.ChunkedArray) -> Iterator[pa.Array]:
    """Only the fit lists them, and as text."""
    known = Labels(filled.combine_chunks())
    listed = []
    for piece in (piece for piece in fit if {"level", "zone"} <= set(piece.column_names)):
        is_at_level = pc.equal(piece["level"].cast(pa.string()), level)
        if pc.any(is_at_level).as_py():
            listed.append(pc.unique(piece["zone"].filter(is_at_level).cast(pa.string())))
    zones = Labels(pc.unique(pa.chunked_array(listed, pa.string())))
    yield zones.text.filter(pa.array(known.find(zones) < 0)).cast(filled.type)


class Ranging(NamedTuple):
    """What the run has measured, and kept of the controls in one replicate."""

    levels: Sequence[Apartness]
    counts: pd.DataFrame  # by identifier
    zone: str | None  # the column of the finest zones


def figures(summed: Summed, question: Question, keys: list[str], ranging: Ranging | None) -> pd.DataFrame:
    """Return one replicate's figure for each group."""
    sums = to_frame(summed_by(summed.sums, summing_keys(question, keys)))
    group_of, examples = _groups(sums, keys)
    amounts, squares, bases, unknown = (
        np.bincount(group_of, sums[name], len(examples)) for name in (AMOUNT, SQUARES, BASE, UNKNOWN)
    )
    known = np.where(bases > 0, bases, np.nan)
    groups = sums[keys].iloc[examples].reset_index(drop=True).assign(**{BASE: bases, UNKNOWN: unknown})

    def figure(log_odds: Floats | None = None) -> Floats:
        """With ``log_odds``, as it would be if the group leaned that far to high values."""
        if question.fraction is not None:
            fractions = np.full(len(bases), question.fraction)
            return _quantiles(sums, group_of, fractions if log_odds is None else with_odds_times(fractions, log_odds))
        means = amounts / known
        if log_odds is None:
            return np.asarray(means if question.is_ratio else amounts)
        if question.is_condition:
            means = with_odds_times(means, log_odds)
        else:
            means = means + DEVIATIONS_IN_A_LOG_ODDS * log_odds * np.sqrt(np.maximum(squares / known - means**2, 0))
        return np.asarray(means if question.is_ratio else np.nan_to_num(means) * bases)

    groups[FIGURE] = figure()
    if ranging is not None:
        spans = _finest_zones(summed.sums, keys, ranging.zone)
        apart = log_odds_apart(ranging.levels, keys, spans, _probes(summed.probed, question, ranging.counts))
        groups[BELOW] = groups[FIGURE] - figure(-apart)
        groups[ABOVE] = figure(apart) - groups[FIGURE]
    return groups


def _groups(frame: pd.DataFrame, keys: list[str]) -> tuple[Codes, Codes]:
    """Number the combinations of the keys in their order, and return a row of each. Bands stand in their own order."""

    def codes(key: str) -> Codes:
        found, labels = encode_sorted(frame[key])
        if 0 < len(labels) <= MOST_BANDS and has_ranges(labels):
            found = recode(found, np.argsort(np.argsort(read_bands(labels.text.to_pylist(), key)[:, 0], kind="stable")))
        return found + 1

    return number_alike(map(codes, keys), len(frame))  # type: ignore[return-value]


def _quantiles(sums: pd.DataFrame, group_of: Codes, fractions: Floats) -> Floats:
    """Interpolate between the two nearest rows, as pandas does."""
    rows = np.flatnonzero(sums[BASE] > 0)
    rows = rows[np.lexsort((sums[VALUE].to_numpy()[rows], group_of[rows]))]
    values = np.append(sums[VALUE].to_numpy(np.float64)[rows], np.nan)
    counts = sums[BASE].to_numpy()[rows]
    sizes = np.bincount(group_of[rows], counts, len(fractions))
    places = fractions * (sizes - 1)
    below, above = (
        values[np.searchsorted(np.cumsum(counts), offsets(sizes.astype(np.int64))[:-1] + end, "right")]
        for end in (np.floor(places), np.ceil(places))
    )
    return np.where(sizes > 0, below + (above - below) * (places % 1), np.nan)


def _finest_zones(sums: pa.Table, keys: list[str], zone: str | None) -> Floats:
    """Return the effective number of finest zones that each group spans."""
    by_zone = to_frame(summed_by(sums, list(dict.fromkeys([*keys, *filter(None, [zone])]))))
    group_of = _groups(by_zone, keys)[0]
    bases = by_zone[BASE].to_numpy(np.float64)
    return np.bincount(group_of, bases) ** 2 / np.maximum(np.bincount(group_of, bases**2), TINIEST)


def _probes(probed: pd.DataFrame, question: Question, counts: pd.DataFrame) -> Probes:
    """A quantile is as uncertain as the share that lies below it."""
    amounts = probed[AMOUNT].to_numpy(np.float64)
    if question.fraction is not None and len(amounts):
        amounts = (amounts <= np.quantile(amounts, question.fraction)).astype(np.float64)
    household_of = counts.index.get_indexer(probed.index)
    sums, bases = (np.bincount(household_of, each, len(counts)).astype(np.float64) for each in (amounts, None))
    return Probes(counts, sums, bases)


def estimates(replicates: list[pd.DataFrame], every: pd.DataFrame, question: Question, query: Query) -> pd.DataFrame:
    """Return a row for each group of any replicate, and for ``every`` further one, in their order."""
    stacked = pd.concat([*replicates, *[every] * bool(len(every))], ignore_index=True)
    group_of, examples = _groups(stacked, query.keys)
    replicate_of = np.repeat(np.arange(len(replicates)), list(map(len, replicates)))

    def by_replicate(name: str, otherwise: float) -> Floats:
        matrix = np.full((len(examples), len(replicates)), otherwise)
        matrix[group_of[: len(replicate_of)], replicate_of] = stacked[name][: len(replicate_of)]
        return matrix

    found = by_replicate(FIGURE, np.nan if question.is_ratio else 0.0)
    columns = {"estimate": found[:, 0]}
    if len(replicates) > 1:  # one in which a group has nobody to take a mean of has no say
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            columns = {"estimate": np.nanmean(found, axis=1)}
            deviations = np.nanstd(found, axis=1, ddof=1)
        if BELOW in stacked:
            chance = by_chance(deviations, len(replicates))
            below, above = (np.hypot(chance, np.nan_to_num(by_replicate(side, 0.0)[:, -1])) for side in (BELOW, ABOVE))
            least = 0.0 if np.nanmin(found, initial=0) >= 0 else -np.inf
            most = 1.0 if question.measure == "share" else np.inf
            columns["low"] = (columns["estimate"] - below).clip(least, most)
            columns["high"] = (columns["estimate"] + above).clip(least, most)
        columns["std"] = deviations
    columns |= {query.unit: by_replicate(BASE, 0.0).mean(axis=1), "unknown": by_replicate(UNKNOWN, 0.0).mean(axis=1)}
    if len(replicates) == 1:
        whole = [query.unit, "unknown", *["estimate"] * (question.measure == "count")]
        columns |= {name: columns[name].astype(np.int64) for name in whole}
    keys = stacked[query.keys].iloc[examples].reset_index(drop=True)
    return keys.rename(columns=source_names(query.keys, columns)).assign(**columns)
