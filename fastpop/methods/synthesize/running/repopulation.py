"""Remakes, or adds to, some zones of an earlier population. Its other rows come first, as they were."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from copy import copy
from functools import partial
from typing import Literal, Self, TypeVar, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.arrays import Codes
from fastpop.errors import Findings, InputError
from fastpop.methods.job import Assignment, Ids, Job, Mapper, Part, Solved
from fastpop.methods.synthesize.inputs.control import QUARTERS
from fastpop.methods.synthesize.results.causes import Carry
from fastpop.methods.synthesize.running.areas import AreaExcerpt, AreaRows
from fastpop.methods.synthesize.running.synthesis import Picked, Synthesis
from fastpop.population.pieces import Piece
from fastpop.population.roster import Roster
from fastpop.tables.geography.zones import Level, find_zones
from fastpop.tables.labels.encoding import Labels, recode
from fastpop.tables.output import Copies, highest_id

Result = TypeVar("Result")
Repopulate = Literal["replace", "append"]
IDENTIFIERS = {"households": "household_id", "persons": "person_id"}


class Repopulation(Job):
    def __init__(self, fresh: Synthesis, earlier: Roster, mode: Repopulate, findings: Findings) -> None:
        self.fresh = fresh
        self.parts = [{unit: table.pieces[part] for unit, table in earlier.items()} for part in range(earlier.parts)]
        self.areas = len(self.parts) + fresh.areas
        self.replaced = fresh.geography.zones[-1] if mode == "replace" else None
        made = _schemas(fresh)
        if set(made) != set(self.parts[0]):
            raise InputError(
                f"{earlier.name} has {' and '.join(self.parts[0])}, but the sample has {' and '.join(made)}."
            )
        self.schemas = {
            unit: _common(self.parts[0][unit].table().schema, made[unit], earlier.name, findings) for unit in made
        }
        highest = {unit: max(_highest(part[unit], unit) for part in self.parts) for unit in made}
        self.highest = Ids(**highest)
        self._warn_of_new_zones(next(iter(made)), earlier.name, findings)

    def _warn_of_new_zones(self, unit: str, name: str, findings: Findings) -> None:
        zones = self.fresh.geography.zones[-1]
        if zones.column is None:
            return
        is_new = np.ones(len(zones) + 1, bool)
        for part in self.parts:
            is_new[self._zones_of(part[unit].select([zones.column]))] = False
        problem = f"{name} has nobody in some zones that the controls list"
        findings.warn_each(problem, "Check that they are spelt alike.", is_new[:-1], zones.describe)

    def _zones_of(self, table: pa.Table) -> Codes:
        """Return each earlier row's zone among those that the controls list, or -1."""
        zones = self.fresh.geography.zones[-1]
        if zones.column is None:
            return np.zeros(len(table), np.int32)
        codes, labels = Labels.encode(table[zones.column].to_pandas())
        return recode(codes, find_zones(zones, labels))

    def stages(self, seed: int) -> Iterator[tuple[str, Job]]:
        for label, fresh in self.fresh.stages(seed):
            yield label, self._with_fresh(cast(Synthesis, fresh))

    def bootstrapped(self, seed: int) -> Self:
        return self._with_fresh(self.fresh.bootstrapped(seed))

    def levels(self, columns: Sequence[str]) -> list[Level]:
        return self.fresh.levels(columns)

    def assign(self, seed: int, in_parallel: Mapper) -> list[Assignment]:
        kept = len(self.parts)

        def shifted(fresh: Sequence[Assignment]) -> list[Assignment]:
            return [Assignment(range(each.areas.start + kept, each.areas.stop + kept), each) for each in fresh]

        fresh = self.fresh.assign(seed, lambda function, each: in_parallel(partial(_on_fresh, function), shifted(each)))
        return [*(Assignment(range(area, area + 1)) for area in range(kept)), *shifted(fresh)]

    def common_part(self) -> Self:
        return self._with_fresh(self.fresh.common_part())

    def excerpt(self, area: int) -> AreaExcerpt | None:
        return None if area < len(self.parts) else self.fresh.excerpt(area - len(self.parts))

    def with_excerpt(self, excerpt: AreaExcerpt | None) -> Self:
        return self._with_fresh(self.fresh.with_excerpt(excerpt))

    def _with_fresh(self, fresh: Synthesis) -> Self:
        job = copy(self)
        job.fresh = fresh
        return job

    def solve_assignment(self, assignment: Assignment, seed: int) -> list[Solved]:
        return (
            [Solved(Ids(), None)] if assignment.brief is None else self.fresh.solve_assignment(assignment.brief, seed)
        )

    def decode(self, area: int, arrays: AreaRows[Picked], first: Ids) -> Part:
        if area < len(self.parts):
            return self._kept(self.parts[area])
        first = Ids(first.households + self.highest.households, first.persons + self.highest.persons)
        part = self.fresh.decode(area - len(self.parts), arrays, first)
        for unit, schema in self.schemas.items():
            part.tables[unit] = _conformed(cast(Copies, part.tables[unit]).table(), schema)
        return part

    def _kept(self, earlier: Mapping[str, Piece]) -> Part:
        part = Part()
        for unit, source in earlier.items():
            table = source.table()
            stays = np.True_ if self.replaced is None else self._zones_of(table) < 0
            kept = _conformed(table if stays.all() else table.filter(stays), self.schemas[unit])
            part.tables[unit] = source if stays.all() and table.schema.equals(self.schemas[unit]) else kept
            if unit == "households" and QUARTERS in table.column_names and table[QUARTERS].type == pa.bool_():
                part.group_quarters = pc.sum(kept[QUARTERS], min_count=0).as_py()
        return part

    def finish(self, carries: list[Carry]) -> Part:
        return self.fresh.finish(carries[len(self.parts) :])


