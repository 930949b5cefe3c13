"""A section that a method adds to the report, of the whole run."""

from collections.abc import Mapping

import msgspec
import numpy as np

from fastpop.arrays import Floats

Rows = list[list[str]]  # the first has the headers


class FlowMap(msgspec.Struct):
    """In whole steps from the north-west corner."""

    width: int
    height: int
    places: list[tuple[int, int]]
    lines: list[tuple[int, int, int, int, int]]  # from, to, and persons; the largest first


class Section(msgspec.Struct):
    title: str
    note: str = ""
    pictures: dict[str, dict[str, dict[str, float]]] = {}  # by title, series and label
    flows: FlowMap | None = None
    table: Rows = []
    folded: dict[str, Rows] = {}  # further tables, which open on a click


def count_in_bands(values: Floats, starts: Mapping[str, float]) -> dict[str, float]:
    """Return a series of a picture. ``starts`` has each band's label and lower end, in ascending order."""
    counts = np.bincount(np.searchsorted(list(starts.values()), values, "right") - 1, minlength=len(starts))
    return dict(zip(starts, map(float, counts), strict=True))
