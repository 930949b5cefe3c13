"""How heavily the sample's rows are reused."""

import numpy as np

from fastpop.arrays import Array, Ints
from fastpop.methods.job import Part, Pictures
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.results.carry import Carry

FOLLOWED_ROWS = 3000  # of a subsample that serves several assignments, at most this many are followed through them
LOWS = [0, 1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 10_000]


class Reuse:
    def __init__(self, model: Model, piece_subsamples: Ints, assignment_starts: Ints) -> None:
        joints = assignment_starts[1:-1]
        self.spanning = set(piece_subsamples[joints][piece_subsamples[joints] == piece_subsamples[joints - 1]].tolist())
        largest = max((len(model.subsamples[subsample].rows) for subsample in self.spanning), default=1)
        self.step = -(-largest // FOLLOWED_ROWS)

    def note(self, subsamples: list[int], copies: list[Array], part: Part) -> None:
        """Take an assignment's copies of each row of each of its subsamples."""
        followed = {subsample: copy[:: self.step] for subsample, copy in zip(subsamples, copies, strict=True)}
        part.carry["copies"] = [
            [subsample, rows.tolist()] for subsample, rows in followed.items() if subsample in self.spanning
        ]
        part.pictures |= self._picture([rows for subsample, rows in followed.items() if subsample not in self.spanning])

    def finish(self, carries: list[Carry], part: Part) -> None:
        totals: dict[int, Array] = {}
        for subsample, copies in (pair for carry in carries for pair in carry["copies"]):
            totals[subsample] = totals.get(subsample, 0) + np.array(copies)
        part.pictures |= self._picture(list(totals.values()))

    def _picture(self, copies: list[Array]) -> Pictures:
        if not copies:
            return {}
        ends = zip(LOWS, LOWS[1:], strict=False)
        labels = [str(low) if low == end - 1 else f"{low}-{end - 1}" for low, end in ends] + [f"{LOWS[-1]}+"]
        counts = np.bincount(np.searchsorted(LOWS, np.concatenate(copies), "right") - 1, minlength=len(LOWS))
        title = "Sample rows by how often they were copied" + (f" (one row in {self.step:,})" if self.step > 1 else "")
        return {title: {"rows": dict(zip(labels, counts.tolist(), strict=True))}}
