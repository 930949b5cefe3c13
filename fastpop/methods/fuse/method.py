"""The arguments of fuse, and their preparation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from fastpop.arrays import TINIEST, Array, Floats, sum_by_code
from fastpop.errors import Findings, InputError
from fastpop.limits import MAX_DONATED_COLUMNS, MAX_DONORS, MAX_MATCHED_COLUMNS, require_within
from fastpop.methods.extending import Choices, Extending, NewColumns, require_new, require_rows, take_or_null
from fastpop.methods.fit import Cause, FitBlock
from fastpop.methods.fuse import comparing
from fastpop.methods.fuse.donors import Answer, Coding, Donors, ExactGroups, Recipients
from fastpop.methods.fuse.matching import Chances, Matcher, Surveyed, survey
from fastpop.methods.job import CommonArguments, Mapper, Part, Section
from fastpop.methods.ranges import bootstrap_factors
from fastpop.population.loading import load_roster
from fastpop.population.roster import Unit
from fastpop.tables.arguments import require_distinct
from fastpop.tables.columns import for_output
from fastpop.tables.counting.matching import read_pairs
from fastpop.tables.files.options import Wanted
from fastpop.tables.geography.coordinates import address_columns
from fastpop.tables.geography.zones import REGION, Level
from fastpop.tables.inputs import KEY_COLUMNS, Inputs, TableSource
from fastpop.tables.labels.encoding import Labels, encode_sorted, numbered_streams
from fastpop.tables.output import new_ids, source_names
from fastpop.tables.table import Table, row_name

DONOR_ID = "donor_id"


@dataclass(frozen=True, kw_only=True)
class MatchingArguments(CommonArguments):
    """Those that schedule has too."""

    households: TableSource | None = None
    persons: TableSource | None = None
    household_id: str | None = None
    unit: Unit | None = None
    who: str | None = None
    donor_id: str = DONOR_ID
    weight: str | None = None
    exact: Sequence[str | Sequence[str]] = ()
    match: Sequence[str | Sequence[str]] = ()


@dataclass(frozen=True, kw_only=True)
class Arguments(MatchingArguments):
    """See :func:`fastpop.fuse`."""

    donors: TableSource
    donate: Sequence[str]


class Respondents(NamedTuple):
    table: Table
    ids: pa.Array
    codings: list[Coding]  # the exact ones first
    weights: Floats
    groups: ExactGroups

    @classmethod
    def read(
        cls,
        given: MatchingArguments,
        source: TableSource,
        recipients: Recipients,
        further: Sequence[str],
        inputs: Inputs,
    ) -> "Respondents":
        """Those without an identifier are numbered from 1. The ``further`` columns are read too."""
        exact, match = matched_pairs(given)
        read = [*further, *(name for _, name in (*exact, *match)), *filter(None, [given.weight])]
        table = inputs.load_records(
            source, "donors", Wanted(labels=[given.donor_id, *(name for _, name in exact)], read=read)
        )
        if not len(table):
            raise InputError(f"There are no rows in {table.name}.")
        require_within(f"The number of rows in {table.name}", len(table), MAX_DONORS)
        ids = pa.array(new_ids(1, len(table)))
        if table.find(given.donor_id) is not None or given.donor_id != DONOR_ID:
            table.require_unique(given.donor_id)
            ids = for_output(table.column(given.donor_id))
        codings = [Coding.read(pair, pair in exact, table, recipients) for pair in (*exact, *match)]
        weights = _weights(table, given, inputs)
        groups = ExactGroups(codings, weights > 0)
        problem = f"{table.name} has donors who are not used, since they have no usable value in an exact column"
        inputs.findings.warn_each(problem, "", (groups.of_donors < 0) & (weights > 0), row_name)
        if not groups.count:
            raise InputError(
                f"No row of {table.name} can be a donor. Each needs a weight, and a value in every exact column."
            )
        return cls(table, ids, codings, weights, groups)


def matched_pairs(given: MatchingArguments) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
    exact, match = (
        read_pairs(getattr(given, key), key, "recipient", "donor", may_be_alike=True) for key in ("exact", "match")
    )
    require_within("The number of columns in exact and match", len(exact) + len(match), MAX_MATCHED_COLUMNS)
    require_distinct((name for name, _ in (*exact, *match)), [], "A second column of exact and match")
    return exact, match


@dataclass
class Fusing(Extending):
    codings: list[Coding]
    donors: Donors
    groups: ExactGroups
    donated: NewColumns  # the identifier first
    surveyed: Surveyed
    chances: Chances
    zones: list[Level]

    @property
    def column(self) -> str:
        return next(iter(self.donated))

    def levels(self, columns: Sequence[str]) -> list[Level]:
        return self.zones

    def inspect(self, findings: Findings) -> None:
        labels, counts = list(self.surveyed.without), np.array(list(self.surveyed.without.values()))
        problem = "Some would get no donor, since none agrees in the exact columns"
        findings.warn_each(problem, "", counts, lambda kind: f"{counts[kind]:,} with {labels[kind]}")

    @cached_property
    def held_out(self) -> Section:
        """It fits a model of its own, and is the same for every replicate."""
        return comparing.held_out(self.codings, self.donors, self.groups.count)

    def added(self, *by_row: Array) -> NewColumns:
        return take_or_null(self.donated, by_row[0])

    def choose(self, seed: int, in_parallel: Mapper) -> Choices:
        donors, surveyed = self.donors, self.surveyed
        chosen = self.chances.draw(surveyed.cell_of, numbered_streams(seed, "fuse", 1))
        uses = sum_by_code(chosen, len(donors.weights))
        totals, served = (np.bincount(donors.groups + 1, side)[1:] for side in (donors.weights, uses))
        expected = donors.weights * np.append(surveyed.by_group / np.maximum(totals, TINIEST), 0)[donors.groups]

        names = pa.array([*self.groups.names(), *surveyed.without], pa.string())
        targets = np.array([*surveyed.by_group, *surveyed.without.values()])[:, None]
        results = np.append(served, np.zeros(len(surveyed.without)))[:, None]
        level = ", ".join(str(coding.name) for coding in self.groups.codings) or REGION
        fit = FitBlock("recipients with a donor", level, names, ["recipients"], targets, results, Cause.NO_DONOR)
        name, ids = next(iter(self.donated.items()))
        figures = {"fair_share": expected, "uses": uses}
        sections = [
            Section("What matching cannot know", comparing.LIMITS),
            comparing.beside_the_survey(self.codings, donors, surveyed, chosen, uses),
            comparing.use_of_donors(uses, expected),
            self.held_out,
        ]
        table = pa.table({source_names([name], figures)[name]: ids} | figures)
        return Choices((chosen,), Part({"donors": table}, [fit], sections=sections))


def prepare(given: Arguments, inputs: Inputs) -> Fusing:
    exact, _ = matched_pairs(given)
    if not len(given.donate):
        raise InputError("donate must name the columns to copy.")
    require_within("The number of columns in donate", len(given.donate), MAX_DONATED_COLUMNS)
    recipients = _load(given, inputs, [name for name, _ in exact])
    table, ids, codings, weights, groups = Respondents.read(given, given.donors, recipients, given.donate, inputs)
    headers = [table.header(name) for name in given.donate]
    names = source_names(headers, address_columns(table))  # a respondent's address is nobody else's
    require_new(
        [given.donor_id, *map(names.__getitem__, headers)],
        recipients.table,
        "Give the donors' another name, with rename.",
    )
    donated = {str(given.donor_id): ids} | {name: for_output(table.column(header)) for header, name in names.items()}
    answers = [Answer.read(table, name) for name in given.donate]
    donors = Donors([coding.of_donors for coding in codings], groups.of_donors, weights, answers)
    matcher = Matcher(codings, donors, groups.count)
    surveyed = survey(recipients, codings, groups, matcher, inputs.threads, inputs.findings)
    zones = [] if given.boundaries is None else [mapped_zones(recipients, inputs, given.boundaries)]
    chances = matcher.chances(surveyed.census)
    return Fusing(recipients.roster, recipients.unit, None, codings, donors, groups, donated, surveyed, chances, zones)


def _load(given: Arguments, inputs: Inputs, labels: list[str]) -> Recipients:
    sources = {"households": given.households, "persons": given.persons}
    stated = [unit for unit, source in sources.items() if source is not None]
    if not stated:
        raise InputError("There are no recipients. Give households, or persons.")
    if given.unit is None and len(stated) > 1:
        raise InputError('With both households and persons, say which get a donor: unit = "households" or "persons".')
    unit = given.unit or stated[0]
    roster = load_roster(sources, given.household_id, labels, inputs)
    require_rows(roster, unit)
    return Recipients(roster, unit, given.who, roster.meeting(unit, given.who, inputs.findings))


def _weights(table: Table, given: MatchingArguments, inputs: Inputs) -> Floats:
    weights = table.weights(given.weight, is_survey=True)
    if inputs.bootstrap is not None:
        inputs.is_resampled = True
        weights = weights * bootstrap_factors(inputs.bootstrap, f"bootstrap {given.donor_id}", len(weights))
    return weights / (weights.max() or 1)


def mapped_zones(recipients: Recipients, inputs: Inputs, boundaries: TableSource) -> Level:
    """Take the project's zones if the boundaries have them, or else any column that both have."""
    properties = inputs.boundaries(boundaries).properties
    known = inputs.origin.notes.get(KEY_COLUMNS, {}).get("zone")
    roster, unit = recipients[:2]
    names = filter(None, [known, *properties.headers])
    name = next((name for name in names if properties.find(name) and roster.has(unit, name)), known)
    if name is None:
        return Level(Labels.of(["all"]), None, recipients.table.name)
    holder = roster.holder(unit, name)
    return Level(encode_sorted(holder.distinct(holder.header(name)))[1], holder.header(name), recipients.table.name)
