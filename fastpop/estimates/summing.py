"""Adds up one population by zone, a chunk at a time."""

from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import Flags, Floats
from fastpop.errors import Findings, InputError
from fastpop.estimates.question import Query, Question
from fastpop.methods.synthesize.inputs.control import QUARTERS
from fastpop.output.source import Chunk, Source
from fastpop.runner.side_by_side import in_order
from fastpop.tables.expressions.evaluator import Evaluator
from fastpop.tables.output import to_frame
from fastpop.tables.table import Table

# The names of the sums have a character that no expression can name, and no column is likely to have.
AMOUNT = "`amount"  # of what is asked for
BASE = "`base"  # the rows that it is known of
UNKNOWN = "`unknown"  # the rows that a missing value leaves out
SUMS = [AMOUNT, BASE, UNKNOWN]


def add_up(source: Source, question: Question, query: Query, findings: Findings) -> pa.Table:
    """Return the ``SUMS`` for each combination of the keys."""
    chunks = (chunk for chunk in source.chunks(query.wanted) if len(getattr(chunk, query.unit)))
    sums = list(in_order(partial(_of_chunk, question, query), chunks, findings))
    if not sums:
        raise InputError(f"The population has no {query.unit}.")
    return summed_by(pa.concat_tables(sums, promote_options="permissive"), query.keys)


def summed_by(table: pa.Table, keys: list[str]) -> pa.Table:
    """A missing key is a group of its own."""
    sums = table.group_by(keys, use_threads=False).aggregate([(name, "sum") for name in SUMS])
    return sums.rename_columns({f"{name}_sum": name for name in SUMS})


def _of_chunk(question: Question, query: Query, chunk: Chunk, findings: Findings) -> pa.Table:
    tables = {unit: getattr(chunk, unit) for unit in query.wanted}
    # A chunk may have households without persons, or the reverse.
    frames = {
        unit: to_frame(table) if table.num_columns else pd.DataFrame(columns=query.wanted[unit], dtype=float)
        for unit, table in tables.items()
    }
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
    sums = {AMOUNT: np.where(is_base, amounts, 0), BASE: is_base.astype(np.int64), UNKNOWN: is_unknown.astype(np.int64)}

    def key(name: str) -> pa.ChunkedArray:
        if name in tables[query.unit].column_names:
            return tables[query.unit][name]
        return chunk.households[name].take(household_of) if len(chunk.households) else pa.nulls(len(amounts))

    grouped = summed_by(pa.table({name: key(name) for name in query.keys} | sums).unify_dictionaries(), query.keys)
    plain = [
        getattr(kind, "value_type", kind) if pa.types.is_dictionary(kind) else kind for kind in grouped.schema.types
    ]
    return grouped.cast(pa.schema(zip(grouped.column_names, plain, strict=True)))


def _amounts(evaluator: Evaluator, question: Question) -> tuple[Floats, Flags]:
    """Also mark the rows that lack a value."""
    if question.measure in ("count", "share"):
        matches, is_undecided = evaluator.matches(question.expression, question.measure)
        return matches.astype(np.float64), is_undecided
    amounts = evaluator.numbers(question.expression, question.measure)
    return amounts, np.isnan(amounts)
