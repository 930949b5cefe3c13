"""The preparation of schedule, and its job. Donors are drawn for all at once, and the days are made part by part."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import Array, Codes, Flags, Ints, run_starts, sum_by_code
from fastpop.errors import Findings, InputError, nearest, number
from fastpop.kernels.schedule.stops import NO_PARTY
from fastpop.methods.extending import Choices, Extending, NewColumns, require_new, require_rows, take_or_null
from fastpop.methods.fit import Cause, FitBlock
from fastpop.methods.fuse.donors import Recipients
from fastpop.methods.fuse.method import Respondents, mapped_zones, matched_pairs
from fastpop.methods.job import Ids, Mapper, Part
from fastpop.methods.schedule.arguments import Arguments
from fastpop.methods.schedule.clock import HOUR
from fastpop.methods.schedule.comparing import DayComparison, Sums, Trips
from fastpop.methods.schedule.days import DayMaker, Legs, Modes
from fastpop.methods.schedule.diaries import ADULT, ANCHORS, AT_HOME, COLUMNS, FREE, Diaries, Routines, read_diaries
from fastpop.methods.schedule.donors import DonorDays, Matching, Traits, diaries_of_given_donors
from fastpop.methods.schedule.places import Anchors, Places, Residence, home_axes, in_three_axes
from fastpop.population.loading import load_roster
from fastpop.population.roster import HOUSEHOLD_ID, PERSON_ID, TRIPS, Roster
from fastpop.tables.files.options import Wanted
from fastpop.tables.geography.zones import REGION, Level
from fastpop.tables.inputs import CRS, Inputs
from fastpop.tables.labels.encoding import Labels, numbered_streams, recode, streams
from fastpop.tables.output import coded, new_ids
from fastpop.tables.systems import stated_system

TRIED_TRIPS = 2000  # of the survey, which show whether its distances are in the unit of the coordinates
# The ratios of the lengths that can be made to those asked for. A small town may well lack a survey's long trips.
LEAST_RATIO, MOST_RATIO = 1 / 20, 5
LEAST_SPEED, MOST_SPEED = 0.3, 300  # km/h of the survey's median trip
FAR_OFF = 2  # times a donor's length


class Link(NamedTuple):
    """How the persons come by their diaries: by a matching, or by the donors that they have."""

    days: DonorDays
    is_young: Flags  # by diary
    joint: Codes  # by stop
    donated: NewColumns
    matching: Matching | None = None
    given_donors: tuple[Codes, Ints] | None = None  # each person's, and where each donor's diaries start


@dataclass
class Scheduling(Extending):
    residence: Residence
    maker: DayMaker
    link: Link
    comparison: DayComparison
    of_survey: Sums
    fit: list[FitBlock]
    zones: list[Level]
    scheduled: Array | None  # the persons who meet ``who``, unless all do

    @property
    def column(self) -> str:
        return TRIPS

    def levels(self, columns: Sequence[str]) -> list[Level]:
        return self.zones

    def inspect(self, findings: Findings) -> None:
        for block in self.fit:
            if lacking := int((block.targets - block.results).sum()):
                findings.warn(f"{lacking:,} would not be among the {block.control}", size=lacking)

    def added(self, *by_row: Array) -> NewColumns:
        return take_or_null(self.link.donated, by_row[0])

    def choose(self, seed: int, in_parallel: Mapper) -> Choices:
        if self.link.matching is not None:
            chosen = self.link.matching.chances.draw(
                self.link.matching.surveyed.cell_of, numbered_streams(seed, "donors", 1)
            )
        else:
            assert self.link.given_donors is not None
            chosen = self.link.given_donors[0]
        return Choices((chosen, np.broadcast_to(np.int64(seed), len(chosen))), Part(fit=self.fit))

    def decode(self, area: int, arrays: Any, first: Ids) -> Part:
        ((chosen, seeds), summary, _), _ = arrays
        if not len(chosen):
            return replace(summary, tables=dict(self.pieces(area, chosen)))  # type: ignore[no-any-return]
        seed = int(seeds[0])
        run = self.roster.tables["persons"].runs[area]
        keys = pd.util.hash_array(np.arange(run.start, run.stop))
        where = self.residence.of(run)
        household_of = _households(self.roster, area)
        gave_way: Counter[str] = Counter()
        among: Counter[str] = Counter()
        if self.link.matching is not None:
            adopted = self.link.matching.as_households(
                run, chosen, household_of, where.ages, streams(seed, "households", keys)
            )
            chosen, among["household"], gave_way["household"] = adopted
            diary_of = recode(chosen, self.link.matching.days.diary_of)
        else:
            diary_of = self._one_of_their_days(chosen, streams(seed, "days", keys))
        legs, lacking = self.maker.legs(where, diary_of, household_of, keys, seed)
        for anchor, name in ANCHORS.items():
            gave_way[name], among[name] = int(lacking[anchor]), int(np.count_nonzero(diary_of >= 0))
        self._count_changes(legs, gave_way, among)
        trips = Trips(
            where.ages[legs.persons], legs.modes, legs.purposes, legs.departures, legs.lengths, legs.parties != NO_PARTY
        )
        has_day = self.recipients_in(run) & np.isfinite(where.points[AT_HOME, :, 0])
        carry = [self.comparison.sums(trips, where.ages[has_day]), dict(gave_way), dict(among)]
        pieces = self.pieces(area, chosen)
        tables = {**pieces, TRIPS: self._trips(pieces["persons"], legs)}
        return replace(summary, tables=tables, carry=carry)  # type: ignore[no-any-return]

    def recipients_in(self, run: slice) -> Array:
        return np.ones(run.stop - run.start, bool) if self.scheduled is None else self.scheduled[run]

    def _one_of_their_days(self, donor_of: Codes, seeds: Array) -> Codes:
        assert self.link.given_donors is not None
        starts = self.link.given_donors[1]
        drawn = pd.util.hash_array(seeds) % np.append(np.diff(starts), 1)[donor_of].astype(np.uint64)
        return np.where(donor_of < 0, -1, starts[donor_of] + drawn.astype(np.int64)).astype(np.int32)

    def _count_changes(self, legs: Legs, gave_way: Counter[str], among: Counter[str]) -> None:
        diaries, stops = self.maker.diaries, legs.of_diaries
        asked, departures = diaries.distances[stops], diaries.departures[stops]
        is_errand = (self.maker.routines.anchors[stops] == FREE) & (asked > 0)
        changes = {
            "mode": legs.modes != diaries.mode_of[stops],
            "duration": np.abs(legs.durations - (diaries.arrivals[stops] - departures)) >= 60,
            "departure": legs.departures - departures >= 60,
            "length": ((legs.lengths > FAR_OFF * asked) | (asked > FAR_OFF * legs.lengths))[is_errand],
        }
        for name, marks in changes.items():
            gave_way[name], among[name] = int(np.count_nonzero(marks)), len(marks)

    def _trips(self, persons: Any, legs: Legs) -> pa.Table:
        diaries, roster = self.maker.diaries, self.roster
        keys = {PERSON_ID: roster.person_id, HOUSEHOLD_ID: roster.household_ids.get("persons")}
        rows = pa.array(legs.persons)
        columns = {name: persons[own].take(rows) for name, own in keys.items() if own}
        starts = run_starts(legs.persons)
        columns["order"] = (np.arange(len(rows)) + 1 - np.repeat(starts[:-1], np.diff(starts))).astype(np.int32)
        columns["start"] = legs.departures
        columns["end"] = pa.array(legs.departures + legs.durations, mask=np.isnan(diaries.arrivals)[legs.of_diaries])
        columns |= {
            "origin": coded(legs.origins, diaries.purposes.text),
            "purpose": coded(legs.purposes, diaries.purposes.text),
        }
        columns["mode"] = coded(legs.modes, diaries.modes.text)
        columns |= dict(zip(self.residence.axes, legs.xy.T, strict=True)) | {"distance": legs.lengths}
        for axis, values in zip(self.residence.axes, legs.origin_xy.T, strict=True):
            columns[f"origin_{axis}"] = pa.array(values, from_pandas=True)
        return pa.table(columns)

    def finish(self, carries: list[Any]) -> Part:
        of_areas, *counts = zip(*filter(None, carries), strict=True)
        gave_way, among = (sum(map(Counter[str], each), Counter[str]()) for each in counts)
        part = Part(sections=self.comparison.sections(list(of_areas), self.of_survey, gave_way, among))
        for anchor, purpose in ANCHORS.items():
            if gave_way[purpose] and (
                self.residence.pairs[anchor] or self.residence.locations[anchor] or purpose == "work"
            ):
                part.findings.warn(
                    f"{gave_way[purpose]:,} persons go to {purpose} but have no such place, and get one for the day",
                    f"Have assign carry the coordinates, or name its location as {purpose}.",
                )
        return part


def _households(roster: Roster, part: int) -> Codes:
    if roster.is_linked:
        return roster.household_in_part(part)
    piece = roster.tables["persons"].pieces[part]
    key = roster.household_ids.get("persons")
    return np.full(len(piece), -1, np.int32) if key is None else Labels.encode(piece[key].to_pandas())[0]


def prepare(given: Arguments, inputs: Inputs) -> Scheduling:
    given.check()
    exact, _ = matched_pairs(given)
    roster = _load(given, inputs, [name for name, _ in exact])
    recipients = Recipients(roster, "persons", given.who, roster.meeting("persons", given.who, inputs.findings))
    axes = home_axes(roster, given.coordinates, "Name them with coordinates")
    key, source = ("activities", given.activities) if given.trips is None else (TRIPS, given.trips)
    assert source is not None
    wanted = Wanted(labels=[given.donor_id, *filter(None, [given.day])], read=COLUMNS)
    diaries = read_diaries(inputs.load_records(source, key, wanted), given, inputs.findings)
    wanted = Wanted(categories=["kind"], read=[*axes, "weight"])
    table = None if given.places is None else inputs.load_records(given.places, "places", wanted)
    anchors = Anchors(roster, {"work": given.work, "school": given.school})
    residence = Residence(roster, axes, anchors, stated_system(given.crs), table)
    if residence.bare or (residence.crs and residence.some_homes.crs is None):
        inputs.origin.notes.setdefault(CRS, residence.bare or residence.crs)
    traits = Traits.read(residence, inputs.threads)
    routines = Routines.of(diaries)
    fit = [_with_a_home(traits, recipients)]
    if given.donors is None:
        link = _by_given_donors(given, recipients, diaries, traits)
    else:
        link = _by_matching(given, recipients, diaries, routines, traits, residence.age, inputs)
        fit.insert(0, _with_a_donor(link))

    ground = residence.ground
    modes = Modes(diaries, link.days.of_diaries(link.days.weights, diaries, 0), link.is_young, ground.metres)
    maker = DayMaker(diaries, routines, link.joint, modes, Places(table, diaries.purposes, residence), ground.radius)
    _require_one_unit(maker, residence, traits, key)
    comparison = DayComparison(diaries, modes.typical, ground.unit)
    of_survey = comparison.sums(_surveyed_trips(diaries, link), link.days.ages, link.days.weights)
    zones = [] if given.boundaries is None else [mapped_zones(recipients, inputs, given.boundaries)]
    return Scheduling(
        roster, "persons", None, residence, maker, link, comparison, of_survey, fit, zones, recipients.meets
    )


def _by_given_donors(given: Arguments, recipients: Recipients, diaries: Diaries, traits: Traits) -> Link:
    """Nothing is known of the donors, so a diary is taken for a child's if most who have it are children."""
    donor_of, starts = diaries_of_given_donors(recipients, recipients.table.header(given.donor_id), diaries)
    young, every = (sum_by_code(donor_of, len(diaries.donors), marks) for marks in (traits.is_young, None))
    count = len(diaries.donor_of)
    each, unknown = np.arange(count, dtype=np.int32), np.full(count, -1, np.int32)
    days = DonorDays(diaries.donor_of, diaries.day_of, each, np.ones(count), np.full(count, np.nan), unknown)
    alone = np.full(len(diaries.mode_of), -1, np.int32)
    return Link(days, (2 * young > every)[diaries.donor_of], alone, {}, given_donors=(donor_of, starts))


