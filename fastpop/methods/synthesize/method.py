"""The arguments of synthesize, and their preparation."""

from dataclasses import dataclass
from typing import get_args

from fastpop.errors import InputError, require_choice
from fastpop.kernels.core.rounding import Rounding
from fastpop.methods.synthesize.arguments import SampleArguments
from fastpop.methods.synthesize.inputs.columns import Columns, ZoneColumns
from fastpop.methods.synthesize.inputs.control import columns_counted
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.inputs.sample import Sample
from fastpop.methods.synthesize.loading import load
from fastpop.methods.synthesize.reconcile.steps import reconcile
from fastpop.methods.synthesize.running.repopulation import Repopulate, Repopulation
from fastpop.methods.synthesize.running.synthesis import Synthesis
from fastpop.population.roster import EarlierSource, Roster
from fastpop.tables.expressions.parsing import names_in
from fastpop.tables.geography.coordinates import address_columns
from fastpop.tables.inputs import COPIED, Inputs
from fastpop.tables.table import fold


@dataclass(frozen=True, kw_only=True)
class Arguments(SampleArguments):
    """See :func:`fastpop.synthesize`."""

    rounding: Rounding = "controlled"
    refine: bool = True
    earlier: EarlierSource | None = None
    repopulate: Repopulate | None = None


def prepare(given: Arguments, inputs: Inputs) -> Synthesis | Repopulation:
    require_choice("rounding", given.rounding, get_args(Rounding))
    if (given.earlier is None) != (given.repopulate is None):
        raise InputError('earlier and repopulate go together. Give a population, and "replace" or "append".')
    loaded = load(inputs, given, given.options(given.rounding, given.refine), some_zones=bool(given.repopulate))
    model, sample = reconcile(loaded, inputs.findings), loaded.sample
    del loaded  # whose counts by row are as long as the sample
    addresses = [] if inputs.trusts else _addresses(given, sample)
    synthesis = Synthesis(model, Columns(sample, model, _zone_columns(given, model, sample), addresses))
    if given.repopulate is None:
        inputs.origin.notes[COPIED] = [str(name) for name in sample.rows.headers if name not in model.zone_columns]
        return synthesis
    assert isinstance(given.earlier, Roster)  # the project has opened a folder
    return Repopulation(synthesis, given.earlier, given.repopulate, inputs.findings)


def _addresses(given: Arguments, sample: Sample) -> list[str]:
    """Return the columns of coordinates, geometry and buildings. One that a control counts is something else."""
    counted = {fold(name) for control in given.controls for name in columns_counted(control)}
    return [name for table in sample.tables.values() for name in address_columns(table) if fold(name) not in counted]


def _zone_columns(given: Arguments, model: Model, sample: Sample) -> ZoneColumns | None:
    """The sample's own columns for the levels say where a row came from. Those that are counted must stay true."""
    if not given.borrow or model.sample_level is None:
        return None
    counted = [name for control in given.controls for name in columns_counted(control)]
    counted += names_in(given.group_quarters) if given.group_quarters else []
    spared = [*model.zone_columns, *filter(None, [given.weight]), *counted]
    return ZoneColumns(sample, model.geography.zones[model.sample_level], spared)
