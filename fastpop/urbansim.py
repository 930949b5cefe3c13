"""The transition model in the two forms in which UrbanSim programs call it."""

from dataclasses import replace
from functools import wraps
from typing import Any, cast

import pandas as pd

from fastpop import api
from fastpop.batch.results import Transition
from fastpop.methods.transition import transition
from fastpop.methods.transition.stepping import Years


class _Caller:
    """Remembers the highest identifier, so that one whose household has left is not given out again."""

    def __init__(self, options: dict[str, Any]) -> None:
        self._options, self._highest = options, 0

    def _run(self, **arguments: Any) -> Transition:
        @wraps(transition)
        def prepare(**given: Any) -> Any:
            plan = transition(**given)
            job = cast(Years, plan.job)
            self._highest = max(self._highest, job.start.highest.households)
            job.start = replace(job.start, highest=job.start.highest._replace(households=self._highest))
            return plan

        result = cast(Transition, api.complete(prepare, self._options | arguments))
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

    def __init__(self, location_id_name: str = "grid_id", **options: Any) -> None:
        super().__init__(options)
        self.location_id_name = location_id_name
        self.households: pd.DataFrame | None = None
        self.result: Transition | None = None

    def run(
        self, year: int, household_set: Any, control_totals: Any, characteristics: Any, resources: Any = None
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
        self, targets: pd.DataFrame, totals_column: str, accounting_column: str | None = None, **options: Any
    ) -> None:
        fixed = {"control_totals": _by_year(targets), "total": totals_column, "accounting": accounting_column}
        super().__init__({"location": ""} | options | fixed)

    def transition(self, data: pd.DataFrame, year: int) -> tuple[pd.DataFrame, pd.Index, pd.Index, pd.Index]:
        """Return the new table, and the identifiers that were added, copied and removed."""
        key = data.index.name if data.index.name is not None and data.index.name not in data else "_identifier"
        result = self._run(households=data.rename_axis(key), household_id=key, year=year)
        changed = result.added[key], result.added["template_id"], result.removed[key]
        added, copied, removed = (pd.Index(ids).rename(data.index.name) for ids in changed)
        return result.households.set_index(key).rename_axis(data.index.name), added, copied, removed

    __call__ = transition
