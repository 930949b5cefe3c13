"""The groups of persons that each have a mean distance."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Floats
from fastpop.errors import Findings, InputError, refuse_each
from fastpop.methods.assign.seekers import Seekers
from fastpop.tables.geography.zones import REGION
from fastpop.tables.labels.bands import match_labels
from fastpop.tables.labels.encoding import Labels, recode


class Groups(NamedTuple):
    column: str
    labels: Labels
    of_seekers: Codes
    means: Floats

    @classmethod
    def read(cls, means: float | Mapping[str, float], by: str | None, seekers: Seekers, findings: Findings) -> "Groups":
        """The keys of ``means`` may be bands. One number holds for each value of ``by``."""
        for mean in means.values() if isinstance(means, Mapping) else [means]:
            if not 0 < mean < math.inf:
                raise InputError(f"mean_distance must be a number above 0, not {mean!r}.")
        if by is None:
            return cls(REGION, Labels.of(["all"]), np.zeros(seekers.count, np.int32), np.array([means], np.float64))
        view = seekers.view([by])
        codes, values = view.labels(by, sort=True)
        if not isinstance(means, Mapping):
            return cls(str(by), values, codes, np.full(len(values), float(means)))
        labels = Labels.of(list(map(str, means)))
        found = match_labels(labels, values, "mean_distance")
        view.guard_bands(by, labels, recode(codes, found))
        refuse_each(
            f"mean_distance has no number for a {by} of {view.name}",
            "Add it, or leave those persons out with who.",
            np.bincount(codes) * (found < 0),
            values.__getitem__,
        )
        used, position = np.unique(found, return_inverse=True)
        is_unused = ~np.isin(np.arange(len(labels)), used)
        findings.warn_each(f"mean_distance names a {by} that nobody has", "", is_unused, labels.__getitem__)
        return cls(str(by), labels.take(used), recode(codes, position), np.array([*means.values()], np.float64)[used])

    def describe(self, group: int) -> str:
        return "everyone" if self.column == REGION else f"{self.column} {self.labels[group]}"
