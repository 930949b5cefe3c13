"""Restates tables of other shapes in the Bureau's own: a row for each GEO_ID, and a column for each line and margin.

These are the tables of tidycensus and NHGIS, and those whose lines came in several requests. Each is saved beside the
project file, which reads it like any other.
"""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from fastpop.errors import InputError
from fastpop.interop.census.downloads import RESTATED, Download, Downloads, read_columns
from fastpop.interop.census.region import CODES, LENGTHS, SUMMARY_LEVELS, SYMBOLS, coverages, layout_of
from fastpop.tables.table import Table

PREFIXES = {level: f"{code}0000US" for code, level in reversed(SUMMARY_LEVELS.items())}
NO_FIGURE = [*SYMBOLS["missing"], *CODES["missing"], "NA", "."]
# NHGIS joins a zone's codes, with a 0 after those of the state and the county.
_GISJOIN = re.compile(r"G(\d\d)0(?:(\d{3})0(\d{6}(?:\d|\d{4})?)|(\d{5}))")
_LINE_OR_MARGIN = re.compile(r"(?P<table>[A-Z]+\d+[A-Z]*)_\d{3}[EMN]")


def restate(downloads: Downloads, project: Path) -> None:
    """Write the restated tables beside ``project``, and list them among the downloads' tables."""

    def save(frame: pd.DataFrame, label: str, origin: str) -> None:
        path = project.with_name(f"{project.stem}-{len(downloads.restated) + 1}-{label}{RESTATED}")
        frame.rename_axis("GEO_ID").reset_index().to_parquet(path)
        downloads.tables.append(Download(path, None, ["GEO_ID", *frame.columns], [], origin))
        downloads.restated.append(path)

    for download in downloads.other_shapes:
        try:
            frame = (
                _from_nhgis(download, downloads.codebook) if download.find("GISJOIN") else _from_tidycensus(download)
            )
        except InputError as error:
            downloads.left_out.append(f"{download.name}: {error}")
        else:
            save(frame, "nhgis" if download.find("GISJOIN") else "tidycensus", download.name)
    for table, parts, frame in list(_split_tables(downloads.tables)):
        downloads.tables = [
            _without(download, table) if download in parts else download for download in downloads.tables
        ]
        save(frame, table, " and ".join(part.name for part in parts))


def _figures(table: Table, name: str) -> pd.Series:
    """A margin that the Bureau calls "controlled" is 0."""
    text = table.column(name).astype("string").replace(SYMBOLS["relabel"] | CODES["relabel"])
    figures = pd.to_numeric(text.mask(text.isin(NO_FIGURE)), errors="coerce").astype(float)
    if (odd := text[figures.isna() & text.notna() & ~text.isin(NO_FIGURE)]).size:
        raise InputError(f"its column {name} has {odd.iloc[0]!r}, which is no figure.")
    return figures


def _with_geo_ids(frame: pd.DataFrame, geoids: pd.Series) -> pd.DataFrame:
    """Keep the rows of the levels that nest in PUMAs, which a GEOID's length tells."""
    prefixes = geoids.str.len().map({length: PREFIXES[level] for level, length in LENGTHS.items()})
    if prefixes.isna().all():
        raise InputError("it is not by block group, tract or PUMA.")
    is_kept = prefixes.notna().to_numpy()
    return frame[is_kept].set_axis(pd.Index(prefixes[is_kept].astype(str) + geoids[is_kept].astype(str)))


