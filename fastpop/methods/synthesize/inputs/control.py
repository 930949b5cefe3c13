"""A control as the user states it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Literal

from fastpop.errors import InputError, require_choice
from fastpop.tables.expressions.parsing import names_in, total_kind
from fastpop.tables.inputs import TableSource

QUARTERS = "group_quarters"  # the unit, and the column of the output


@dataclass(frozen=True, kw_only=True, eq=False)
class Control:
    """Counts that the population must add up to, zone by zone. Give one of ``total``, ``columns`` and ``by``.

    Parameters
    ----------
    table : DataFrame or file name
        Has a column named as ``level``. An empty cell means "not controlled here".
    level : str
        One of the run's ``levels``. Without it, the table is for the whole region.
    total : str
        The column that counts all households (or persons) of the zone.
    columns : mapping
        For a wide table: each count column, with the condition on the sample that it counts, or
        ``"sum(income)"`` or ``"mean(age)"`` for the total or the mean of a number.
    by : list or mapping
        For a long table: its label columns, or a mapping from those to the sample's columns. Labels may be bands.
    count : str
        The count column of a long table.
    unit : {"households", "persons", "group_quarters"}
        What is counted. The default is households if there is a household sample.
    importance : float
        The cost of missing by one, relative to the other controls.
    rescale : bool
        Use the table as shares of the zone's total, or of its ``universe``. It then holds in each zone if it has none.
    name : str
        What the fit table calls this control.
    moe : str or mapping
        The targets' 90% margins of error: the margin's column for each of ``columns``, or one column for a
        ``total`` or a long table. Misses are then weighed by their standard errors.
    universe : str
        A condition, for a table that counts only some of the unit, such as ``"age >= 16"``.
    validate : bool
        Only hold the table against the result. The population is the same as without it.
    labels : mapping
        What the verdict and the report call those of ``columns`` whose names are codes.
    """

    table: TableSource = field(repr=False)
    level: str | None = None
    total: str | None = None
    columns: Mapping[str, str] | None = None
    by: str | Sequence[str] | Mapping[str, str] | None = None
    count: str = "count"
    unit: Literal["households", "persons", "group_quarters"] | None = None
    importance: float = 1.0
    rescale: bool = False
    name: str | None = None
    moe: str | Mapping[str, str] | None = None
    universe: str | None = None
    validate: bool = False
    labels: Mapping[str, str] | None = None


def by_columns(control: Control) -> dict[str, str]:
    """Return the label columns of a long table, each with its column in the sample."""
    by = [control.by] if isinstance(control.by, str | int) else control.by or []
    return dict(by) if isinstance(by, Mapping) else {name: name for name in by}


def columns_counted(control: Control) -> list[str]:
    """Return the sample's columns that a control reads."""
    conditions = [*(control.columns or {}).values(), *filter(None, [control.universe])]
    return [*by_columns(control).values(), *(name for condition in conditions for name in names_in(condition))]


def count_columns(control: Control) -> list[str]:
    return [control.count] if control.by else list(control.columns or [str(control.total)])


def total_kinds(control: Control) -> list[str | None]:
    """Return, for each of ``columns``, whether it is a "sum" or a "mean"; None where it counts rows."""
    return [total_kind(expression) for expression in (control.columns or {}).values()]


def is_relative(control: Control) -> bool:
    """Tell whether a control has only shares or means, and so says nothing of how many there are."""
    return control.rescale or set(total_kinds(control)) == {"mean"}


def validate(control: Control, where: str, levels: Sequence[str], units: Sequence[str]) -> None:
    if sum(bool(form) for form in (control.total, control.columns, control.by)) != 1:
        raise InputError(f"{where} needs exactly one of total, columns and by.")
    if control.level is not None:
        require_choice(f"{where}: level", control.level, levels)
    if control.unit == QUARTERS and QUARTERS not in units:
        raise InputError(
            f"{where} counts group quarters, but nothing says which they are. Give group_quarters a condition."
        )
    if control.unit is not None and control.unit not in units:
        raise InputError(f"{where} counts {control.unit!r}, but the sample has only {' and '.join(units)}.")
    if not (isinstance(control.importance, Real) and 0 < control.importance < math.inf):
        raise InputError(f"{where}: importance must be a positive number, not {control.importance!r}.")
    if control.rescale and control.total:
        raise InputError(f"{where}: a total cannot be rescaled. Remove rescale.")
    if control.rescale and (kind := next(filter(None, total_kinds(control)), None)):
        raise InputError(f"{where} has a {kind}, which cannot be a share. Remove rescale.")
    for column in control.labels or ():
        if not control.columns:
            raise InputError(f"{where} has labels, which only a control with columns uses. Remove it.")
        require_choice(f"{where}: a key of labels", column, control.columns)
    if control.moe is not None:
        _validate_margins(control, where)


def _validate_margins(control: Control, where: str) -> None:
    columns = list(control.columns or [])
    if isinstance(control.moe, Mapping) and columns:
        for column in control.moe:
            require_choice(f"{where}: a key of moe", column, columns)
    elif len(columns) > 1:
        example = f'{{"{columns[0]}": "{columns[0]}_moe"}}'
        raise InputError(f"{where}: moe must map each column to the column of its margins, such as {example}.")
    elif not isinstance(control.moe, str):
        raise InputError(f"{where}: moe must name the one column of margins, not {control.moe!r}.")


def control_names(controls: Sequence[Control]) -> list[str]:
    names: list[str] = []
    for number, control in enumerate(controls, 1):
        columns = list(map(str, control.columns or ()))
        wide = "..".join(dict.fromkeys(columns[:1] + columns[-1:]))
        name = str(control.name or control.total or wide or " x ".join(map(str, by_columns(control))))
        names.append(f"{name} ({number})" if name in names else name)
    return names
