"""Rows that count alike, as one class."""

import numpy as np

from fastpop.arrays import Array, Ints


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
