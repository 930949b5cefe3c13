"""A household's count, sum, least or greatest over its members."""

import numpy as np

from fastpop.arrays import Codes
from fastpop.tables.expressions.values import Numbers, Value, as_numbers, as_truth

AGGREGATES = ("count", "sum", "min", "max")


def aggregate(name: str, members: Value, household_of: Codes, households: int, what: str) -> Numbers:
    """Missing values are passed over. The least or greatest of none is missing."""
    numbers = as_numbers(as_truth(members, what) if name == "count" else members, what)
    known = ~np.broadcast_to(numbers.missing, len(household_of)) if np.any(numbers.missing) else slice(None)
    values = np.broadcast_to(numbers.values, len(household_of))[known].astype(np.int64 if numbers.whole else float)
    homes = household_of[known]
    results = np.zeros(households, values.dtype)
    if name in ("count", "sum"):
        np.add.at(results, homes, values)
        return Numbers(results)
    results[homes] = values
    (np.minimum if name == "min" else np.maximum).at(results, homes, values)
    return Numbers(results, np.bincount(homes, minlength=households) == 0)
