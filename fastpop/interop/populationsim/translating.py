"""A PopulationSim project as the arguments of a method, beginning with its ``controls.csv``."""

import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastpop.arrays import Array
from fastpop.errors import Findings, InputError, require_choice
from fastpop.interop.populationsim.expressions import as_condition
from fastpop.interop.populationsim.outputs import is_asked, output_files
from fastpop.interop.populationsim.settings import Folders, Settings, read_settings
from fastpop.interop.populationsim.sources import Source, read_source, recoded
from fastpop.report.tally import is_pictured
from fastpop.tables.expressions.evaluator import Evaluator
from fastpop.tables.expressions.parsing import as_name, total_kind
from fastpop.tables.files.options import File, Wanted
from fastpop.tables.files.reading import read_file
from fastpop.tables.labels.encoding import Labels, recode
from fastpop.tables.table import Table, fold, row_name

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


# A PopulationSim project's folder as the values of a project file.


WORD = re.compile(r"\w+")

GEOGRAPHY = "geo_cross_walk"

SAMPLE = ("households", "persons", GEOGRAPHY)  # the tables that a repopulation takes from the earlier run


def needed_columns(settings: Settings, entries: Mapping[str, Any], controls: Path) -> dict[str, Callable[[str], bool]]:
    """Return a test of the headers for each table of the sample that no output file copies whole.

    A header is needed if it is a word of the settings or of a control's expression, or if the report may picture it.
    One that is not a single word is always read, since it can be quoted in several ways.
    """
    if not (settings.output_synthetic_population or settings.NO_INTEGERIZATION_EVER):
        return {}
    expressions = spec_column(read_spec(controls, Findings()), "expression")
    words = set(WORD.findall(fold(" ".join([str(settings), str(entries), *expressions]))))

    def is_needed(header: str) -> bool:
        return fold(header) in words or is_pictured(header) or not WORD.fullmatch(fold(header))

    return {unit: is_needed for unit in ("households", "persons") if not is_asked(settings, unit)}


def cut_to_common_zones(
    settings: Settings, tables: dict[str, str], total_field: str, sources: dict[str, Source], findings: Findings
) -> None:
    """As in PopulationSim, the region is the zones that both the crosswalk and the finest control table list."""

    def cut(name: str, level: str, to: str) -> None:
        (codes, zones) = sources[name].table.labels(level)
        theirs = sources[to].table.labels(level)[1]
        absent = np.asarray(theirs.find(zones) < 0)
        if absent.any() and not absent.all():
            problem = f"{sources[name].table.name} has a {level} that {sources[to].table.name} lacks, which is left out"
            findings.warn_each(problem, "", absent, zones.__getitem__)
            sources[name] = sources[name].only(~absent[codes])

    if (finest := settings.geographies[-1]) in tables:
        _cut_empty_orphans(settings.geographies, tables[finest], total_field, sources)
        cut(GEOGRAPHY, finest, tables[finest])
        _cut_empty_zones(finest, tables, total_field, sources, findings)
    for level, name in tables.items():
        cut(name, level, GEOGRAPHY)


def _cut_empty_orphans(levels: list[str], finest_table: str, total_field: str, sources: dict[str, Source]) -> None:
    """A zone without households, such as a lake or an external station, need not lie in any larger one."""
    crosswalk, totals = sources[GEOGRAPHY].table, sources[finest_table].table
    is_orphan = np.any([crosswalk.column(level).isna() for level in levels], axis=0)
    if is_orphan.any() and totals.find(total_field) is not None:
        codes, listed = totals.labels(levels[-1])
        households = np.bincount(codes, np.nan_to_num(totals.numbers(total_field)).clip(0), len(listed))
        zone_of, zones = crosswalk.labels(levels[-1], allow_missing=True)
        found = recode(zone_of, listed.find(zones))
        is_cut = is_orphan & (np.append(households, 0)[found] == 0)
        sources[GEOGRAPHY] = sources[GEOGRAPHY].only(~is_cut)
        sources[finest_table] = sources[finest_table].only(~np.isin(codes, found[is_cut]))


