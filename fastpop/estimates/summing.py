"""Adds up one population by zone, a chunk at a time."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import Flags, Floats
from fastpop.errors import Findings, InputError
from fastpop.estimates.question import Query, Question
from fastpop.methods.synthesize.inputs.control import QUARTERS
from fastpop.output.guarding import stop_at_codes, unsettled
from fastpop.population.roster import Chunk, Roster
from fastpop.tables.columns import for_output, is_compound, parse_numbers
from fastpop.tables.expressions.evaluator import Evaluator
from fastpop.tables.labels.codes import extremes
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.output import coded, to_frame
from fastpop.tables.table import Table, find_header
from fastpop.threads import in_order

# The names of the sums have a character that no expression can name, and no column is likely to have.
AMOUNT = "`amount"  # of what is asked for
BASE = "`base"  # the rows that it is known of
UNKNOWN = "`unknown"  # the rows that a missing value leaves out
SQUARES = "`squares"  # of the amounts
SUMS = [AMOUNT, SQUARES, BASE, UNKNOWN]
VALUE = "`value"  # for a quantile, the rows are counted by their amount too


class Summed(NamedTuple):
    sums: pa.Table  # the SUMS for each combination of the keys
    probed: pd.DataFrame  # the AMOUNT of each row that counts in some households, by the identifier of those
    extremes: dict[str, list[Floats]]  # of each column that is used as an amount, among the rows that count


def add_up(source: Roster, question: Question, query: Query, probes: pd.Index, findings: Findings) -> Summed:
    chunks = (chunk for chunk in source.chunks(query.wanted) if len(getattr(chunk, query.unit)))
    of_chunk = partial(_of_chunk, question, query, source.household_ids.get(query.unit), probes)
    found = list(in_order(of_chunk, chunks, findings))
    if not found:
        raise InputError(f"The population has no {query.unit}.")
    sums = pa.concat_tables([each.sums for each in found], promote_options="permissive")
    if question.missing is None:
        values = {
            name: [ends for each in found for ends in each.extremes[name]]
            for name in unsettled(source, found[0].extremes)
        }
        stop_at_codes(
            values, "add missing = {codes}, which is {flags} for the command", 'add missing = [], or --missing=""'
        )
    return Summed(summed_by(sums, summing_keys(question, query.keys)), pd.concat([each.probed for each in found]), {})


def summing_keys(question: Question, keys: list[str]) -> list[str]:
    return [*keys, *[VALUE] * (question.fraction is not None)]


def summed_by(table: pa.Table, keys: list[str]) -> pa.Table:
    """A missing key is a group of its own."""
    sums = table.group_by(keys, use_threads=False).aggregate([(name, "sum") for name in SUMS])
    return sums.rename_columns({f"{name}_sum": name for name in SUMS})


def _of_chunk(
    question: Question, query: Query, household_id: str | None, probes: pd.Index, chunk: Chunk, findings: Findings
) -> Summed:
    tables = {unit: getattr(chunk, unit) for unit in query.wanted}
    # A chunk may have households without persons, or the reverse.
    frames = {
        unit: to_frame(table) if table.num_columns else pd.DataFrame(columns=query.wanted[unit], dtype=float)
        for unit, table in tables.items()
    }
    guarded = {
        name: (unit, header)
        for name in question.amount_columns(query)
        for unit, frame in frames.items()
        if (header := find_header(name, list(frame.columns)))
    }
    for unit, header in guarded.values() if question.missing else ():
        column = frames[unit][header]
        frames[unit][header] = column.mask(
            np.isin(parse_numbers(column), Labels.of(list(question.missing or ())).numbers)
        )
    household_of = chunk.household_of
    if len(tables) == 2 and query.unit == "persons" and not len(chunk.households):
        frames["households"] = frames["households"].reindex([0])
        household_of = np.zeros_like(household_of)
    evaluators = {unit: Evaluator(Table(frame, f"the {unit}"), findings) for unit, frame in frames.items()}
    if len(evaluators) == 2:
        evaluators["households"].link(evaluators["persons"], household_of.view)
    evaluator = evaluators[query.unit]

    amounts, is_unknown = _amounts(evaluator, question)
    is_among = np.ones(len(amounts), bool)
    if question.among is not None:
        is_among, is_undecided = evaluator.matches(question.among, "among")
        is_unknown = is_undecided | (is_among & is_unknown)
    if query.has_quarters:
        is_household = ~frames["households"][QUARTERS].fillna(False).to_numpy(bool)
        is_among, is_unknown = is_among & is_household, is_unknown & is_household
    is_base = is_among & ~is_unknown
    amounts = np.where(is_base, amounts, 0)
    is_counted = is_base & ((amounts > 0) | (not question.is_condition))
    ends = {
        name: [extremes(parse_numbers(frames[unit][header])[is_counted if unit == query.unit else slice(None)])]
        for name, (unit, header) in guarded.items()
    }
    sums = {AMOUNT: amounts, SQUARES: amounts**2, BASE: is_base.astype(np.int64), UNKNOWN: is_unknown.astype(np.int64)}
    probed = pd.DataFrame({AMOUNT: np.empty(0)})
    if len(probes):
        ids = pd.Index((tables[query.unit][household_id] if household_id else chunk.person_ids).to_numpy())
        is_probed = is_base & ids.isin(probes)
        probed = pd.DataFrame({AMOUNT: amounts[is_probed]}, ids[is_probed])

    def key(name: str) -> pa.ChunkedArray | pa.Array:
        if name == VALUE:
            return pa.array(amounts)
        if name in query.derived:
            return for_output(evaluator.column(query.derived[name], "by"))
        if name in tables[query.unit].column_names:
            return _as_key(tables[query.unit][name])
        return _as_key(chunk.households[name]).take(household_of) if len(chunk.households) else pa.nulls(len(amounts))

    keys = summing_keys(question, query.keys)
    grouped = summed_by(pa.table({name: key(name) for name in keys} | sums).unify_dictionaries(), keys)
    plain = [
        getattr(kind, "value_type", kind) if pa.types.is_dictionary(kind) else kind for kind in grouped.schema.types
    ]
    return Summed(grouped.cast(pa.schema(zip(grouped.column_names, plain, strict=True))), probed, ends)


def _as_key(column: pa.ChunkedArray) -> pa.ChunkedArray | pa.Array:
    """Arrow cannot group by intervals, periods or lists, so those become text."""
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if not is_compound(kind):
        return column
    codes, labels = Labels.encode(to_frame(pa.table({"key": column}))["key"])
    return coded(codes, labels.text)


def _amounts(evaluator: Evaluator, question: Question) -> tuple[Floats, Flags]:
    """Also mark the rows that lack a value."""
    if question.is_condition:
        matches, is_undecided = evaluator.matches(question.expression, question.measure)
        return matches.astype(np.float64), is_undecided
    amounts = evaluator.numbers(question.expression, question.measure)
    return amounts, np.isnan(amounts)