def _by_matching(
    given: Arguments,
    recipients: Recipients,
    diaries: Diaries,
    routines: Routines,
    traits: Traits,
    age: str | None,
    inputs: Inputs,
) -> Link:
    assert given.donors is not None
    advice = "Give the donors' another name with rename, or to use the donors that they have, remove donors."
    require_new([given.donor_id, *([f"donor_{given.day}"] if given.day else [])], recipients.table, advice)
    labels = [given.donor_household] if given.donor_household else []
    respondents = Respondents.read(given, given.donors, recipients, labels, inputs)
    days = DonorDays.of(respondents, diaries, given, age)
    matching = Matching(recipients, respondents, days, diaries, routines, traits, inputs)
    donated = {str(given.donor_id): respondents.ids.take(days.rows)}
    if given.day:
        donated[f"donor_{given.day}"] = diaries.days.values.take(days.day_of)
    return Link(days, days.of_diaries(days.ages, diaries, np.nan) < ADULT, matching.joint, donated, matching)


def _surveyed_trips(diaries: Diaries, link: Link) -> Trips:
    made, days = ~diaries.is_first, link.days
    return Trips(
        ages=days.of_diaries(days.ages, diaries, np.nan)[diaries.diary_of[made]],
        modes=diaries.mode_of[made],
        purposes=diaries.purpose_of[made],
        departures=diaries.departures[made],
        lengths=diaries.distances[made],
        is_joint=link.joint[made] >= 0,
        weights=days.of_diaries(days.weights, diaries, 0)[diaries.diary_of[made]],
    )