def _cut_empty_zones(
    finest: str, tables: dict[str, str], total_field: str, sources: dict[str, Source], findings: Findings
) -> None:
    """A zone without households needs no row in its level's table. One that has a row stays, to show in the fit."""
    totals = sources[tables[finest]].table
    if totals.find(total_field) is None:
        return
    total_codes, listed = totals.labels(finest)
    households = np.bincount(total_codes, np.nan_to_num(totals.numbers(total_field)).clip(0), len(listed))
    for level, name in tables.items():
        crosswalk = sources[GEOGRAPHY].table
        finest_codes, finest_zones = crosswalk.labels(finest)
        codes, zones = crosswalk.labels(level)
        held = np.bincount(codes, households[listed.find(finest_zones)[finest_codes]], len(zones))
        is_cut = (held == 0) & (sources[name].table.labels(level)[1].find(zones) < 0)
        if is_cut.any():
            problem = f"{sources[name].table.name} lacks a {level} without households, which is left out"
            findings.warn_each(problem, "", is_cut, zones.__getitem__)
            sources[GEOGRAPHY] = sources[GEOGRAPHY].only(~is_cut[codes])
            totals_kept = sources[GEOGRAPHY].table.labels(finest)[1].find(listed)[total_codes] >= 0
            sources[tables[finest]] = sources[tables[finest]].holding(totals.frame[totals_kept].reset_index(drop=True))


def cut_sample(settings: Settings, sources: dict[str, Source], findings: Findings) -> None:
    """Keep the households with a weight above 0 and a seed zone of the crosswalk, and their persons.

    A sample is meant to have weights of 0 and other regions, so only the report's section on the inputs counts those.
    """
    _cut_orphans(settings, sources, findings)
    sample = sources["households"].table
    weight = sample.header(settings.household_weight_col)
    seed = sample.header(settings.seed_geography)
    weights = sample.numbers(weight)
    codes, zones = Labels.encode(sample.column(seed))
    for problem, is_faulty in ((f"no {weight}, or a negative one", ~(weights >= 0)), (f"no {seed}", codes < 0)):
        findings.warn_each(f"{sample.name} has households with {problem}, which are left out", "", is_faulty, row_name)
    is_inside = sources[GEOGRAPHY].table.labels(settings.seed_geography)[1].find(zones) >= 0
    tests = [] if (weights > 0).all() else [f"({as_name(weight)} > 0).fillna(False)"]
    if is_inside.any() and not (is_inside.all() and (codes >= 0).all()):
        inside = zones.values.filter(is_inside).to_pylist()
        tests.append(f"{as_name(seed)}.isin({inside!r}).fillna(False)")
    if tests:
        sources["households"] = sources["households"].keeping(" and ".join(tests))
        key = settings.household_id_col
        persons = sources["persons"]
        codes, labels = persons.table.references(key)
        is_kept = sources["households"].table.identifiers(key).find(labels)[codes] >= 0
        cut = persons.only(is_kept)
        follows = "where" in sources["households"].given  # the persons of a household that ``where`` drops go with it
        sources["persons"] = persons._replace(table=cut.table) if follows else cut


def _cut_orphans(settings: Settings, sources: dict[str, Source], findings: Findings) -> None:
    key = settings.household_id_col
    households = sources["households"].table
    codes, labels = Labels.encode(sources["persons"].table.column(key))
    is_orphan = np.append(Labels.encode(households.column(key))[1].find(labels) < 0, True)
    if is_orphan[codes].any():
        problem = (
            f"{sources['persons'].table.name} has persons whose {key} is not in {households.name}, who are left out"
        )
        counts = np.bincount(codes % len(is_orphan), minlength=len(is_orphan)) * is_orphan
        findings.warn_each(problem, "", counts, lambda code: labels[code] if code < len(labels) else "none")
        sources["persons"] = sources["persons"].only(~is_orphan[codes])


class Translation(NamedTuple):
    values: dict[str, Any]  # of a project file, in which a table that had to be changed is a DataFrame
    settings: Settings
    spec: Spec
    sources: dict[str, Source]
    paths: list[Path]  # of the settings and controls
    entries: dict[str, dict[str, Any]]  # of the input table list, by table, each with its file's full name


