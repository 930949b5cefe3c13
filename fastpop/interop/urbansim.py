"""The transition model in the two forms in which UrbanSim programs call it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import pandas as pd

from fastpop.errors import InputError
from fastpop.methods.transition.stepping import Years
from fastpop.output.population import Transition
from fastpop.project.preparing import prepare, warn_of
from fastpop.project.projects import Call
from fastpop.tables.inputs import TableSource


class _Caller:
    """Remembers the highest identifier, so that one whose household has left is not given out again."""

    def __init__(self, options: Mapping[str, object]) -> None:
        self._options = dict(options)
        self._highest = 0

    def _run(self, **arguments: object) -> Transition:
        execution = prepare(Call({"method": "transition"} | self._options | arguments))
        years = cast(Years, execution.plan.work)
        self._highest = max(self._highest, years.start.highest.households)
        years.start = replace(years.start, highest=years.start.highest._replace(households=self._highest))
        result = cast(Transition, execution.collect())
        warn_of(result, depth=2)
        self._highest += len(result.added)
        return result


def _by_year(totals: Any) -> Any:
    unnamed = isinstance(totals, pd.DataFrame) and totals.index.names == [None]
    return totals.rename_axis("year") if unnamed and "year" not in map(str.lower, map(str, totals)) else totals


class HouseholdTransitionModel(_Caller):
    """The UrbanSim manual's own call. Other keywords are those of :func:`fastpop.transition`.

    Attributes
    ----------
    households : the table after the last run, indexed as it was given.
    result : all that the last run found.
    """

    def __init__(self, location_id_name: str = "grid_id", **options: object) -> None:
        super().__init__(options)
        self.location_id_name = location_id_name
        self.households: pd.DataFrame | None = None
        self.result: Transition | None = None

    def run(
        self,
        year: int,
        household_set: TableSource,
        control_totals: TableSource,
        characteristics: TableSource | None,
        resources: object = None,
    ) -> int:
        """Return the number of households after, less the number before. As in the manual, ``resources`` is unused."""
        self.result = self._run(
            households=household_set,
            control_totals=_by_year(control_totals),
            characteristics=characteristics,
            year=year,
            location=self.location_id_name,
        )
        self.households = self.result.households
        if isinstance(household_set, pd.DataFrame):
            named = [name for name in household_set.index.names if name is not None and name not in household_set]
            self.households = self.households.set_index(named) if named else self.households
        return self.result.difference


class Transitioner(_Caller):
    """Stands in for ``TabularTotalsTransition`` in ``urbansim.models.transition.TransitionModel``.

    The first three arguments are that class's; other keywords are those of :func:`fastpop.transition`. The index of
    the data holds the identifiers. Copies keep their place unless ``location`` names a column.
    """

    def __init__(
        self, targets: pd.DataFrame, totals_column: str, accounting_column: str | None = None, **options: object
    ) -> None:
        fixed = {"control_totals": _by_year(targets), "total": totals_column, "accounting": accounting_column}
        super().__init__({"location": ""} | options | fixed)

    def transition(self, data: pd.DataFrame, year: int) -> tuple[pd.DataFrame, pd.Index, pd.Index, pd.Index]:
        """Return the new table, and the identifiers that were added, copied and removed."""
        if not isinstance(data, pd.DataFrame) or data.index.nlevels > 1:
            raise InputError("data must be a DataFrame whose index holds the identifiers.")
        key: Any = data.index.name if data.index.name is not None and data.index.name not in data else "_identifier"
        result = self._run(households=data.rename_axis(key), household_id=key, year=year)
        changed = result.added[key], result.added["template_id"], result.removed[key]
        added, copied, removed = (pd.Index(ids).rename(data.index.name) for ids in changed)
        return result.households.set_index(key).rename_axis(index=cast(str, data.index.name)), added, copied, removed

    __call__ = transition
