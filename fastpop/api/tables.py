"""Tables for a project: one as the methods read it, and a crosswalk from two sets of boundaries."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Literal

import pandas as pd

from fastpop.errors import FastpopWarning, Findings
from fastpop.interop.overlay import SLIVER, Overlay
from fastpop.tables.arguments import conform_all
from fastpop.tables.inputs import Inputs, TableSource
from fastpop.tables.shaping.totals import without_row_of_sums


def read_table(
    file: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    text: Sequence[str] | None = None,
    sheet: str | None = None,
    member: str | Sequence[str] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    thousands: str | None = None,
    plain_numbers: bool = False,
    header: int | Sequence[int] | None = None,
    skip: int | None = None,
    notes: int | None = None,
    comment: str | None = None,
    fill: Sequence[str] | None = None,
    missing: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
    rename: Mapping[str, str] | None = None,
    relabel: Mapping[str, str | Mapping[str, str]] | None = None,
    block: int | None = None,
    keep: Sequence[str] | None = None,
    melt: Mapping[str, str | Sequence[str]] | None = None,
    totals: Sequence[str] | None = None,
    derive: Mapping[str, str] | None = None,
    where: str | None = None,
    sum_over: Sequence[str] | None = None,
    match_case: bool = False,
    layer: str | None = None,
    value_labels: bool | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read a table as the methods do: text, Parquet, a workbook, JSON, a Stata, SPSS or SAS file, or a GIS layer.

    A project file gives the same options as ``{ file = "...", sheet = "..." }``. Each is found by itself if it can be.

    Parameters
    ----------
    file : file name, or a list of those whose rows follow each other
    text : list of str
        Columns to keep as typed. Any other is numeric if all its values are numbers and none has a leading zero.
    sheet, member : str
        The sheet of a workbook; the file within a zip archive, or a list of them.
    plain_numbers : bool
        Take only digits with a point or an exponent for a number, and no mark for no value.
    encoding, separator, decimal, thousands : str
    header : int, or list
        The row or rows of the header, counted from 1.
    skip, notes : int
        The rows to leave out under the header, and at the end. Empty rows are not counted.
    comment : str
        A sign that starts a comment.
    fill : list of str
        Columns whose labels stand only where they change.
    missing : list of str, or a mapping from columns to such lists
        What stands for no value among numbers, beside ``NA`` and ``(X)``. The default has ``N``, ``-`` and ``..``.
    rename, relabel : mapping
        New names for columns, and new text for cells: ``{"0 tot 5 jaar": "0-4"}``, or for one column
        ``{"sex": {"1": "male"}}``.
    block : int
        Which of several tables that stand one below another, counted from 1.
    keep : list of str
        The only columns to read, beside those that expressions need.
    melt : mapping
        Makes a wide table long, with a ``count``. ``rows`` names the label columns, and ``columns`` the header's row,
        or each of several.
    totals : list of str
        The labels of totals, whose rows are left out. With it, none is looked for.
    derive : mapping
        New columns, in order, each from an expression.
    where : str
        A condition that the rows to keep meet.
    sum_over : list of str
        For a method: the columns of a long table whose rows are to be added together.
    match_case : bool
        Let labels that differ only in letter case be two, in conditions too.
    layer : str
        The layer of a GeoPackage.
    value_labels : bool, or list of str
        False keeps the codes of a Stata, SPSS or SAS file. A list names the only columns that get their labels.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> _ = Path("ages.csv").write_text("zone;age;count\\n007;0-4;1.234,5\\n")
    >>> fastpop.read_table("ages.csv").to_dict("records")
    [{'zone': '007', 'age': '0-4', 'count': 1234.5}]
    """
    options = conform_all(read_table, {key: value for key, value in locals().items() if value is not None})
    inputs = Inputs()
    table = inputs.load(options, "read_table")
    table = without_row_of_sums(table)
    inputs.settle()
    for finding in inputs.findings:
        warnings.warn(str(finding), FastpopWarning, stacklevel=2)
    return table.frame


# A crosswalk from two sets of boundaries.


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