def _on_fresh(function: Callable[[Synthesis, Assignment], Result], job: Repopulation, shifted: Assignment) -> Result:
    return function(job.fresh, shifted.brief)


def _highest(table: Piece, unit: str) -> int:
    name = IDENTIFIERS[unit]
    return highest_id(table[name].to_pandas())


def _schemas(fresh: Synthesis) -> dict[str, pa.Schema]:
    geography = fresh.geography
    zones = {level.column: level.values for level in geography.zones if level.column}
    schemas = {}
    for unit, columns in fresh.columns.take(np.empty(0, np.int32)).of.items():
        names = [IDENTIFIERS[unit], *(["household_id"] if fresh.columns.has_members else []), *fresh.counts]
        fields = {name: pa.field(name, pa.int64(), nullable=False) for name in names}
        fields |= {name: pa.field(name, values.type, nullable=False) for name, values in zones.items()}
        fields |= {
            name: pa.field(name, values.type, nullable=name in fresh.columns.gappy(unit))
            for name, values in columns.items()
        }
        schemas[unit] = pa.schema(fields.values())
    return schemas


def _common(earlier: pa.Schema, made: pa.Schema, name: str, findings: Findings) -> pa.Schema:
    """Return the earlier columns, in types that also hold the new rows."""
    needed = [identifier for identifier in IDENTIFIERS.values() if identifier in made.names]
    if odd := [name for name in earlier.names if name not in made.names] + [
        column for column in needed if column not in earlier.names
    ]:
        raise InputError(
            f"Only one of {name} and the new rows has the column {odd[0]!r}. Use the same sample and levels."
        )
    fields = []
    for old in earlier:
        new = made.field(old.name)
        fields.append(pa.field(old.name, _wider(old.type, new.type), nullable=old.nullable or new.nullable))
    if extra := [name for name in made.names if name not in earlier.names]:
        findings.warn(f"{name} has no {', '.join(extra)}, so the new rows go without")
    return pa.schema(fields)


def _wider(old: pa.DataType, new: pa.DataType) -> pa.DataType:
    kinds = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in (old, new)]
    if kinds[0] == kinds[1] or pa.types.is_null(kinds[1]):
        return pa.dictionary(pa.int32(), kinds[0], old.ordered) if pa.types.is_dictionary(old) else old
    with suppress(pa.ArrowException):
        schemas = [pa.schema([("", kind)]) for kind in kinds]
        common = pa.unify_schemas(schemas, promote_options="permissive").field(0).type
        if not pa.types.is_large_string(common):
            return common
    return pa.dictionary(pa.int32(), pa.string())


def _conformed(table: pa.Table, schema: pa.Schema) -> pa.Table:
    columns = []
    for wanted in schema:
        column = table[wanted.name]
        if column.type != wanted.type and pa.types.is_dictionary(wanted.type):
            column = pc.dictionary_encode(column.cast(wanted.type.value_type))
        columns.append(column.cast(wanted.type))
    return pa.Table.from_arrays(columns, schema=schema)
