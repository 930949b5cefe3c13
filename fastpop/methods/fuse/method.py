"""The arguments of fuse, and their preparation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import pyarrow as pa

from fastpop.arrays import Floats
from fastpop.errors import Findings, InputError
from fastpop.methods.carrying import Columns, project_of
from fastpop.methods.extending.records import Records, Unit, require_new
from fastpop.methods.extending.stored import Stored
from fastpop.methods.fuse.coding import Coding
from fastpop.methods.fuse.donors import Answer, Donors, ExactGroups
from fastpop.methods.fuse.job import Fusing
from fastpop.methods.fuse.matching import Matcher
from fastpop.methods.fuse.recipients import Recipients
from fastpop.methods.fuse.survey import survey
from fastpop.methods.job import CommonArguments
from fastpop.methods.resampling import bootstrap_factors
from fastpop.tables.arguments.keys import require_distinct
from fastpop.tables.columns import for_output
from fastpop.tables.counting.matching import read_pairs
from fastpop.tables.files.options import Wanted
from fastpop.tables.geography.zones import Level
from fastpop.tables.inputs import KEY_COLUMNS, Inputs, TableSource
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.output import new_ids
from fastpop.tables.table import Table, row_name

DONOR_ID = "donor_id"


@dataclass(frozen=True, kw_only=True)
class Arguments(CommonArguments):
    """See :func:`fastpop.fuse`."""

    households: TableSource | None = None
    persons: TableSource | None = None
    household_id: str | None = None
    unit: Unit | None = None
    who: str | None = None
    donors: TableSource
    donor_id: str = DONOR_ID
    weight: str | None = None
    exact: Sequence[str | Sequence[str]] = ()
    match: Sequence[str | Sequence[str]] = ()
    donate: Sequence[str]


def prepare(given: Arguments, inputs: Inputs) -> Fusing:
    findings = inputs.findings
    exact, match = (
        read_pairs(getattr(given, key), key, "recipient", "donor", may_be_alike=True) for key in ("exact", "match")
    )
    pairs = [*exact, *match]
    require_distinct((name for name, _ in pairs), [], "A second column of exact and match")
    if not len(given.donate):
        raise InputError("donate must name the columns to copy.")
    recipients = Recipients(_load(given, inputs, [name for name, _ in exact]), given.who, findings)
    require_new([given.donor_id, *given.donate], recipients.table, "Give the donors' another name, with rename.")
    read = [*given.donate, *(name for _, name in pairs), *filter(None, [given.weight])]
    wanted = Wanted(labels=[given.donor_id, *(name for _, name in exact)], read=read)
    table = inputs.load_records(given.donors, "donors", wanted)
    if not len(table):
        raise InputError(f"There are no rows in {table.name}.")
    donated = _donated(table, given)

    first, meets = recipients.chunk(0, [name for name, _ in pairs], Findings())
    codings = [
        Coding.read(pair, pair in exact, table, first.column(pair[0])[meets], partial(recipients.labels, pair[0]))
        for pair in pairs
    ]
    for coding in codings:
        if coding.knots is not None:
            first.guard_amounts(coding.name, meets)
    weights = _weights(table, given, inputs)
    groups = ExactGroups(codings, weights > 0)
    problem = f"{table.name} has donors who are not used, since they have no usable value in an exact column"
    findings.warn_each(problem, "", (groups.of_donors < 0) & (weights > 0), row_name)
    if not groups.count:
        raise InputError(
            f"No row of {table.name} can be a donor. Each needs a weight, and a value in every exact column."
        )
    answers = [Answer.read(table, name) for name in given.donate]
    donors = Donors([coding.of_donors for coding in codings], groups.of_donors, weights, answers)
    matcher = Matcher(codings, donors, groups.count)
    surveyed = survey(recipients, codings, groups, matcher, inputs.threads, findings)
    zones = [] if given.boundaries is None else [_mapped_zones(recipients, inputs, given.boundaries)]
    return Fusing(
        recipients.outgoing(), codings, donors, groups, donated, surveyed, matcher.chances(surveyed.census), zones
    )


def _load(given: Arguments, inputs: Inputs, labels: list[str]) -> Records | Stored:
    sources: dict[Unit, TableSource | None] = {"households": given.households, "persons": given.persons}
    stated = [unit for unit, source in sources.items() if source is not None]
    if not stated:
        raise InputError("There are no recipients. Give households, or persons.")
    if given.unit is None and len(stated) > 1:
        raise InputError('With both households and persons, say which get a donor: unit = "households" or "persons".')
    unit = given.unit or stated[0]
    source = sources[unit]
    if source is None and (project := project_of(sources[stated[0]])):
        source = project.beside(unit)
    if source is None:
        raise InputError(f"unit is {unit!r}, but there are none. Give that table too.")
    if stated == [unit] and (stored := Stored.open(source, unit, inputs)):
        return stored
    return Records.load({**sources, unit: source}, unit, given.household_id, labels, inputs)


def _donated(table: Table, given: Arguments) -> Columns:
    """Donors without an identifier are numbered from 1."""
    ids = pa.array(new_ids(1, len(table)))
    if table.find(given.donor_id) is not None or given.donor_id != DONOR_ID:
        table.require_unique(given.donor_id)
        ids = for_output(table.column(given.donor_id))
    return {str(given.donor_id): ids} | {
        str(table.header(name)): for_output(table.column(name)) for name in given.donate
    }


def _weights(table: Table, given: Arguments, inputs: Inputs) -> Floats:
    weights = table.weights(given.weight, is_survey=True)
    if inputs.bootstrap is not None:
        inputs.is_resampled = True
        weights = weights * bootstrap_factors(inputs.bootstrap, f"bootstrap {given.donor_id}", len(weights))
    return weights / (weights.max() or 1)


def _mapped_zones(recipients: Recipients, inputs: Inputs, boundaries: TableSource) -> Level:
    """Take the project's zones if the boundaries have them, or else any column that both have."""
    properties = inputs.boundaries(boundaries).properties
    known = inputs.origin.notes.get(KEY_COLUMNS, {}).get("zone")
    shared = [
        name for name in (known, *properties.frame.columns) if name and properties.find(name) and recipients.has(name)
    ]
    name = recipients.chunk(0, shared[:1], Findings())[0].header(shared[0]) if shared else known
    if name is None:
        return Level(Labels.of(["all"]), None, recipients.table.name)
    return Level(recipients.labels(name, of_all=True), name, recipients.table.name)
