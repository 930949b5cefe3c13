"""``controls.csv`` as controls."""

from pathlib import Path
from typing import Any, NamedTuple

from fastpop.arrays import Array
from fastpop.errors import Findings, InputError, require_choice
from fastpop.interop.populationsim.expressions import as_condition
from fastpop.interop.populationsim.settings import Settings
from fastpop.interop.populationsim.sources import Source
from fastpop.tables.expressions.evaluator import Evaluator
from fastpop.tables.expressions.parsing import total_kind
from fastpop.tables.files.options import File, Wanted
from fastpop.tables.files.reading import read_file
from fastpop.tables.table import Table

TEXT = ["target", "geography", "seed_table", "control_field", "expression"]


class Target(NamedTuple):
    """A row of the file."""

    name: str
    level: str
    unit: str
    field: str
    counts: Array  # by row of the unit's table


class Spec(NamedTuple):
    table: Table
    targets: list[Target]
    controls: list[dict[str, Any]]  # each one's ``table`` is left for the caller to give


def read_spec(path: Path, findings: Findings) -> Table:
    return read_file(File(str(path), comment="#"), Wanted(TEXT), findings)


def spec_column(spec: Table, name: str) -> list[str]:
    codes, labels = spec.labels(name)
    return [labels[code] for code in codes]


def translate_controls(spec: Table, settings: Settings, sources: dict[str, Source], findings: Findings) -> Spec:
    columns = [spec_column(spec, name) for name in TEXT]
    evaluators = {unit: Evaluator(sources[unit].table) for unit in ("households", "persons")}
    targets = []
    totals = []
    counted = []
    for name, level, unit, field, expression, importance in zip(*columns, spec.counts("importance"), strict=True):
        with findings.catching():
            where = f"{spec.name}, {name}"
            require_choice(f"{where}, geography", level, settings.geographies)
            require_choice(f"{where}, seed_table", unit, evaluators)
            condition = as_condition(expression, unit, sources[unit].table, where, findings, sources[unit].index_column)
            counts = evaluators[unit].counts(condition, where)[0]
            targets.append(Target(name, level, unit, field, counts))
            if name == settings.total_hh_control:
                _require_everyone(counts, unit, where)
                totals.append({"name": name, "level": level, "total": field})
            elif importance > 0:
                control = {"name": name, "level": level, "unit": unit, "importance": float(importance)}
                counted.append((control | {"columns": {field: condition}}, counts))
            else:
                findings.warn(f"{where} has importance 0, and so is left out")
    return Spec(spec, targets, totals + _joined(counted))


def _require_everyone(counts: Array, unit: str, where: str) -> None:
    if unit != "households" or (counts != 1).any():
        raise InputError(
            f"{where} is the total of households, so must count each one. Remove the others from the sample."
        )


def _joined(counted: list[tuple[dict[str, Any], Any]]) -> list[dict[str, Any]]:
    """Join neighbours that count each sample row once between them, so that their sum is checked against the total."""
    controls = []
    first = 0
    while first < len(counted):
        control, counts = counted[first]
        hits = counts.astype(float)
        end = first + 1
        columns = dict(control["columns"])
        for other, counts in counted[first + 1 :]:
            alike = all(other[key] == control[key] for key in ("level", "unit", "importance"))
            if not alike or set(other["columns"]) & set(columns) or (hits + counts > 1).any():
                break
            hits = hits + counts
            columns = columns | other["columns"]
            end = end + 1
        if end > first + 1 and hits.all() and not any(map(total_kind, columns.values())):
            control = control | {"name": f"{control['name']}..{counted[end - 1][0]['name']}", "columns": columns}
        else:
            end = first + 1
        controls.append(control)
        first = end
    return controls
