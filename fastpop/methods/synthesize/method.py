"""The arguments of synthesize, and their preparation."""

from dataclasses import dataclass
from typing import get_args

from fastpop.errors import require_choice
from fastpop.kernels.core.rounding import Rounding
from fastpop.methods.synthesize.loading import SampleArguments, load
from fastpop.methods.synthesize.sample import Columns
from fastpop.methods.synthesize.synthesis import Synthesis
from fastpop.tables.inputs import Inputs


@dataclass(frozen=True, kw_only=True)
class Arguments(SampleArguments):
    """See :func:`fastpop.synthesize`."""

    rounding: Rounding = "controlled"
    refine: bool = True


def prepare(given: Arguments, inputs: Inputs) -> Synthesis:
    require_choice("rounding", given.rounding, get_args(Rounding))
    model, sample = load(inputs, given, given.options(given.rounding, given.refine))
    return Synthesis(model, Columns(sample, model.geography.columns))
