"""Guards the amounts of a finished population, which is read a few rows at a time."""

from collections.abc import Iterable, Mapping

import numpy as np

from fastpop.arrays import Floats
from fastpop.errors import Finding, InputError
from fastpop.population.roster import Roster
from fastpop.tables.labels.codes import codes_among
from fastpop.tables.readings import as_toml
from fastpop.tables.table import fold


def unsettled(source: Roster, names: Iterable[str]) -> list[str]:
    """Leave out the columns of which the run's project has stated what stands for no value."""
    stated = [reading.true_values for reading in source.readings if reading.use.startswith(("households", "persons"))]
    if stated and all(columns is None for columns in stated):
        return []
    return [name for name in sorted(names) if not any(fold(name) in (columns or ()) for columns in stated)]


def stop_at_codes(values: Mapping[str, Iterable[Floats]], no_value: str, true_value: str) -> None:
    """``values`` has each column's extremes, chunk by chunk.

    The answers may name its ``{name}``, ``{codes}`` and ``{flags}``.
    """
    doubts = []
    for name, chunks in values.items():
        if codes := [f"{code:.0f}" for code in codes_among(np.concatenate([np.empty(0), *chunks]))]:
            what = f"column {name!r} has {', '.join(codes)}, which is far from its other values"
            flags = " ".join(f"--missing={code}" for code in codes)
            advice = f"If it stands for no value, {no_value}. If it is a true value, {true_value}."
            doubts.append(
                Finding("error", what, advice.format(name=name, codes=as_toml(codes), flags=flags), kind="doubt")
            )
    if doubts:
        raise InputError("\n".join(f"In doubt: {doubt}" for doubt in doubts), doubts)