def _load(given: Arguments, inputs: Inputs, labels: list[str]) -> Roster:
    """Persons without an identifier are numbered from 1. A household stays in one part."""
    if given.households is None and given.persons is None:
        raise InputError("There is nobody to give a day. Give persons.")
    sources = {"households": given.households, "persons": given.persons}
    roster = load_roster(sources, given.household_id, [given.donor_id, *labels], inputs)
    require_rows(roster, "persons")
    if given.donors is None and roster.find("persons", given.donor_id) is None:
        hint = nearest(given.donor_id, roster.columns["persons"])
        raise InputError(
            f"The persons have no {given.donor_id!r} to link them to a diary. Run fuse first, or give donors. {hint}"
        )
    if given.donor_household is not None and not roster.is_linked:
        if "persons" not in roster.household_ids:
            raise InputError(
                f"donor_household needs a household_id, which {roster.tables['persons'].name} lacks. Name that column."
            )
        roster = roster.cut_between_households()
    if roster.person_id is None:
        persons = roster.tables["persons"]
        roster = replace(
            roster,
            tables=roster.tables | {"persons": persons.with_column(PERSON_ID, pd.Series(new_ids(1, len(persons))))},
        )
    return replace(roster, trips=None)


def _with_a_home(traits: Traits, recipients: Recipients) -> FitBlock:
    has_home = traits.has_home if recipients.meets is None else traits.has_home[recipients.meets]
    sides = np.array([[len(has_home)]]), np.array([[np.count_nonzero(has_home)]])
    return FitBlock("persons with a home to start from", REGION, pa.array(["all"]), ["persons"], *sides, Cause.NO_HOME)


