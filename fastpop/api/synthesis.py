"""The methods that copy or weight a sample."""

from typing import Any

from fastpop.api.projects import complete, taking
from fastpop.methods.fit_weights import method as of_fit_weights
from fastpop.methods.synthesize import method as of_synthesize
from fastpop.output.population import Population, Weights


@taking(of_synthesize.Arguments)
def synthesize(**arguments: Any) -> Population:
    """Copy whole sample households, or persons, until each zone meets its controls.

    Parameters
    ----------
    households, persons : DataFrame or file name
        The sample: either, or both. Every column comes through.
    household_id : str
        The column that links persons to households.
    weight : str
        The column of sample weights. Without it, or with ``""``, every row starts at 1.
    relative_weights : bool
        True says that the weights are not meant to add up to the region, so that their sum raises no doubt.
    geography : DataFrame or file name
        A column for each level. Not needed if the table of zone totals has those columns.
    levels : list of str
        The zone columns, from coarse to fine. Without any, the whole region is one zone.
    sample_level : str
        A level that the sample has a column for. Each zone then draws on its own area's rows.
    borrow : bool or float
        The share of each ``sample_level`` zone's starting weight that goes to the rows of other zones like it. True
        chooses it by the size of the zone's own sample.
    crosswalks : list of Crosswalk
        Further levels, whose zones do not nest with the others. Controls may stand at them.
    controls : list of Control
        The first total at the finest level, or else the first table there, gives each zone's size. Where that
        level has only controls on persons, or sums, the number of households follows from the fit.
    fitter : {"entropy", "ipf", "ipu"}
        "entropy" copes with tables that disagree. The others are the classical methods.
    rounding : {"controlled", "trs"}
        As in :func:`integerize`.
    refine : bool
        Swap households after rounding, to meet the controls exactly.
    min_weight, max_weight : float
        Bounds on a row's copies, as multiples of its sample weight, in each ``sample_level`` zone or, without
        one, in each finest zone.
    expansion : mapping
        Bounds in PopulationSim's terms instead: ``min`` and ``max`` factors on weights that are scaled to the
        ``sample_level`` zone's total, ``absolute_min``, ``absolute_max``, and ``hard``.
    group_quarters : str
        A condition on the households. Those rows count in controls of that unit and not of households, their persons
        count as any others, and the output marks them.
    earlier : Population, output folder or project file
        A population to build on. Its rows in other zones stay as they are, and new identifiers are unused ones.
    repopulate : {"replace", "append"}
        Whether the zones that the controls list are made again, or added to.
    boundaries : file name, dict or GeoDataFrame
        Polygons that carry a zone column. The report then has maps.
    seed : int
        The random seed. Drawn and recorded if not given.
    workers : int
        Threads. The default is one for each processor; the result does not depend on it.

    Returns
    -------
    Population
        The copies, each with its zones and a new identifier. ``tables`` also has ``misses``: each zone's miss, and
        the least that it is proven to be.

    Examples
    --------
    >>> sample = pd.DataFrame({"size": [1, 2, 4]})
    >>> zones = pd.DataFrame({"zone": ["north", "south"], "all": [10, 6], "alone": [4, 1]})
    >>> controls = [
    ...     fastpop.Control(table=zones, level="zone", total="all"),
    ...     fastpop.Control(table=zones, level="zone", columns={"alone": "size == 1"}),
    ... ]
    >>> population = fastpop.synthesize(households=sample, levels=["zone"], controls=controls, seed=1)
    >>> population.fit.result.tolist()
    [10.0, 6.0, 4.0, 1.0]
    """
    return complete("synthesize", Population, of_synthesize.Arguments(**arguments))


@taking(of_fit_weights.Arguments)
def fit_weights(**arguments: Any) -> Weights:
    """Fit fractional weights of the sample rows for each finest zone.

    Nothing is random, so ``seed`` matters only to nested projects.

    Parameters
    ----------
    households, persons, household_id, weight, geography, levels, sample_level, controls
        The sample, the zones and their controls, as for :func:`synthesize`.
    relative_weights, borrow, crosswalks, fitter, min_weight, max_weight, expansion, group_quarters
        As for :func:`synthesize`.
    boundaries : file name, dict or GeoDataFrame
        Polygons that carry a zone column. The report then has maps.
    seed : int
        The random seed. Drawn and recorded if not given.
    workers : int
        Threads. The default is one for each processor; the result does not depend on it.

    Returns
    -------
    Weights
        Its ``weights`` has any zone columns, ``sample_row`` (the row's position, from 0), the ``household_id``
        column if one is named, and ``weight``.

    Examples
    --------
    >>> sample = pd.DataFrame({"size": [1, 2, 4]})
    >>> zones = pd.DataFrame({"zone": ["north", "south"], "all": [10, 6], "alone": [4, 1]})
    >>> controls = [
    ...     fastpop.Control(table=zones, level="zone", total="all"),
    ...     fastpop.Control(table=zones, level="zone", columns={"alone": "size == 1"}),
    ... ]
    >>> fitted = fastpop.fit_weights(households=sample, levels=["zone"], controls=controls)
    >>> fitted.matrix()["north"].round(3).tolist()
    [4.0, 3.0, 3.0]
    """
    return complete("fit_weights", Weights, of_fit_weights.Arguments(**arguments))
