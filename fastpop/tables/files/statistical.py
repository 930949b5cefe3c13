"""Samples from Stata, SPSS and SAS, with their value labels."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from fastpop.errors import InputError
from fastpop.tables.files.containers import require_library
from fastpop.tables.files.options import File
from fastpop.tables.labels.encoding import EXACT_FLOATS, Labels
from fastpop.tables.table import Table

# Each format's first bytes, with its name and its function in pyreadstat.
FORMATS = [
    (re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00"), "a Stata file", "read_dta"),
    (re.compile(rb"\$FL[23]"), "an SPSS file", "read_sav"),
    (re.compile(rb"\x00{12}\xc2\xea\x81\x60"), "a SAS file", "read_sas7bdat"),
    (re.compile(rb"HEADER RECORD\*{7}LIB"), "a SAS transport file", "read_xport"),
]


def statistical_format(start: bytes) -> tuple[str, str] | None:
    return next(((kind, function) for pattern, kind, function in FORMATS if pattern.match(start)), None)


def read_statistical(path: Path, file: File, kind: str, function: str) -> pd.DataFrame:
    """A column whose every value has a label holds those labels. The others keep their numbers."""
    pyreadstat = require_library("pyreadstat", "stats", file.name, kind)
    try:
        frame, described = getattr(pyreadstat, function)(str(path), encoding=file.encoding)
        labels = described.variable_value_labels
        if function == "read_sas7bdat" and (catalog := _catalog_of(path)):
            formats = pyreadstat.read_sas7bcat(str(catalog))[1].value_labels
            labels = {name: formats[key] for name, key in described.variable_to_label.items() if key in formats}
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise InputError(f"Cannot read {file.name}, which is {kind}: {error}. Save it again.") from None
    wanted = list(labels) if file.value_labels else []
    if isinstance(file.value_labels, list):
        wanted = [Table(frame, file.name).header(name) for name in file.value_labels]
    for name in frame:
        column = frame[name] = _typed(frame[name])
        if name in labels:  # what the user states of a code goes before its label
            column = column.mask(column.isin(Labels.of(file.marks_of(name) or []).numbers))
            relabelling = file.relabel.get(name, file.relabel)
            stated = relabelling if isinstance(relabelling, dict) else {}
            labels[name] = {code: stated.get(str(code).removesuffix(".0"), text) for code, text in labels[name].items()}
        is_labelled = name in labels and column.dropna().isin(list(labels[name])).all()
        if name in wanted and (is_labelled or isinstance(file.value_labels, list)):
            frame[name] = _labelled(column, labels.get(name, {}))
    return frame


def _catalog_of(path: Path) -> Path | None:
    """SAS keeps value labels in a file of their own."""
    candidates = path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")
    return next(filter(Path.is_file, candidates), None)


def _typed(column: pd.Series) -> pd.Series:
    """These programs store whole numbers as floats, and no text as empty text."""
    column = column.infer_objects()
    if column.dtype.kind != "f":
        return column if column.dtype.kind in "biuMm" else column.mask(column == "")
    known = column.dropna()
    if ((known % 1 == 0) & (known.abs() < EXACT_FLOATS)).all():
        return column.astype("Int64" if column.hasnans else "int64")
    return column


def _labelled(column: pd.Series, labels: dict[Any, str]) -> pd.Series:
    text = {value: labels.get(value, str(value)) for value in sorted(column.dropna().unique())}
    return column.map(text).astype(pd.CategoricalDtype(list(dict.fromkeys(text.values()))))
