"""ActivitySim's households and persons, by rules that a user can change."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from fastpop.arrays import Codes, offsets
from fastpop.errors import Findings, InputError, require_choice
from fastpop.interop.exports.anchors import Anchors
from fastpop.interop.exports.destination import exporting
from fastpop.interop.exports.numbering import Identifiers, Numbering
from fastpop.interop.pums import income_forms, with_blanks
from fastpop.methods.synthesize.inputs.control import QUARTERS
from fastpop.output.formats import CSV_BATCH, as_arrow, flattened
from fastpop.output.formulas import neutralise
from fastpop.output.source import UNITS, Chunk, Source
from fastpop.project.projects import read_toml
from fastpop.runner.side_by_side import in_order
from fastpop.tables.arguments import keys
from fastpop.tables.columns import TEXT_TYPES
from fastpop.tables.expressions.evaluator import Evaluator
from fastpop.tables.expressions.parsing import names_in
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.table import Table, fold

DEFAULT_RULES = Path(__file__).with_name("activitysim.toml")
RULES_COPY = "activitysim_rules.toml"  # beside the tables, to be read and changed
MEMBER_NUMBER = "member_number"
FINEST_ZONE = "finest_zone"
ZONE = "home_zone_id"
ANCHOR_ZONES = {"workplace_zone_id": "work", "school_zone_id": "school"}
INCOME = "_pums_income"
IS_QUARTERS = "_is_group_quarters"
IDENTIFIERS = {"households": ["household_id"], "persons": ["person_id", "household_id"]}
Rules = dict[str, dict[str, str]]  # by table and column, in the order of working: persons first


def export_activitysim(
    anchors: Anchors, folder: Path, rules: Path | None, zone: str | None, findings: Findings
) -> list[Path]:
    source = anchors.source
    if len(source.columns) < len(UNITS):
        raise InputError(f"ActivitySim needs households and persons, but there are only {next(iter(source.columns))}.")
    if zone is not None:
        require_choice("zone", source.find("households", zone) or zone, source.columns["households"])
    zone = source.find("households", zone or source.zone or "")
    chosen = _choose(_read_rules(rules, _rules_of_anchors(anchors, zone, findings)), source, zone)
    read = set().union(
        *(names_in(text) for unit_rules in chosen.values() for text in unit_rules.values()), filter(None, [zone])
    )
    wanted = {unit: list(filter(None, (source.find(unit, name) for name in sorted(read)))) for unit in UNITS}
    numbering = Numbering(source, findings)
    names = [f"{unit}.csv" for unit in UNITS]
    with (
        exporting(folder, names) as drafts,
        (drafts / names[0]).open("wb") as households,
        (drafts / names[1]).open("wb") as persons,
    ):
        offered = [] if rules else _offer_rules(folder, drafts, findings)
        written = {unit: [*_written(unit, chosen), *numbering.kept_columns(unit)] for unit in UNITS}
        files = dict(zip(UNITS, (households, persons), strict=True))
        for unit, file in files.items():
            header = pa.table({name: pa.nulls(0) for name in written[unit]})
            pyarrow.csv.write_csv(neutralise(header, findings), file)
        homeless = 0

        def numbered() -> Iterator[tuple[Chunk, Identifiers]]:
            nonlocal homeless
            for chunk in source.chunks(wanted):
                if len(chunk.households):
                    yield chunk, numbering.identifiers(chunk)
                else:
                    homeless += len(chunk.persons)

        def as_csv(item: tuple[Chunk, Identifiers], found: Findings) -> dict[str, pa.Buffer]:
            chunk, identifiers = item
            frames = _recode(numbering.frames(chunk, identifiers), chunk.household_of, chosen, zone, found)
            return {unit: _lines(frame[written[unit]], found) for unit, frame in frames.items()}

        for lines in in_order(as_csv, numbered(), findings):
            for unit, file in files.items():
                file.write(lines[unit])
    if homeless:
        findings.warn(f"{homeless:,} persons have no household, which ActivitySim needs, and are left out")
    return [*(folder / name for name in names), *offered]


def _lines(frame: pd.DataFrame, findings: Findings) -> pa.Buffer:
    stream = pa.BufferOutputStream()
    options = pyarrow.csv.WriteOptions(include_header=False, batch_size=CSV_BATCH)
    pyarrow.csv.write_csv(neutralise(flattened(as_arrow(frame)), findings), stream, options)
    return stream.getvalue()


def _rules_of_anchors(anchors: Anchors, home_zone: str | None, findings: Findings) -> dict[str, str]:
    """ActivitySim writes -1 for a person who has no such place."""
    rules = {}
    for name, purpose in ANCHOR_ZONES.items():
        if column := anchors.zone(purpose, home_zone, findings):
            kind = next(anchors.source.column("persons", column)).type
            is_text = getattr(kind, "value_type", kind) in TEXT_TYPES
            rules[name] = f"str(`{column}`).fillna('-1')" if is_text else f"`{column}`.fillna(-1)"
    return rules


def _read_rules(path: Path | None, of_persons: dict[str, str]) -> dict[str, dict[str, str | list[str]]]:
    """A user's rules are laid over the defaults. An empty text turns one off."""
    rules = read_toml(DEFAULT_RULES)
    rules["persons"] |= of_persons
    if path is not None:
        if not path.is_file():
            raise InputError(f"There is no file of rules at {path}. Copy {DEFAULT_RULES}, and edit it.")
        for unit, changed in keys.convert(read_toml(path), dict[str, dict[str, str | list[str]]], path.name).items():
            require_choice(f"{path.name}: a table", unit, UNITS)
            rules[unit] |= changed
    return {unit: {name: rule for name, rule in unit_rules.items() if rule} for unit, unit_rules in rules.items()}


