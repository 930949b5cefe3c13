"""The age pyramid and household sizes of any method's rows, found by their columns' usual names."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.arrays import Array, first_of
from fastpop.methods.job import Part, Pictures
from fastpop.population.pieces import Piece
from fastpop.tables.columns import for_output, is_compound, joined, spelt_out

PYRAMID = "Age pyramid"
SIZES = "Household sizes"
AGE_NAMES = ["age", "agep", "p?age_?(band|group|class|years?)?\\d*"]
SEX_NAMES = ["sex", "gender", "p(sex|gender)"]
SIZE_NAMES = ["size", "persons", "np", "hh_?size"]
AGE_BANDS = [f"{low}-{low + 4}" for low in range(0, 90, 5)] + ["90+"]
MOST_LABELS = 30  # of a column of text; the rest count as unknown
UNKNOWN = "other or unknown"
OPEN_AGE = 90  # where the last of the bands starts
OPEN_SIZE = 8
HIGHEST = 200  # above any age or size, and keeps a vast float within the integers


def demography(part: Part) -> Pictures:
    (households, of_households), (persons, of_persons) = (
        part.distinct.get(name, (part.tables.get(name), None)) for name in ("households", "persons")
    )
    pictures = {}
    sizes = _column(households, SIZE_NAMES)
    if (age := _column(persons, AGE_NAMES)) is not None:
        pictures[PYRAMID] = _pyramid(age, _column(persons, SEX_NAMES), of_persons)
    if sizes is not None and _is_number(sizes):
        pictures[SIZES] = _sizes(_whole(sizes), of_households)
    elif households is not None and (ids := _column(persons, ["household_id"])) is not None:
        pictures[SIZES] = _sizes(pc.value_counts(ids.drop_null()).field("counts").to_numpy(), None)
    return pictures


def is_pictured(header: str) -> bool:
    """Tell whether a column of this name may serve for a picture."""
    return any(re.fullmatch(pattern, header, re.IGNORECASE) for pattern in [*AGE_NAMES, *SEX_NAMES, *SIZE_NAMES])


def _column(table: pa.Table | pd.DataFrame | Piece | None, patterns: list[str]) -> pa.Array | None:
    if table is None:
        return None
    names = table.columns if isinstance(table, pd.DataFrame) else table.column_names
    name = first_of([name for pattern in patterns for name in names if re.fullmatch(pattern, str(name), re.IGNORECASE)])
    if name is None:
        return None
    column = for_output(table[name]) if isinstance(table, pd.DataFrame) else joined(table[name])
    return spelt_out(column.to_pandas()) if is_compound(column.type) else column


def _is_number(column: pa.Array) -> bool:
    return bool(pa.types.is_integer(column.type) or pa.types.is_floating(column.type))


def _whole(column: pa.Array) -> Array:
    values = column.to_numpy(zero_copy_only=False)
    return np.asarray(np.nan_to_num(values, nan=-1).clip(-1, HIGHEST) if values.dtype.kind == "f" else values, np.int64)


def _coded(column: pa.Array) -> tuple[Array, list[str]]:
    """Return codes and labels, the last of which is for missing values."""
    coded = column if pa.types.is_dictionary(column.type) else pc.dictionary_encode(column)
    labels = [str(label) for label in coded.dictionary[:MOST_LABELS].to_pylist()]
    codes = coded.indices.cast(pa.int32()).fill_null(len(labels)).to_numpy()
    return np.minimum(codes, len(labels)), [*labels, UNKNOWN]


def _pyramid(age: pa.Array, sex: pa.Array | None, copies: Array | None) -> dict[str, dict[str, float]]:
    if _is_number(age):
        bands = np.append(np.arange(OPEN_AGE + 1) // 5, len(AGE_BANDS)).take(_whole(age).clip(-1, OPEN_AGE))
        labels = [*AGE_BANDS, UNKNOWN]
    else:
        bands, labels = _coded(age)
    sexes, names = (np.int32(0), ["all"]) if sex is None else _coded(sex)
    counts = np.bincount(bands + sexes * len(labels), copies, len(names) * len(labels)).reshape(len(names), -1)
    return {
        name: {label: count for label, count in zip(labels, row.tolist(), strict=True) if count}
        for name, row in zip(names, counts, strict=True)
        if row.any()
    }


def _sizes(sizes: Array, copies: Array | None) -> dict[str, dict[str, float]]:
    counts = np.bincount(sizes.clip(0, OPEN_SIZE), copies, OPEN_SIZE + 1)[1:].tolist()
    return {"households": dict(zip([*map(str, range(1, OPEN_SIZE)), f"{OPEN_SIZE}+"], counts, strict=True))}
