"""ActivitySim's households and persons, by rules that a user can change."""

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.csv

from fastpop.errors import Findings, InputError, require_choice
from fastpop.interop.exports.destination import exporting, offer
from fastpop.interop.exports.recoding import (
    ANCHOR_ZONES,
    FINEST_ZONE,
    MEMBER_NUMBER,
    Identifiers,
    Numbering,
    Recoder,
    Rules,
)
from fastpop.interop.pums import income_forms, no_value_marks
from fastpop.methods.schedule.anchors import Anchors
from fastpop.methods.synthesize.inputs.control import QUARTERS
from fastpop.output.guarding import stop_at_codes, unsettled
from fastpop.output.lines import Lines
from fastpop.population.roster import UNITS, Chunk, Roster
from fastpop.project.projects import read_toml
from fastpop.tables.arguments import conform
from fastpop.tables.columns import TEXT_TYPES, parse_numbers
from fastpop.tables.expressions.parsing import names_in, ordered_names
from fastpop.tables.labels.codes import extremes
from fastpop.tables.table import fold
from fastpop.threads import in_order

DEFAULT_RULES = Path(__file__).with_name("activitysim.toml")
RULES_COPY = "activitysim_rules.toml"  # beside the tables, to be read and changed
EXTENSION = Path(__file__).with_name("keep_locations.py.txt")  # runs in the model, and not here
INCOME = "_pums_income"
IS_QUARTERS = "_is_group_quarters"
IDENTIFIERS = {"households": ["household_id"], "persons": ["person_id", "household_id"]}


def export_activitysim(
    anchors: Anchors, folder: Path, rules: Path | None, zone: str | None, fraction: float | None, findings: Findings
) -> list[Path]:
    source = anchors.roster
    if len(source.columns) < len(UNITS):
        raise InputError(f"ActivitySim needs households and persons, but there are only {next(iter(source.columns))}.")
    defaults = {
        "persons": _rules_of_anchors(anchors, zone, findings),
        "households": {"sample_rate": repr(fraction)} if fraction else {},
    }
    chosen = _choose(_read_rules(rules, defaults), source, zone)
    read = sorted(set().union(*(names_in(text) for unit_rules in chosen.values() for text in unit_rules.values())))
    wanted = {unit: list(filter(None, (source.find(unit, name) for name in read))) for unit in UNITS}
    wanted["households"] += filter(None, [zone])
    _guard_amounts(source, chosen)
    numbering = Numbering(source, findings)
    recoder = Recoder(chosen, zone, source.columns["persons"])
    names = [f"{unit}.csv" for unit in UNITS]
    with (
        exporting(folder, names) as drafts,
        (drafts / names[0]).open("wb") as households,
        (drafts / names[1]).open("wb") as persons,
    ):
        offered = [] if rules else offer(folder, drafts, RULES_COPY, DEFAULT_RULES.read_bytes())
        if not rules and not offered:
            problem = f"{folder / RULES_COPY} differs from the default rules, and was not used"
            findings.warn(problem, "To use it, name it with --rules.")
        if chosen["persons"].keys() & ANCHOR_ZONES:
            offered += offer(folder, drafts, EXTENSION.stem, EXTENSION.read_bytes())
        written = {unit: [*_written(unit, chosen), *numbering.kept_columns(unit)] for unit in UNITS}
        files = dict(zip(UNITS, (households, persons), strict=True))
        for unit, file in files.items():
            header = pa.table({name: pa.nulls(0) for name in written[unit]})
            file.write(Lines(header, findings).header)
        homeless = 0

        def numbered() -> Iterator[tuple[Chunk, Identifiers]]:
            nonlocal homeless
            for chunk in source.chunks(wanted):
                if len(chunk.households):
                    yield chunk, numbering.identifiers(chunk)
                else:
                    homeless += len(chunk.persons)

        def as_csv(item: tuple[Chunk, Identifiers], found: Findings) -> dict[str, list[bytes]]:
            tables = recoder.recode(*item, found)
            return {unit: _lines(columns, written[unit], found) for unit, columns in tables.items()}

        for lines in in_order(as_csv, numbered(), findings):
            for unit, file in files.items():
                file.writelines(lines[unit])
    if homeless:
        findings.warn(f"{homeless:,} persons have no household, which ActivitySim needs, and are left out")
    return [*(folder / name for name in names), *offered]


def _guard_amounts(source: Roster, rules: Rules) -> None:
    """An age of 999 would make a retired person. The PUMS files' own codes are known."""
    texts = [text for of_unit in rules.values() for text in of_unit.values()]
    amounts = set().union(*map(ordered_names, texts), (text for text in texts if text.isidentifier()))
    known = set(map(fold, [*no_value_marks(amounts), *source.household_ids.values(), *filter(None, [source.zone])]))
    values = {
        header: [extremes(parse_numbers(chunk.to_pandas())) for chunk in source.column(unit, header)]
        for name in unsettled(source, amounts)
        for unit in UNITS
        if fold(name) not in known and (header := source.find(unit, name))
    }
    no_value = "give the run's sample missing = {{ {name} = {codes} }}, and run it again"
    stop_at_codes(values, no_value, "give it missing = {{ {name} = [] }}")


def _lines(columns: dict[str, pa.Array], names: list[str], findings: Findings) -> list[bytes]:
    return list(map(bytes, Lines(pa.table({name: columns[name] for name in names}), findings).blocks()))


def _rules_of_anchors(anchors: Anchors, home_zone: str | None, findings: Findings) -> dict[str, str]:
    """ActivitySim writes -1 for a person who has no such place."""
    rules = {}
    for name, purpose in ANCHOR_ZONES.items():
        if columns := anchors.zones(purpose, home_zone, findings):
            kinds = [next(anchors.roster.column("persons", column)).type for column in columns]
            is_text = any(getattr(kind, "value_type", kind) in TEXT_TYPES for kind in kinds)
            values = [f"str(`{column}`)" if is_text else f"`{column}`" for column in columns]
            choices = [f"{value} if `{column}`.notna() else " for value, column in zip(values, columns, strict=True)]
            rules[name] = "".join(choices[:-1]) + values[-1] + (".fillna('-1')" if is_text else ".fillna(-1)")
    return rules


def _read_rules(path: Path | None, further: Rules) -> dict[str, dict[str, str | list[str]]]:
    """A user's rules are laid over the defaults. An empty text turns one off."""
    rules = read_toml(DEFAULT_RULES)
    for unit, of_unit in further.items():
        rules[unit] |= of_unit
    if path is not None:
        if not path.is_file():
            raise InputError(f"There is no file of rules at {path}. Copy {DEFAULT_RULES}, and edit it.")
        for unit, changed in conform(read_toml(path), dict[str, dict[str, str | list[str]]], path.name).items():
            require_choice(f"{path.name}: a table", unit, UNITS)
            rules[unit] |= changed
    return {unit: {name: rule for name, rule in unit_rules.items() if rule} for unit, unit_rules in rules.items()}


def _choose(rules: dict[str, dict[str, str | list[str]]], source: Roster, zone: str | None) -> Rules:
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