def _choose(rules: dict[str, dict[str, str | list[str]]], source: Source, zone: str | None) -> Rules:
    """Take the first expression of each rule whose columns are there. A helper that no rule reads is dropped."""
    known = {fold(name) for names in source.columns.values() for name in names}
    known |= {MEMBER_NUMBER, "inf", "np", "household", *([FINEST_ZONE] if zone else [])}
    options = {
        (unit, name): [rule] if isinstance(rule, str) else rule for unit in rules for name, rule in rules[unit].items()
    }
    for name, forms in {INCOME: income_forms(), IS_QUARTERS: [f"{QUARTERS}.fillna(0) != 0"]}.items():
        options["households", name] = forms
    if not source.is_boolean("households", QUARTERS):
        del options["households", IS_QUARTERS]
    chosen: Rules = {unit: {} for unit in rules}
    lacking: dict[str, list[str]] = {}
    for unit, name in _in_order(options):
        absent = [sorted(read for read in names_in(text) if fold(read) not in known) for text in options[unit, name]]
        if all(absent):
            fewest = [" and ".join(names) for names in absent if len(names) == min(map(len, absent))]
            lacking.setdefault(" or ".join(fewest), []).append(name)
        else:
            chosen[unit][name] = options[unit, name][absent.index([])]
        known.add(fold(name))
    if lacking:
        listed = "; ".join(f"{columns}, for {', '.join(names)}" for columns, names in lacking.items())
        advice = f"Keep them in the sample, or give your own rules with --rules. The defaults are in {DEFAULT_RULES}."
        if source.is_cut:
            advice = "The output has only the columns that its project lists. Add these there, and run it again."
        if FINEST_ZONE in lacking:
            advice += f" For {FINEST_ZONE}, name a column with --zone."
        raise InputError(f"The population lacks columns that the rules read: {listed}. {advice}")
    return chosen


def _in_order(options: dict[tuple[str, str], list[str]]) -> list[tuple[str, str]]:
    """Return the rules that are written, each after the helpers that it reads."""
    helpers = {name: (unit, name) for unit, name in options if name.startswith("_")}
    ordered: list[tuple[str, str]] = []

    def add(rule: tuple[str, str]) -> None:
        for name in sorted(set().union(*map(names_in, options[rule]))):
            if name in helpers:
                add(helpers.pop(name))
        ordered.append(rule)

    for rule in options:
        if not rule[1].startswith("_"):
            add(rule)
    return ordered


def _written(unit: str, rules: Rules) -> list[str]:
    return list(dict.fromkeys([*IDENTIFIERS[unit], *(name for name in rules[unit] if not name.startswith("_"))]))


def _recode(
    given: tuple[pd.DataFrame, pd.DataFrame], household_of: Codes, rules: Rules, zone: str | None, findings: Findings
) -> dict[str, pd.DataFrame]:
    households, persons = map(with_blanks, given)
    sizes = np.bincount(household_of, minlength=len(households))
    persons[MEMBER_NUMBER] = np.arange(1, len(persons) + 1) - offsets(sizes)[household_of]
    if zone is not None:
        households[FINEST_ZONE] = households[zone]
    frames = {"households": households, "persons": persons}
    evaluators = {unit: Evaluator(Table(frame, f"the {unit}"), findings) for unit, frame in frames.items()}
    evaluators["households"].link(evaluators["persons"], household_of.view)
    for unit, unit_rules in rules.items():
        for name, expression in unit_rules.items():
            column = evaluators[unit].column(expression, f"The rule for {name}")
            if column.isna().any() and not name.startswith("_"):
                findings.warn(f"Some {unit} have no {name}, which ActivitySim may refuse", "Give its rule a .fillna().")
            if name in (ZONE, *ANCHOR_ZONES) and not _are_integers(column):
                advice = f"Choose another with --{ANCHOR_ZONES.get(name, 'zone')}."
                findings.warn(f"{name} is not a whole number, which ActivitySim needs", advice)
            frames[unit][name] = column
            for evaluator in evaluators.values():
                evaluator.forget(name)
    if not sizes.all():
        findings.warn("Some households have no persons, which ActivitySim may refuse")
    return frames


def _are_integers(column: pd.Series) -> bool:
    return bool((Labels.encode(column)[1].numbers % 1 == 0).all())


def _offer_rules(folder: Path, drafts: Path, findings: Findings) -> list[Path]:
    path = folder / RULES_COPY
    if not path.exists():
        (drafts / RULES_COPY).write_bytes(DEFAULT_RULES.read_bytes())
    elif path.read_bytes() != DEFAULT_RULES.read_bytes():
        findings.warn(f"{path} differs from the default rules, and was not used", "To use it, name it with --rules.")
        return []
    return [path]
