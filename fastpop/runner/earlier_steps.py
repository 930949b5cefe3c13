"""What the earlier steps of a chain hand on beside their rows, so that one verdict covers them all."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec
import numpy as np
import pandas as pd
import pyarrow.compute as pc

from fastpop.methods.fit import STEP, TEXT, fit_of_step
from fastpop.methods.job import Part
from fastpop.methods.ranges import CONTROL_COUNTS, Apartness
from fastpop.output.population import Population
from fastpop.population.pieces import Piece
from fastpop.report.tally import ControlTally, Tally


class StepFit(NamedTuple):
    controls: dict[str, ControlTally]
    pieces: list[Piece]  # of the fit table


@dataclass
class EarlierSteps:
    last: str  # the name of the step that takes them
    fits: dict[str, StepFit] = field(default_factory=dict)  # by name, the first step first
    floor: float | None = None
    apartness: list[Apartness] = field(default_factory=list)
    control_counts: pd.DataFrame | None = None

    def add(self, population: Population, labels: Sequence[str], *, keeps_rows: bool) -> None:
        """``labels`` are its years, or its only run. A range holds on through a step that ``keeps_rows``."""
        for name, fit in _steps_of(population, labels):
            if name not in self.fits or self.fits[name].controls != fit.controls:  # or two paths lead to one step
                self.fits[self._free(name)] = fit
        for label in labels:
            tally = population._record.runs[label]
            if tally.floor is not None:  # two inputs may share a step, so their floors do not add up
                self.floor = max(self.floor or 0, tally.floor)
            if keeps_rows and tally.apartness and CONTROL_COUNTS in population._runs[label]:
                self.apartness = tally.apartness
                self.control_counts = population._runs[label][CONTROL_COUNTS]

    def _free(self, name: str) -> str:
        names = (name if copy == 1 else f"{name} ({copy})" for copy in range(1, len(self.fits) + 2))
        return next(each for each in names if each not in self.fits)

    @property
    def own_name(self) -> str:
        return self._free(self.last)

    def parts(self) -> Iterator[Part]:
        """Yield what spans the steps, and then their rows of the fit table."""
        part = Part(floor=self.floor, apartness=self.apartness)
        if self.control_counts is not None:
            part.tables[CONTROL_COUNTS] = self.control_counts
        yield part
        for name, fit in self.fits.items():
            for piece in fit.pieces:
                is_ready = _steps_in(piece) == [name] and piece[STEP].type == TEXT
                yield Part(earlier_fit=piece if is_ready else Piece(fit_of_step(piece.table(), name)))

    def tally(self) -> Tally:
        controls = {
            f"{name}: {control}": msgspec.structs.replace(tally, step=name)
            for name, fit in self.fits.items()
            for control, tally in fit.controls.items()
        }
        return Tally(controls=controls)


def _steps_of(population: Population, labels: Sequence[str]) -> Iterator[tuple[str, StepFit]]:
    """Of several years, the first has the steps before it, and the last is what is handed on."""
    record = population._record
    first, last = (record.runs[label].controls for label in (labels[0], labels[-1]))
    rows = {label: _by_step(population._runs[label].pieces("fit").values()) for label in {labels[0], labels[-1]}}
    before = list(dict.fromkeys(tally.step for tally in first.values() if tally.step))
    for name in before:
        controls = {
            control.removeprefix(f"{name}: "): msgspec.structs.replace(tally, step="")
            for control, tally in first.items()
            if tally.step == name
        }
        yield name, StepFit(controls, rows[labels[0]].get(name, []))
    controls = {control: tally for control, tally in last.items() if not tally.step}
    own = [piece for name, pieces in rows[labels[-1]].items() if name not in before for piece in pieces]
    yield record.step or record.method, StepFit(controls, own)


def _steps_in(piece: Piece) -> list[str]:
    return list(pc.unique(piece[STEP]).to_pylist()) if STEP in piece.column_names else [""]


def _by_step(pieces: Iterable[Piece]) -> dict[str, list[Piece]]:
    found: dict[str, list[Piece]] = {}
    for piece in filter(len, pieces):
        names = _steps_in(piece)
        for name in names:
            its_rows = piece if len(names) == 1 else piece.only(np.asarray(pc.equal(piece[STEP], name)))
            found.setdefault(name, []).append(its_rows)
    return found
