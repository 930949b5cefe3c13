"""ActivitySim's households and persons: their identifiers, and the columns that its rules give."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from fastpop.arrays import Ints, offsets
from fastpop.errors import Findings, InputError, require_choice
from fastpop.interop.exports.destination import exporting, offer
from fastpop.interop.pums import income_forms, no_value_marks, whole_with_blanks, with_blanks
from fastpop.methods.schedule.places import Anchors
from fastpop.methods.synthesize.inputs.control import QUARTERS
from fastpop.output.guarding import stop_at_codes, unsettled
from fastpop.output.lines import Lines
from fastpop.population.roster import UNITS, Chunk, Roster
from fastpop.project.projects import read_toml
from fastpop.tables.arguments import conform
from fastpop.tables.columns import TEXT_TYPES, parse_numbers
from fastpop.tables.expressions.evaluator import Evaluator
from fastpop.tables.expressions.parsing import names_in, ordered_names
from fastpop.tables.expressions.values import Numbers, as_array, read_whole
from fastpop.tables.labels.codes import extremes
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.output import new_ids, to_frame
from fastpop.tables.table import Table, fold
from fastpop.threads import in_order

KEYS = {"households": "household_id", "persons": "person_id"}

MEMBER_NUMBER = "member_number"
FINEST_ZONE = "finest_zone"
ZONE = "home_zone_id"
ANCHOR_ZONES = {"workplace_zone_id": "work", "school_zone_id": "school"}
Rules = dict[str, dict[str, str]]  # by table and column, in the order of working: persons first


class Identifiers(NamedTuple):
    """By table and column."""

    keys: dict[str, dict[str, Ints]]
    replaced: dict[str, dict[str, pa.ChunkedArray]]  # the old identifiers, where they are not the keys


class Numbering:
    """Identifiers that are such numbers stay. Others are replaced by 1, 2, ..., and kept in a further column."""

    def __init__(self, source: Roster, findings: Findings) -> None:
        self.source = source
        columns = {"households": source.household_ids["households"], "persons": source.person_id}
        self._next = {unit: 1 for unit, name in columns.items() if name and not _are_fit(source, unit, name)}
        for unit in self._next:
            findings.warn(
                f"The {unit}' {columns[unit]} is not a distinct whole number, which ActivitySim needs, so they are "
                f"numbered from 1",
                f"The column source_{KEYS[unit]} has the old identifiers.",
            )

    def kept_columns(self, unit: str) -> list[str]:
        return [f"source_{KEYS[unit]}"] if unit in self._next else []

    def identifiers(self, chunk: Chunk) -> Identifiers:
        """Chunks must come in order."""
        given = {"households": chunk.households[self.source.household_ids["households"]], "persons": chunk.person_ids}
        keys = {unit: {KEYS[unit]: self._keys(unit, ids)} for unit, ids in given.items()}
        keys["persons"]["household_id"] = keys["households"]["household_id"].take(chunk.household_of)
        return Identifiers(keys, {unit: dict.fromkeys(self.kept_columns(unit), ids) for unit, ids in given.items()})

    def _keys(self, unit: str, ids: pa.ChunkedArray) -> Ints:
        if unit not in self._next:
            return np.asarray(ids.cast(pa.int64()))
        self._next[unit] += len(ids)
        return new_ids(self._next[unit] - len(ids), len(ids))


def _are_fit(source: Roster, unit: str, name: str) -> bool:
    """Identifiers that rise, as fastpop's own do, are known to be distinct without being held."""
    last = np.zeros(0, np.int64)
    is_rising = True
    for column in source.column(unit, name):
        try:
            ids = column.cast(pa.int64())
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return False
        if ids.null_count:
            return False
        following = np.append(last, ids.to_numpy())
        is_rising = is_rising and bool((following[1:] > following[:-1]).all())
        last = following[-1:]
    if is_rising:
        return True
    every = np.concatenate([np.asarray(column.cast(pa.int64())) for column in source.column(unit, name)])
    return len(np.unique(every)) == len(every)


class Recoder(NamedTuple):
    rules: Rules
    zone: str | None  # the households' column that stands for the finest zone
    person_columns: list[str]  # which a chunk without persons does not list

    def recode(self, chunk: Chunk, identifiers: Identifiers, findings: Findings) -> dict[str, dict[str, pa.Array]]:
        """Return each table's identifiers, and the columns of its rules that are no helpers."""
        evaluators = self._evaluators(chunk, identifiers, findings)
        columns = {unit: {name: pa.array(ids) for name, ids in keys.items()} for unit, keys in identifiers.keys.items()}
        for unit, rules in self.rules.items():
            evaluator = evaluators[unit]
            for name, expression in rules.items():
                value = evaluator.value(expression, f"The rule for {name}")
                evaluator.scope.define(name, value)
                if not name.startswith("_"):
                    columns[unit][name] = as_array(value, len(evaluator.table))
                    _warn_of_faults(unit, name, columns[unit][name], findings)
        return {unit: columns[unit] | identifiers.replaced[unit] for unit in columns}

    def _evaluators(self, chunk: Chunk, identifiers: Identifiers, findings: Findings) -> dict[str, Evaluator]:
        members = chunk.persons
        if not len(members):
            members = pa.table(dict.fromkeys(self.person_columns, pa.nulls(0, pa.float64())))
        households = _evaluator(chunk.households, "the households", findings)
        persons = _evaluator(members, "the persons", findings)
        households.link(persons, chunk.household_of.view)
        evaluators = {"households": households, "persons": persons}
        for unit, keys in identifiers.keys.items():
            for name, ids in keys.items():
                evaluators[unit].scope.define(name, Numbers(ids))

        sizes = np.bincount(chunk.household_of, minlength=len(chunk.households))
        if not sizes.all():
            findings.warn("Some households have no persons, which ActivitySim may refuse")
        firsts = offsets(sizes).take(chunk.household_of)
        persons.scope.define(MEMBER_NUMBER, Numbers(np.arange(1, len(firsts) + 1) - firsts))
        if self.zone is not None:
            households.scope.define(FINEST_ZONE, households.scope.read(self.zone))
        return evaluators


def _evaluator(table: pa.Table, name: str, findings: Findings) -> Evaluator:
    """Nearly all that rules read is whole numbers, whose way through pandas would take longer than the rules."""
    whole = [field.name for field in table.schema if pa.types.is_signed_integer(field.type)]
    others = table.drop_columns(whole)
    frame = to_frame(others).reset_index(drop=True) if others.num_columns else pd.DataFrame(index=range(len(table)))
    evaluator = Evaluator(Table(with_blanks(frame), name), findings)
    for column in whole:
        evaluator.scope.define(column, whole_with_blanks(column, read_whole(table[column])))
    return evaluator


def _warn_of_faults(unit: str, name: str, column: pa.Array, findings: Findings) -> None:
    if column.null_count:
        findings.warn(f"Some {unit} have no {name}, which ActivitySim may refuse", "Give its rule a .fillna().")
    if name in (ZONE, *ANCHOR_ZONES) and not _are_integers(column):
        advice = f"Choose another with --{ANCHOR_ZONES.get(name, 'zone')}."
        findings.warn(f"{name} is not a whole number, which ActivitySim needs", advice)


def _are_integers(column: pa.Array) -> bool:
    if pa.types.is_dictionary(column.type):
        column = column.dictionary.take(column.indices.unique())
    return bool((Labels(column.drop_null()).numbers % 1 == 0).all())


# ActivitySim's households and persons, by rules that a user can change.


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
        header: [extremes(parse_numbers(chunk.unique().to_pandas())) for chunk in source.column(unit, header)]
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
