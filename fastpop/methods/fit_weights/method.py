"""The arguments of fit_weights, and their preparation."""

import pandas as pd
import pyarrow as pa

from fastpop.methods.fit_weights.weights import Weighting
from fastpop.methods.synthesize.arguments import SampleArguments
from fastpop.methods.synthesize.inputs.control import QUARTERS
from fastpop.methods.synthesize.loading import load
from fastpop.tables.inputs import Inputs
from fastpop.tables.output import source_columns, unshared

Arguments = SampleArguments


def prepare(given: Arguments, inputs: Inputs) -> Weighting:
    model, sample = load(inputs, given, given.options(rounding=None, refine=True))
    named = sample.rows.column(given.household_id).to_frame() if given.household_id else pd.DataFrame()
    marks = {} if sample.quarters is None else {QUARTERS: pa.array(sample.quarters)}
    columns = source_columns(named, [*model.zone_columns, "sample_row", "weight", *marks])
    return Weighting(model, {name: unshared(values) for name, values in columns.items()} | marks)
