"""What is done with a finished population: figures by zone, and files for the next model."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from fastpop.errors import FastpopWarning, Findings
from fastpop.estimates.estimating import make_estimate
from fastpop.estimates.question import Question, Unit
from fastpop.interop.exports.exporting import Export, Target
from fastpop.output.population import Population
from fastpop.tables.arguments import as_path, conform_all
from fastpop.tables.inputs import TableSource


def estimate(
    population: Population | TableSource,
    *,
    count: str | None = None,
    share: str | None = None,
    mean: str | None = None,
    sum: str | None = None,
    median: str | None = None,
    quantile: float | None = None,
    of: str | None = None,
    among: str | None = None,
    by: str | Sequence[str] | Mapping[str, Sequence[str] | str | None] | None = None,
    unit: Unit | None = None,
    missing: Sequence[str] | None = None,
    output: str | os.PathLike[str] | None = None,
    boundaries: TableSource | None = None,
) -> pd.DataFrame:
    """Estimate a count, share, mean, sum or quantile by zone. A folder is read a few households at a time.

    Parameters
    ----------
    population : Population, an output folder, or any table
        The rows of a table are persons, unless ``unit`` says otherwise.
    count, share : str
        A condition. Give one of these two, ``mean``, ``sum``, ``median`` and ``quantile``.
    mean, sum, median : str
        A column, or an expression.
    quantile, of : float and str
        A fraction from 0 to 1, and the column or expression to take that quantile of.
    among : str
        A condition. The others are left out.
    by : str, list of str, or mapping
        The columns or expressions to group by. The default is the finest level, and an empty list gives the whole
        region. A mapping gives each column its bands, an expression, or None, as in ``{"age": ["0-17", "18+"]}``.
    unit : {"households", "persons"}
        The default is households, unless a column that only persons have is read outside ``count(...)`` and the like.
    missing : list of str
        The codes that stand for no value in the amounts that are read, such as ``["-9"]``. ``[]`` says there are none.
    output : file name
        A ``.csv`` or ``.parquet`` file for the table. A page with its map is written beside it.
    boundaries : file name, dict or GeoDataFrame
        Polygons for that map. The default is those of the run's project.

    Returns
    -------
    DataFrame
        The ``by`` columns, the ``estimate``, the ``households`` or ``persons`` that it rests on, and those that are
        ``unknown`` for lack of a value. With replicates these are means, and ``std`` is their spread. With a bootstrap,
        the true figure lies between ``low`` and ``high`` about nine times in ten. Several years have a column ``year``.

    Examples
    --------
    >>> sample = pd.DataFrame({"size": [1, 2, 4], "cars": [0, 1, 1]})
    >>> zones = pd.DataFrame({"zone": ["north", "south"], "all": [10, 8], "alone": [4, 2]})
    >>> controls = [
    ...     fastpop.Control(table=zones, level="zone", total="all"),
    ...     fastpop.Control(table=zones, level="zone", columns={"alone": "size == 1"}),
    ... ]
    >>> population = fastpop.synthesize(households=sample, levels=["zone"], controls=controls)
    >>> fastpop.estimate(population, share="cars == 0")["estimate"].tolist()
    [0.4, 0.25]
    """
    asked: dict[str, object] = {
        "count": count,
        "share": share,
        "mean": mean,
        "sum": sum,
        "among": among,
        "by": by,
        "unit": unit,
        "median": median,
        "quantile": quantile,
        "of": of,
        "missing": missing,
    }
    question = Question(**conform_all(estimate, asked))
    source = conform_all(estimate, {"population": population})["population"]
    source = as_path(source, "population") if isinstance(source, str | os.PathLike) else source
    findings = Findings()
    made = make_estimate(source, question, None if output is None else as_path(output, "output"), boundaries, findings)
    for finding in findings:
        warnings.warn(str(finding), FastpopWarning, stacklevel=2)
    return made.table


# Writing a population for the next model.


def export(
    population: Population | str | os.PathLike[str],
    folder: str | os.PathLike[str],
    *,
    to: Target,
    fraction: float | None = None,
    rules: str | os.PathLike[str] | None = None,
    zone: str | None = None,
    home: Sequence[str] | None = None,
    crs: str | None = None,
    plans: str | os.PathLike[str] | Mapping[str, object] | None = None,
    attributes: Sequence[str] | None = None,
    work: str | None = None,
    school: str | None = None,
) -> list[Path]:
    """Write a finished population as ActivitySim or MATSim reads it, a few households at a time.

    Parameters
    ----------
    population : Population, or an output folder
        Of several years or replicates, the last; or name the folder of one.
    folder : folder
        Only files that an earlier export wrote there are replaced.
    to : {"activitysim", "matsim"}
    fraction : float
        The share of the households to write, such as 0.1. They are spread evenly over the zones.
    rules : file name
        For ActivitySim: TOML with ``[persons]`` and ``[households]``, laid over the rules that recode PUMS columns.
    zone : str
        The column that gives ActivitySim's ``home_zone_id``, and the zones of a ``fraction``.
        The default is the finest level.
    home : pair of str
        For MATSim: the columns of the home's coordinates. The default is ``x`` and ``y``, or ``lon`` and ``lat``.
    crs : str
        For MATSim: the reference system of the export, such as ``"EPSG:26910"``. Homes that state none are in it.
    plans : file name or dict
        For MATSim: TOML, or its keys, with the donors' ``trips`` or ``activities``. Each person gets their donor's day.
        A population from :func:`schedule` needs none.
    attributes : list of str
        For MATSim: the columns that become attributes, beside MATSim's own. The default is all.
    work, school : str
        The ``location`` that :func:`assign` gave for each. The default is a column with such a name.

    Returns
    -------
    list of Path
        The files that were written.

    Examples
    --------
    >>> households = pd.DataFrame({"household_id": [1, 2]})
    >>> persons = pd.DataFrame({"household_id": [1, 1, 2], "age": [40, 9, 71]})
    >>> buildings = pd.DataFrame({"building_id": [7], "x": [510.0], "y": [730.0]})
    >>> placed = fastpop.place(households=households, persons=persons, buildings=buildings, carry=["x", "y"])
    >>> [path.name for path in fastpop.export(placed, "matsim", to="matsim")]
    ['population.xml.gz', 'households.xml.gz', 'config.xml']
    """
    options = conform_all(export, {"to": to, "zone": zone, "home": home, "crs": crs, "work": work, "school": school})
    options |= conform_all(export, {"fraction": fraction, "attributes": attributes})
    options["plans"] = plans if plans is None or isinstance(plans, Mapping) else as_path(plans, "plans")
    source = population if isinstance(population, Population) else as_path(population, "population")
    findings = Findings()
    chosen = Export(rules=None if rules is None else as_path(rules, "rules"), **options)
    paths = chosen.write(source, as_path(folder, "folder"), findings)
    for finding in findings:
        warnings.warn(str(finding), FastpopWarning, stacklevel=2)
    return paths
