"""Exponentials, logarithms and powers whose last bit does not depend on the processor.

With AVX-512, numpy has routines of its own, which round one value in twenty the other way. A search or a rounding can
turn that into another population. Arrow calls the C library, as the kernels do.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike

from fastpop.arrays import Floats, plain


def exp(values: ArrayLike) -> Floats:
    return _each("exp", values)


def log(values: ArrayLike) -> Floats:
    """That of 0 is -inf, without a warning."""
    return _each("ln", values)


def power(bases: ArrayLike, exponents: ArrayLike) -> Floats:
    return _each("power", bases, exponents)


def _each(function: str, *arguments: ArrayLike) -> Floats:
    given = np.broadcast_arrays(*(np.asarray(argument, np.float64) for argument in arguments))
    results = pc.call_function(function, [pa.array(values.ravel()) for values in given])
    return plain(results.to_numpy().reshape(given[0].shape), np.float64)
