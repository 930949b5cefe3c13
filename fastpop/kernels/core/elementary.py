"""Exponentials, logarithms and powers of arrays, for plain Python, whose last bit does not depend on the processor.

With AVX-512, numpy has routines of its own, which round one value in twenty the other way. A search or a rounding can
turn that into another population. A kernel calls the C library instead.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fastpop.arrays import Floats
from fastpop.kernels.core.jit import kernel


def exp(values: ArrayLike) -> Floats:
    return _on_copies(take_exponentials, values)


def log(values: ArrayLike) -> Floats:
    """That of 0 is -inf, without a warning."""
    with np.errstate(divide="ignore"):  # which numpy would give where the kernels run uncompiled
        return _on_copies(take_logarithms, values)


def power(bases: ArrayLike, exponents: ArrayLike) -> Floats:
    return _on_copies(take_powers, bases, exponents)


def _on_copies(change: Callable[..., None], *arguments: ArrayLike) -> Floats:
    """``change`` leaves its results in the first of its flat arguments."""
    copies = [np.array(values, np.float64, order="C") for values in np.broadcast_arrays(*arguments)]
    change(*(values.reshape(-1) for values in copies))
    return copies[0]


@kernel
def take_exponentials(values: Floats) -> None:
    for i in range(len(values)):
        values[i] = np.exp(values[i])


@kernel
def take_logarithms(values: Floats) -> None:
    for i in range(len(values)):
        values[i] = np.log(values[i])


@kernel
def take_powers(bases: Floats, exponents: Floats) -> None:
    for i in range(len(bases)):
        bases[i] **= exponents[i]
