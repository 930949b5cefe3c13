"""Results that offer more than a Population does."""

import pandas as pd

from fastpop.batch.population import Population


class Weights(Population, method="fit_weights"):
    """The result of :func:`fit_weights`."""

    @property
    def weights(self) -> pd.DataFrame:
        """A row for each finest zone that has anybody, and each sample row that it draws on."""
        return self.tables["weights"]

    def matrix(self) -> pd.DataFrame:
        """Return the weights with a row for each ``sample_row`` and a column for each finest zone, if any."""
        weights = self.weights
        if weights.columns[0] == "sample_row":
            return weights.set_index("sample_row")[["weight"]]
        finest = weights.columns[weights.columns.get_loc("sample_row") - 1]
        return weights.pivot(index="sample_row", columns=finest, values="weight").fillna(0.0)


class Transition(Population, method="transition"):
    """The result of :func:`transition`. Over several years, ``added`` and ``removed`` have a ``year`` column."""

    @property
    def difference(self) -> int:
        """The number of households after, less the number before."""
        counts = [self._record.runs[label].counts for label in self._last_replicate()]
        return sum(count["added"] - count["removed"] for count in counts)

    @property
    def added(self) -> pd.DataFrame:
        """The identifier and ``bin`` of each new household, and the ``template_id`` that it was modelled on."""
        return self._stacked("added", self._last_replicate())

    @property
    def removed(self) -> pd.DataFrame:
        """The identifier and ``bin`` of each household that left."""
        return self._stacked("removed", self._last_replicate())

    def _last_replicate(self) -> list[str]:
        last = list(self._runs)[-1].partition("year=")[0]
        return [label for label in self._runs if label.partition("year=")[0] == last]