def _from_tidycensus(download: Download) -> pd.DataFrame:
    """The long shape has a row for each line, and the wide one has the Bureau's columns."""
    lines = [name for name in download.header if _LINE_OR_MARGIN.fullmatch(name)]
    long = list(filter(None, map(download.find, ["variable", "estimate", "moe", "value"])))
    table = read_columns([download], list(filter(None, [*map(download.find, ["GEOID", "NAME"]), *(lines or long)])))
    geoids = table.column("GEOID").astype("string")
    names = table.column("NAME").astype("string").fillna("") if table.find("NAME") else pd.Series("", geoids.index)
    for word, level in (("Tract", "tract"), ("Block Group", "block_group")):  # a spreadsheet drops a leading zero
        geoids = geoids.mask(names.str.contains(word), geoids.str.zfill(LENGTHS[level]))
    is_place = (geoids.str.len() == LENGTHS["PUMA"]) & ~names.str.contains("PUMA")  # whose GEOID is as long
    geoids = geoids.mask(is_place)
    if lines:
        return _with_geo_ids(pd.DataFrame({name: _figures(table, name) for name in lines}), geoids)
    endings = {"estimate": "E", "moe": "M", "value": ""}
    variables = table.column("variable").astype(str).str.removesuffix("E")
    if not (variables + "E").str.fullmatch(r"[A-Z]+\d+[A-Z]*_\d{3}N?E").any():
        raise InputError("its variables have names of their own. Download them without naming them.")
    cells = pd.concat(
        _with_geo_ids(pd.DataFrame({"column": variables + ending, "figure": _figures(table, name)}), geoids)
        for name, ending in endings.items()
        if table.find(name)
    ).set_index("column", append=True)["figure"]
    if cells.index.has_duplicates:
        raise InputError(f"it has {cells.index[cells.index.duplicated()][0][1]} twice for a zone. Keep one survey.")
    return cells.unstack().rename_axis(columns=None)


def _from_nhgis(download: Download, codebook: Mapping[str, str]) -> pd.DataFrame:
    columns = {}
    for name in download.header:
        for code, source in codebook.items():
            if (found := re.fullmatch(rf"{re.escape(code)}([EM]?)(\d{{3}})", name)) is not None:
                columns[name] = f"{source}_{found[2]}{found[1] or 'N'}"
    if not columns:
        raise InputError("it is from NHGIS, whose columns only its codebook explains. Put that in the folder too.")
    key = str(download.find("GISJOIN"))
    has_labels = bool(download.second_row) and " " in download.second_row[download.header.index(key)]
    table = read_columns([download], [key, *columns], header=1, skip=int(has_labels))
    parts = table.column(key).astype("string").str.extract(f"^{_GISJOIN.pattern}$").fillna("")
    is_puma = bool(download.find("PUMAA")) and download.second_row[download.header.index("PUMAA")] != ""
    geoids = parts[0] + parts[1] + parts[2] + (parts[3] if is_puma else "")
    return _with_geo_ids(pd.DataFrame({new: _figures(table, old) for old, new in columns.items()}), geoids)


def _columns_of(download: Download) -> dict[str, list[str]]:
    tables: dict[str, list[str]] = {}
    for name in download.header:
        if found := _LINE_OR_MARGIN.fullmatch(name):
            tables.setdefault(found["table"], []).append(name)
    return tables


def _without(download: Download, table: str) -> Download:
    return download._replace(header=[name for name in download.header if name not in _columns_of(download)[table]])


def _split_tables(downloads: list[Download]) -> Iterator[tuple[str, list[Download], pd.DataFrame]]:
    """Join the files of a table that none has whole, unless they disagree on a figure, as two surveys would."""
    for table in dict.fromkeys(name for download in downloads for name in _columns_of(download)):
        parts = [download for download in downloads if table in _columns_of(download)]
        columns = [_columns_of(part)[table] for part in parts]
        every = sorted(set().union(*columns))
        if any(len(column) == len(every) for column in columns):
            continue
        frames = [frame for part, column in zip(parts, columns, strict=True) for frame in _by_geo_id(part, column)]
        if frames:
            by_zone = pd.concat(frames).groupby(level=0)
            if np.allclose(by_zone.min(), by_zone.max(), equal_nan=True):
                yield table, parts, by_zone.max().reindex(columns=every)


def _by_geo_id(download: Download, columns: list[str]) -> Iterator[pd.DataFrame]:
    for coverage in coverages(download):
        options = layout_of(download) | {"derive": {"geoid": coverage.geoid}, "where": coverage.only_level}
        table = read_columns([download], [*coverage.key_columns, *columns], **options)
        frame = pd.DataFrame({name: _figures(table, name) for name in columns})
        yield frame.set_axis(pd.Index(PREFIXES[coverage.level] + table.column("geoid").astype(str)))
