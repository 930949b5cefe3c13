"""The job of assign, whichever way persons choose."""

from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa

from fastpop.arrays import Array, Codes, Floats
from fastpop.errors import Findings
from fastpop.methods.assign.destinations import Destinations
from fastpop.methods.assign.flows import KnownFlows
from fastpop.methods.assign.outcome import Chooser
from fastpop.methods.assign.seekers import Seekers
from fastpop.methods.assign.space import Space
from fastpop.methods.assign.summary import Summary
from fastpop.methods.extending import Choices, Extending, NewColumns, take_or_null
from fastpop.methods.fit import FitBlock
from fastpop.methods.job import Mapper
from fastpop.tables.geography.zones import Level


@dataclass
class Assigning(Extending):
    seekers: Seekers
    destinations: Destinations
    space: Space | None
    mapped: Space | None
    chooser: Chooser

    @property
    def column(self) -> str:
        return next(iter(self.destinations.described))

    def levels(self, columns: Sequence[str]) -> list[Level]:
        zones = self.seekers.zones
        return [zones] if zones.column is not None or columns else []

    def inspect(self, findings: Findings) -> None:
        self.chooser.inspect(findings)

    def choose(self, seed: int, in_parallel: Mapper) -> Choices:
        chosen = self.chooser.choose(seed, in_parallel)
        distances = None if self.space is None else self.space.metric.to(self.space.homes, chosen)
        summary = Summary(
            self.seekers, self.destinations, self.space, self.mapped, self.chooser, chosen, distances
        ).part()
        by_row = (chosen,) if distances is None else (chosen, distances)
        if isinstance(self.chooser, KnownFlows):
            return Choices(by_row, summary, self.chooser.made(chosen))
        return Choices(by_row, summary)

    def further_fit(self, targets: slice, results: Array) -> list[FitBlock]:
        assert isinstance(self.chooser, KnownFlows)
        return [self.chooser.fit_of(targets, results)]

    def added(self, *by_row: Array) -> NewColumns:
        chosen: Codes = by_row[0]
        distances: list[Floats] = list(by_row[1:])
        name = self.destinations.name
        columns = take_or_null({name: self.destinations.ids}, chosen)
        columns |= {f"{name}_distance": pa.array(values, from_pandas=True) for values in distances}
        return columns | take_or_null(self.destinations.carried, chosen)
