"""Synthesis from a survey sample and zone controls (Husby et al. 2018, section 3.1)."""

from collections.abc import Mapping, Sequence
from typing import Any, get_args

from fastpop.errors import require_choice
from fastpop.kernels.core.rounding import Rounding
from fastpop.methods.job import Plan
from fastpop.methods.synthesize.bounds import Expansion
from fastpop.methods.synthesize.control import Control
from fastpop.methods.synthesize.loading import Request, load
from fastpop.methods.synthesize.options import Fitter, Options
from fastpop.methods.synthesize.sample import Columns
from fastpop.methods.synthesize.synthesis import Synthesis
from fastpop.methods.synthesize.weights import Weighting
from fastpop.tables.inputs import Inputs, TableSource
from fastpop.tables.keys import build
from fastpop.tables.output import source_columns


def synthesize(
    *,
    households: TableSource | None = None,
    persons: TableSource | None = None,
    household_id: str | None = None,
    weight: str | None = None,
    geography: TableSource | None = None,
    levels: Sequence[str] = (),
    sample_level: str | None = None,
    controls: Sequence[Control],
    fitter: Fitter = "entropy",
    rounding: Rounding = "controlled",
    refine: bool = True,
    min_weight: float | None = None,
    max_weight: float | None = None,
    expansion: Mapping[str, Any] | None = None,
    seed: int | None = None,
    workers: int | None = None,
) -> Plan:
    """Copy whole sample households, or persons, until each zone meets its controls.

    Parameters
    ----------
    households, persons : DataFrame or file name
        The sample: either, or both. Every column comes through.
    household_id : str
        The column that links persons to households.
    weight : str
        The column of sample weights. Without it every row starts at 1.
    geography : DataFrame or file name
        A column for each level. Not needed if the table of zone totals has those columns.
    levels : list of str
        The zone columns, from coarse to fine. Without any, the whole region is one zone.
    sample_level : str
        A level that the sample has a column for. Each zone then draws on its own area's rows.
    controls : list of Control
        The first total at the finest level, or else the first table there, gives each zone's size. Where that
        level has only controls on persons, or sums, the number of households follows from the fit.
    fitter : {"entropy", "ipf", "ipu"}
    rounding : {"controlled", "trs"}
    refine : bool
        Swap households after rounding, to meet the controls exactly.
    min_weight, max_weight : float
        Bounds on a row's copies, as multiples of its sample weight, in each ``sample_level`` zone or, without
        one, in each finest zone.
    expansion : mapping
        Bounds in PopulationSim's terms instead: ``min`` and ``max`` factors on weights that are scaled to the
        ``sample_level`` zone's total, ``absolute_min``, ``absolute_max``, and ``hard``.
    seed : int
        Drawn and recorded if not given.
    workers : int
        Threads. The default is one for each processor; the result does not depend on it.
    """
    require_choice("rounding", rounding, get_args(Rounding))
    inputs, options = Inputs(), Options(fitter, rounding, refine, min_weight, max_weight, _expansion(expansion))
    request = Request(households, persons, household_id, weight, geography, levels, sample_level, controls)
    model, sample = load(inputs, request, options)
    return Plan("synthesize", Synthesis(model, Columns(sample, model.geography.columns)), inputs, seed, workers)


def fit_weights(
    *,
    households: TableSource | None = None,
    persons: TableSource | None = None,
    household_id: str | None = None,
    weight: str | None = None,
    geography: TableSource | None = None,
    levels: Sequence[str] = (),
    sample_level: str | None = None,
    controls: Sequence[Control],
    fitter: Fitter = "entropy",
    min_weight: float | None = None,
    max_weight: float | None = None,
    expansion: Mapping[str, Any] | None = None,
    seed: int | None = None,
    workers: int | None = None,
) -> Plan:
    """Fit fractional weights of the sample rows for each finest zone.

    The arguments are those of :func:`synthesize`, less the rounding. Nothing is random, so ``seed`` matters only
    to nested projects. The result's ``weights`` has any zone columns, ``sample_row`` (the row's position, from
    0), the ``household_id`` column if one is named, and ``weight``.
    """
    inputs, options = Inputs(), Options(fitter, None, True, min_weight, max_weight, _expansion(expansion))
    request = Request(households, persons, household_id, weight, geography, levels, sample_level, controls)
    model, sample = load(inputs, request, options)
    named = sample.rows.column(household_id).to_frame() if household_id else sample.rows.frame[[]]
    identifiers = source_columns(named, [*model.geography.columns, "sample_row", "weight"])
    return Plan("fit_weights", Weighting(model, identifiers), inputs, seed, workers)


def _expansion(values: Mapping[str, Any] | None) -> Expansion | None:
    return build(Expansion, dict(values), "expansion") if values else None
