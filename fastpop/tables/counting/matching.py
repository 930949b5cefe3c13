"""Keys by which the rows of one table find alike rows in another, with ever fewer of some pairs of columns."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fastpop.arrays import Codes
from fastpop.errors import Findings, InputError, nearest, refuse_each
from fastpop.tables.labels.bands import has_ranges, match_labels
from fastpop.tables.labels.encoding import recode
from fastpop.tables.table import Table, row_name

MOST_KEYS = 1024  # beyond it, keys are renumbered without gaps


def read_pairs(
    pairs: Sequence[Sequence[str]], key: str, first: str, second: str, *, may_be_alike: bool = False
) -> list[tuple[str, str]]:
    """If they ``may_be_alike``, one name stands for both columns of a pair."""
    if may_be_alike:
        pairs = [pair if isinstance(pair, list | tuple) else (str(pair), str(pair)) for pair in pairs]
    for pair in pairs:
        if isinstance(pair, str) or len(pair) != 2:
            raise InputError(f"{key} must list pairs of a {first} column and a {second} column, not {pair!r}.")
    return [(pair[0], pair[1]) for pair in pairs]


def match_keys(
    seekers: Table, offers: Table, pairs: Sequence[tuple[str, str]], sought: str, findings: Findings
) -> tuple[Codes, Codes]:
    """Return the keys (pairs dropped, rows) of both tables. The last pair is dropped first, and -1 matches nothing.

    Each pair has the seekers' column first. ``sought`` names the offers in messages.
    """
    keys = np.zeros((len(pairs) + 1, len(seekers) + len(offers)), np.int32)
    for dropped, pair in zip(range(len(pairs) - 1, -1, -1), pairs, strict=True):
        codes, count = _common_codes(seekers, offers, pair, sought, findings)
        if dropped == len(pairs) - 1:
            keys[dropped] = codes
            continue
        coarser = keys[dropped + 1]
        key = np.where((codes < 0) | (coarser < 0), -1, coarser * np.int64(count) + codes)
        keys[dropped] = key if key.max(initial=0) < MOST_KEYS else np.where(key < 0, -1, pd.factorize(key)[0])
    return keys[:, : len(seekers)], keys[:, len(seekers) :]


def _common_codes(
    seekers: Table, offers: Table, pair: tuple[str, str], sought: str, findings: Findings
) -> tuple[Codes, int]:
    """Return the codes of the seekers and then of the offers, and how many there are. Either side may hold bands."""
    wanted, labels = seekers.labels(pair[0], allow_missing=True)
    offered, values = offers.labels(pair[1], allow_missing=True)
    where = f"{seekers.name}, column {pair[0]!r}"
    if len(labels) and not np.isnan(labels.numbers).any() and has_ranges(values):
        found = match_labels(values, labels, f"{offers.name}, column {pair[1]!r}")
        unknown = found < 0
        seekers.guard_bands(pair[0], values, recode(wanted, found))
        codes = np.concatenate([recode(wanted, found), offered]), len(values)
    else:
        found = match_labels(labels, values, where)
        offers.guard_bands(pair[1], labels, recode(offered, found))
        unknown = ~np.isin(np.arange(len(labels)), found)
        if has_ranges(values) and unknown.all() and not np.isnan(labels.numbers).all():
            advice = "Give those a number with relabel, or list them under missing."
            refuse_each(f"{where}, has text among its numbers", advice, np.isnan(labels.numbers), labels.__getitem__)
        codes = np.concatenate([wanted, recode(offered, found)]), len(labels)

    def describe(code: int) -> str:
        return f"{labels[code]!r} ({nearest(labels[code], values.text.to_pylist()).rstrip('.')})"

    problem = f"{where}, asks for {sought} that {offers.name} lacks"
    if len(labels) > 1 and len(values) and unknown.all():
        refuse_each(problem, "Spell them alike.", unknown, describe)
    findings.warn_each(problem, "Spell them alike.", unknown, describe)
    findings.warn_each(f"{where}, has missing values, which match no {sought}", "", wanted < 0, row_name)
    return codes
