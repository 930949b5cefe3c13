"""What a project hands to the runner."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from fastpop.methods.job import Stages
from fastpop.report.outlines import Outlines
from fastpop.runner.earlier_steps import EarlierSteps
from fastpop.tables.inputs import Inputs


class Plan(NamedTuple):
    """A prepared run."""

    method: str
    work: Stages
    inputs: Inputs
    outlines: Outlines | None = None
    make_room: Callable[[Path], None] | None = None  # in the output folder, before anything is written there
    further_outlines: Sequence[Outlines] = ()  # of the crosswalks' levels
    earlier: EarlierSteps = EarlierSteps("")
    has_sample: bool = False  # that a bootstrap draws again, in this step or an earlier one
