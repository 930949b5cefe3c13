"""A crosswalk from two sets of boundaries."""

import warnings

import pandas as pd

from fastpop.errors import FastpopWarning, Findings
from fastpop.interop.overlay import SLIVER, Overlay
from fastpop.tables.arguments import conform_all
from fastpop.tables.inputs import TableSource


def make_crosswalk(
    zones: TableSource,
    others: TableSource,
    *,
    zone: str,
    level: str,
    points: TableSource | None = None,
    weight: str | None = None,
    sliver: float = SLIVER,
    outside: str = "outside",
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Find which zones of one map each zone of another touches, and with what share.

    Parameters
    ----------
    zones, others : file name, dict or GeoDataFrame
        The polygons of the finest level, and those that cut across them, in one reference system. Each is given as a
        project's ``boundaries`` are.
    zone, level : str
        The property that names each of the two. They become the crosswalk's columns.
    points : DataFrame or file name
        Buildings or addresses, with ``x`` and ``y`` or a geometry. The shares then go by these, and not by area.
    weight : str
        A column of the points, such as their dwellings.
    sliver : float
        By area, a part is left out if it is less than this share of both of its zones.
    outside : str
        The name for what lies in none of the ``others``.

    Returns
    -------
    crosswalk, slivers : DataFrame
        Both have the two zone columns and ``share``. The first is a :class:`Crosswalk`'s table. The second lists the
        parts that were left out.

    Examples
    --------
    >>> def strip(west, east, **names):
    ...     ring = [[west, 0], [east, 0], [east, 1], [west, 1], [west, 0]]
    ...     feature = {"type": "Feature", "properties": names, "geometry": {"type": "Polygon", "coordinates": [ring]}}
    ...     return {"type": "FeatureCollection", "features": [feature]}
    >>> fastpop.make_crosswalk(strip(0, 4, tract=7), strip(3, 9, city="Alta"), zone="tract", level="city")[0]
      tract     city  share
    0     7     Alta   0.25
    1     7  outside   0.75
    """
    options = {"zone": zone, "level": level, "points": points, "weight": weight, "sliver": sliver, "outside": outside}
    findings = Findings()
    stated = conform_all(make_crosswalk, options)
    stated["outside"] = str(outside)
    tables = Overlay(**stated).crosswalk(zones, others, findings)
    for finding in findings:
        warnings.warn(str(finding), FastpopWarning, stacklevel=2)
    return tables