def translate(
    folders: Folders, findings: Findings, earlier_entries: Callable[[], dict[str, Any]], *, for_files: bool = False
) -> Translation:
    """A translation ``for_files`` has only those columns of the sample that the controls and output files need."""
    settings, paths = read_settings(folders, findings)
    entries = earlier_entries() if settings.repopulates else {}
    entries |= {str(entry.get("tablename")): entry for entry in settings.input_table_list}
    controls = settings.repop_control_file_name if settings.repopulates else settings.control_file_name
    needed = needed_columns(settings, entries, folders.config_file(controls)) if for_files else {}
    sources: dict[str, Source] = {}

    def load(names: Iterable[str]) -> None:
        for name in sorted(names, key=lambda table: list(entries).index(table) if table in entries else 0):
            with findings.catching():
                if name not in entries:
                    raise InputError(f"settings.yaml, input_table_list, has no table {name}. Add it.")
                if name not in sources:
                    path = folders.data_file(str(entries[name].get("filename")), settings.data_dir, findings)
                    source = read_source(entries[name], path, findings, needed.get(name))
                    sources[name] = (
                        recoded(source, entries[name], sources) if settings.recode_pipeline_columns else source
                    )
        findings.raise_errors()

    recodes = any(entry.get("recode_columns") for entry in entries.values())
    load([*SAMPLE, *(name for name in entries if recodes or is_asked(settings, name))])
    paths.append(folders.config_file(controls))
    rows = read_spec(paths[-1], findings)
    fields = dict(zip(spec_column(rows, "target"), spec_column(rows, "control_field"), strict=True))
    require_choice("settings.yaml, total_hh_control", settings.total_hh_control, fields)
    controlled = spec_column(rows, "geography")
    tables = {level: f"{level}_control_data" for level in settings.geographies[::-1] if level in controlled}
    load(tables.values())
    if settings.repopulates:  # the earlier run's households come from the sample of its whole region
        cut_sample(settings, sources, Findings())
        cut_to_common_zones(settings, tables, fields[settings.total_hh_control], sources, Findings())
    else:
        cut_to_common_zones(settings, tables, fields[settings.total_hh_control], sources, findings)
        cut_sample(settings, sources, findings)
    spec = translate_controls(rows, settings, sources, findings)
    findings.raise_errors()
    for level, name in tables.items():
        counted = [target.field for target in spec.targets if target.level == level and (target.counts >= 0).all()]
        sources[name] = _without_negatives(sources[name], counted, findings)
    values = {
        "method": "fit_weights" if settings.NO_INTEGERIZATION_EVER else "synthesize",
        "seed": settings.rng_base_seed,
        "households": sources["households"].given,
        "persons": sources["persons"].given,
        "household_id": settings.household_id_col,
        "weight": settings.household_weight_col,
        "relative_weights": True,  # PopulationSim scales them to each seed zone
        "geography": sources[GEOGRAPHY].given,
        "levels": settings.geographies,
        "sample_level": settings.seed_geography,
        "expansion": settings.expansion(),
        "controls": [{"table": sources[tables[control["level"]]].given} | control for control in spec.controls],
        "files": output_files(settings, sources, findings),
    }
    named = {name: entries[name] | {"filename": str(sources[name].path.absolute())} for name in SAMPLE}
    return Translation(values, settings, spec, sources, paths, named)


def _without_negatives(source: Source, fields: list[str], findings: Findings) -> Source:
    derive = {}
    for name in fields:
        values = source.table.numbers(name)
        if (values < 0).any():
            derive[source.table.header(name)] = f"clip({as_name(source.table.header(name))}, 0)"
            findings.warn_each(
                f"{source.table.name} has negative targets, which are taken as 0",
                "",
                np.where(values < 0, values, 0),
                lambda row, name=name, values=values: f"{values[row]:g} for {name} in {row_name(row)}",  # type: ignore[misc]
            )
    return source.deriving(derive)
