"""Rows that count alike, as one class."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from fastpop.arrays import Array, Codes, Ints, in_runs, look_up

FEW_KEYS = 1024  # at which a hash table starts: one as large as the rows would miss the cache


def classify(incidence: Array) -> tuple[Ints, Array]:
    """Return each row's class, and the classes' incidence (classes, categories), from (categories, rows).

    Classes are sorted, so that systematic rounding keeps the sums of the leading categories.
    """
    if not len(incidence):
        return np.zeros(incidence.shape[1], np.int64), np.zeros((1, 0), np.int16)
    packed = np.ascontiguousarray(incidence.T, dtype=np.uint8 if incidence.max(initial=0) < 256 else ">u2")
    _, firsts, classes = np.unique(
        packed.view(f"V{packed.itemsize * len(incidence)}").ravel(), return_index=True, return_inverse=True
    )
    return classes, packed[firsts].astype(np.int16)


def number_alike(columns: Iterable[Array], rows: int) -> tuple[Codes, Ints]:
    """Number the distinct rows of some columns of small whole numbers from 0 up, in sorted order.

    Return each row's number, and a row that has each number.
    """
    keys: Array = np.zeros(rows, np.int32)
    span = 1
    for column in columns:
        values = int(column.max(initial=0)) + 1
        if span * values >= 2**63:
            keys, span = _close_gaps(keys, span)
        span *= values
        keys = keys if span < 2**31 else keys.astype(np.int64, copy=False)
        keys *= values
        keys += column
    keys, span = _close_gaps(keys, span)
    examples = np.empty(span, np.int64)
    for run in in_runs(rows):
        examples[keys[run]] = np.arange(run.start, run.stop)
    return keys, examples


def _close_gaps(keys: Array, span: int) -> tuple[Codes, int]:
    if span > 4 * len(keys):  # a table of all keys would cost more than hashing them
        if (keys[1:] >= keys[:-1]).all():
            ranks = np.cumsum(np.append(False, keys[1:] != keys[:-1])[: len(keys)], dtype=np.int32)
            return ranks, int(ranks.max(initial=-1)) + 1
        codes, distinct = pd.factorize(keys, sort=True, size_hint=FEW_KEYS)
        return codes.astype(np.int32), len(distinct)
    present = np.zeros(span, bool)
    for run in in_runs(len(keys)):
        present[keys[run]] = True
    return look_up(np.cumsum(present, dtype=np.int32) - 1, keys), int(present.sum())
