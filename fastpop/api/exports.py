"""Writing a population for the next model."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

from fastpop.errors import FastpopWarning, Findings
from fastpop.interop.exports.exporting import Export, Target
from fastpop.output.population import Population
from fastpop.tables.arguments import as_path, conform_all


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
