"""Figures by zone from a finished population."""

import os
import warnings
from collections.abc import Mapping, Sequence

import pandas as pd

from fastpop.errors import FastpopWarning, Findings
from fastpop.estimates.estimating import make_estimate
from fastpop.estimates.question import Question, Unit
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
