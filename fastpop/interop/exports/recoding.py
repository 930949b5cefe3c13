"""Works out ActivitySim's identifiers, and the columns that its rules give, for one chunk of a population."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import Ints, offsets
from fastpop.errors import Findings
from fastpop.interop.pums import whole_with_blanks, with_blanks
from fastpop.population.roster import Chunk, Roster
from fastpop.tables.expressions.evaluator import Evaluator
from fastpop.tables.expressions.values import Numbers, as_array, read_whole
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.output import new_ids, to_frame
from fastpop.tables.table import Table

KEYS = {"households": "household_id", "persons": "person_id"}

MEMBER_NUMBER = "member_number"
FINEST_ZONE = "finest_zone"
ZONE = "home_zone_id"
ANCHOR_ZONES = {"workplace_zone_id": "work", "school_zone_id": "school"}
Rules = dict[str, dict[str, str]]  # by table and column, in the order of working: persons first


class Identifiers(NamedTuple):
    """By table and column."""

    keys: dict[str, dict[str, Ints]]
    replaced: dict[str, dict[str, pa.ChunkedArray]]  # the old identifiers, where they are not the keys


class Numbering:
    """Identifiers that are such numbers stay. Others are replaced by 1, 2, ..., and kept in a further column."""

    def __init__(self, source: Roster, findings: Findings) -> None:
        self.source = source
        columns = {"households": source.household_ids["households"], "persons": source.person_id}
        self._next = {unit: 1 for unit, name in columns.items() if name and not _are_fit(source, unit, name)}
        for unit in self._next:
            findings.warn(
                f"The {unit}' {columns[unit]} is not a distinct whole number, which ActivitySim needs, so they are "
                f"numbered from 1",
                f"The column source_{KEYS[unit]} has the old identifiers.",
            )

    def kept_columns(self, unit: str) -> list[str]:
        return [f"source_{KEYS[unit]}"] if unit in self._next else []

    def identifiers(self, chunk: Chunk) -> Identifiers:
        """Chunks must come in order."""
        given = {"households": chunk.households[self.source.household_ids["households"]], "persons": chunk.person_ids}
        keys = {unit: {KEYS[unit]: self._keys(unit, ids)} for unit, ids in given.items()}
        keys["persons"]["household_id"] = keys["households"]["household_id"].take(chunk.household_of)
        return Identifiers(keys, {unit: dict.fromkeys(self.kept_columns(unit), ids) for unit, ids in given.items()})

    def _keys(self, unit: str, ids: pa.ChunkedArray) -> Ints:
        if unit not in self._next:
            return np.asarray(ids.cast(pa.int64()))
        self._next[unit] += len(ids)
        return new_ids(self._next[unit] - len(ids), len(ids))


def _are_fit(source: Roster, unit: str, name: str) -> bool:
    """Identifiers that rise, as fastpop's own do, are known to be distinct without being held."""
    last = np.zeros(0, np.int64)
    is_rising = True
    for column in source.column(unit, name):
        try:
            ids = column.cast(pa.int64())
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return False
        if ids.null_count:
            return False
        following = np.append(last, ids.to_numpy())
        is_rising = is_rising and bool((following[1:] > following[:-1]).all())
        last = following[-1:]
    if is_rising:
        return True
    every = np.concatenate([np.asarray(column.cast(pa.int64())) for column in source.column(unit, name)])
    return len(np.unique(every)) == len(every)


class Recoder(NamedTuple):
    rules: Rules
    zone: str | None  # the households' column that stands for the finest zone
    person_columns: list[str]  # which a chunk without persons does not list

    def recode(self, chunk: Chunk, identifiers: Identifiers, findings: Findings) -> dict[str, dict[str, pa.Array]]:
        """Return each table's identifiers, and the columns of its rules that are no helpers."""
        evaluators = self._evaluators(chunk, identifiers, findings)
        columns = {unit: {name: pa.array(ids) for name, ids in keys.items()} for unit, keys in identifiers.keys.items()}
        for unit, rules in self.rules.items():
            evaluator = evaluators[unit]
            for name, expression in rules.items():
                value = evaluator.value(expression, f"The rule for {name}")
                evaluator.scope.define(name, value)
                if not name.startswith("_"):
                    columns[unit][name] = as_array(value, len(evaluator.table))
                    _warn_of_faults(unit, name, columns[unit][name], findings)
        return {unit: columns[unit] | identifiers.replaced[unit] for unit in columns}

    def _evaluators(self, chunk: Chunk, identifiers: Identifiers, findings: Findings) -> dict[str, Evaluator]:
        members = chunk.persons
        if not len(members):
            members = pa.table(dict.fromkeys(self.person_columns, pa.nulls(0, pa.float64())))
        households = _evaluator(chunk.households, "the households", findings)
        persons = _evaluator(members, "the persons", findings)
        households.link(persons, chunk.household_of.view)
        evaluators = {"households": households, "persons": persons}
        for unit, keys in identifiers.keys.items():
            for name, ids in keys.items():
                evaluators[unit].scope.define(name, Numbers(ids))

        sizes = np.bincount(chunk.household_of, minlength=len(chunk.households))
        if not sizes.all():
            findings.warn("Some households have no persons, which ActivitySim may refuse")
        firsts = offsets(sizes).take(chunk.household_of)
        persons.scope.define(MEMBER_NUMBER, Numbers(np.arange(1, len(firsts) + 1) - firsts))
        if self.zone is not None:
            households.scope.define(FINEST_ZONE, households.scope.read(self.zone))
        return evaluators


def _evaluator(table: pa.Table, name: str, findings: Findings) -> Evaluator:
    """Nearly all that rules read is whole numbers, whose way through pandas would take longer than the rules."""
    whole = [field.name for field in table.schema if pa.types.is_signed_integer(field.type)]
    others = table.drop_columns(whole)
    frame = to_frame(others).reset_index(drop=True) if others.num_columns else pd.DataFrame(index=range(len(table)))
    evaluator = Evaluator(Table(with_blanks(frame), name), findings)
    for column in whole:
        evaluator.scope.define(column, whole_with_blanks(column, read_whole(table[column])))
    return evaluator


def _warn_of_faults(unit: str, name: str, column: pa.Array, findings: Findings) -> None:
    if column.null_count:
        findings.warn(f"Some {unit} have no {name}, which ActivitySim may refuse", "Give its rule a .fillna().")
    if name in (ZONE, *ANCHOR_ZONES) and not _are_integers(column):
        advice = f"Choose another with --{ANCHOR_ZONES.get(name, 'zone')}."
        findings.warn(f"{name} is not a whole number, which ActivitySim needs", advice)


def _are_integers(column: pa.Array) -> bool:
    if pa.types.is_dictionary(column.type):
        column = column.dictionary.take(column.indices.unique())
    return bool((Labels(column.drop_null()).numbers % 1 == 0).all())