def _with_a_donor(link: Link) -> FitBlock:
    assert link.matching is not None
    surveyed = link.matching.surveyed
    served = int(surveyed.by_group.sum())
    names = pa.array(["all that the donors have", *surveyed.without], pa.string())
    targets = np.array([served, *surveyed.without.values()])[:, None]
    results = np.append(served, np.zeros(len(surveyed.without)))[:, None]
    return FitBlock("recipients with a donor", "exact", names, ["recipients"], targets, results, Cause.NO_DONOR)


def _require_one_unit(maker: DayMaker, residence: Residence, traits: Traits, key: str) -> None:
    """Hold the survey's distances against its own speeds, the persons' commutes, and the places that can be reached."""
    diaries, ground = maker.diaries, residence.ground
    unit = f"{ground.unit}, as the homes are" if ground.unit else "the unit of the coordinates"

    def advice(are_too_long: bool) -> str:
        scaled = "distance / 1000" if are_too_long else "1000 * distance"
        return f'Give the {key} a distance in {unit}, as with derive = {{ distance = "{scaled}" }}.'

    if ground.metres and maker.modes.usual_speed:
        speed = maker.modes.usual_speed * ground.metres * HOUR / 1000
        if not LEAST_SPEED < speed < MOST_SPEED:
            raise InputError(f"The survey's median trip would go at {number(speed)} km/h. {advice(speed > MOST_SPEED)}")
    errands = np.flatnonzero((maker.routines.anchors == FREE) & (diaries.distances > 0))
    errands = errands[:: len(errands) // TRIED_TRIPS + 1]
    homes = in_three_axes(ground.place(residence.some_homes._replace(xy=residence.some_homes.some)))
    if len(errands) and len(homes) and len(maker.places.xy):
        sites, persons = maker.sites(homes), np.arange(len(errands)) % len(homes)
        alone, seeds = np.full(len(errands), NO_PARTY, np.int32), numbered_streams(0, "trial", len(errands))
        found = maker.from_home(
            sites, persons, diaries.purpose_of[errands], diaries.distances[errands], alone, seeds
        ).places
        ratio = float(
            np.linalg.norm(maker.places.tree.points[found] - homes[persons], axis=1).mean()
            / diaries.distances[errands].mean()
        )
        if not LEAST_RATIO < ratio < MOST_RATIO and ratio:
            raise InputError(
                f"Errands would be {ratio:.3g} times as long as the donors'. {advice(ratio < 1)} Or add places."
            )
    ours, theirs = traits.commutes[traits.commutes > 0], maker.routines.commutes[maker.routines.commutes > 0]
    if (
        len(ours)
        and len(theirs)
        and not LEAST_RATIO**2 < (ratio := float(np.median(ours) / np.median(theirs))) < LEAST_RATIO**-2
    ):
        raise InputError(f"The persons' commutes are {ratio:.3g} times as long as the donors'. {advice(ratio < 1)}")
