"""Who gets which diary. It is the matching of fuse, in which the diary has a say."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastpop.arrays import (
    GOLDEN_RATIO,
    Array,
    Codes,
    Flags,
    Floats,
    Ints,
    Seeds,
    in_runs,
    offsets,
    run_starts,
    sum_by_code,
)
from fastpop.errors import InputError
from fastpop.kernels.core.counting import group_rows
from fastpop.kernels.schedule.households import MatchedMembers, Offers, SurveyHouseholds, adopt_households
from fastpop.methods.fuse.donors import MOST_KNOTS, OWN_MARK, Answer, Coding, Donors, ExactGroups, Recipients
from fastpop.methods.fuse.matching import Matcher, survey
from fastpop.methods.fuse.method import Respondents
from fastpop.methods.schedule.arguments import Arguments
from fastpop.methods.schedule.diaries import ADULT, ANCHORS, AT_HOME, AT_SCHOOL, AT_WORK, Diaries, Routines
from fastpop.methods.schedule.places import Residence, least_ages
from fastpop.methods.schedule.together import companions, joint_trips
from fastpop.tables.inputs import Inputs
from fastpop.tables.labels.classes import number_alike
from fastpop.tables.labels.encoding import Labels, recode
from fastpop.tables.table import Stated, Table, fold
from fastpop.threads import in_threads

LEAST_COVERED = 0.25  # of the donors have a diary. In any survey, some four in five leave home on their day
WEEK = 14  # with no more days than this, they are numbered, and a donor without a trip on one has stayed at home
OWN_VARIANCE = 2.0  # of the shared columns. A day has far more to it than the few figures that are predicted
KIND, COMMUTE = f"{OWN_MARK}kind", f"{OWN_MARK}commute"


class DonorDays(NamedTuple):
    """Each day of each respondent."""

    rows: Codes  # in their table
    day_of: Codes
    diary_of: Codes  # -1 for a day at home
    weights: Floats
    ages: Floats
    household_of: Codes  # on that day; -1 throughout without ``donor_household``

    @classmethod
    def of(cls, respondents: Respondents, diaries: Diaries, given: Arguments, age: str | None) -> "DonorDays":
        table = respondents.table
        row_of = Labels(respondents.ids).find(diaries.donors)[diaries.donor_of]
        covered = len(np.unique(row_of[row_of >= 0]))
        if covered < LEAST_COVERED * len(table):
            raise InputError(
                f"Only {covered:,} of the {len(table):,} donors in {table.name} have a diary. Their {given.donor_id} "
                f"is like {Labels(respondents.ids)[0]} there, and like {diaries.donors[0]} in the diaries. "
                "Spell them alike, or keep only the donors who kept a diary, with where."
            )
        days = len(diaries.days)
        listed = np.flatnonzero(row_of >= 0)
        keys = row_of[listed] * np.int64(days) + diaries.day_of[listed]
        is_numbered = days <= WEEK and len(keys) > covered * days / 2
        at_home = np.arange(len(table) * days) if is_numbered else days * np.setdiff1d(np.arange(len(table)), row_of)
        every = np.union1d(keys, at_home)
        diary_of = np.full(len(every), -1, np.int32)
        diary_of[every.searchsorted(keys)] = listed
        rows, day_of = (side.astype(np.int32) for side in np.divmod(every, days))
        ages = np.full(len(table), np.nan)
        for coding in (coding for coding in respondents.codings if age and fold(coding.name) == fold(age)):
            codes, labels = Labels.encode(table.column(coding.donors_name))
            ages = least_ages(labels)[codes]
        household_of = np.full(len(rows), -1, np.int32)
        if given.donor_household is not None:
            household_of = number_alike([table.references(given.donor_household)[0][rows], day_of], len(rows))[0]
        return cls(rows, day_of, diary_of, (respondents.weights / np.bincount(rows))[rows], ages[rows], household_of)

    def of_diaries(self, values: Array, diaries: Diaries, otherwise: float) -> Array:
        found = np.full(len(diaries.donor_of) + 1, otherwise, values.dtype)
        found[self.diary_of] = values
        return found[:-1]


@dataclass
class Traits:
    """What the persons' own places and ages ask of their donors."""

    has_home: Flags
    is_young: Flags
    goes: Flags  # (3, persons) by anchor: has such a place
    commutes: Array  # (persons) float32: the distance to the workplace, or else to the school

    @classmethod
    def read(cls, residence: Residence, threads: int) -> "Traits":
        roster = residence.roster
        table = roster.tables["persons"]
        has_home, is_young = np.zeros((2, len(table)), bool)
        goes = np.zeros((len(ANCHORS) + 1, len(table)), bool)
        traits = cls(has_home, is_young, goes, np.empty(len(table), np.float32))

        def read(run: slice) -> None:
            where = residence.of(run)
            distances = np.linalg.norm(where.points - where.points[AT_HOME], axis=2)
            traits.goes[:, run] = np.isfinite(where.points[:, :, 0])
            for anchor, names in residence.locations.items():
                traits.goes[anchor, run] |= roster.view("persons", names, run).frame.notna().any(axis=1).to_numpy()
            traits.has_home[run], traits.is_young[run] = np.isfinite(distances[AT_HOME]), where.ages < ADULT
            traits.commutes[run] = _commute_of(distances)

        list(in_threads(read, filter(lambda run: run.stop > run.start, table.runs), threads))
        return traits


class Matching:
    def __init__(
        self,
        recipients: Recipients,
        respondents: Respondents,
        days: DonorDays,
        diaries: Diaries,
        routines: Routines,
        traits: Traits,
        inputs: Inputs,
    ) -> None:
        self.days = days
        commutes = np.vstack([routines.commutes, np.full(len(ANCHORS) + 1, np.nan)])[days.diary_of]
        codings = [replace(coding, of_donors=coding.of_donors[days.rows]) for coding in respondents.codings]
        kinds, donors_kinds, goes = _kinds(recipients, codings, days, traits, ~np.isnan(commutes))
        labels = Labels.of(list(range(int(donors_kinds.max()) + 1)))
        own = [Coding(KIND, KIND, True, labels, None, donors_kinds.astype(np.float64))]
        table = recipients.table.with_column(KIND, pd.Series(kinds))
        if compared := _commutes(_commute_of(commutes.T), goes, traits.commutes):
            own.append(compared[0])
            table = table.with_column(COMMUTE, pd.Series(compared[1]))
        roster = replace(recipients.roster, tables=recipients.roster.tables | {"persons": table})
        self.recipients = recipients._replace(roster=roster)
        self.codings = sorted([*codings, *own], key=lambda coding: not coding.is_exact)
        self.groups = ExactGroups(self.codings, days.weights > 0)
        donors = Donors(
            [coding.of_donors for coding in self.codings], self.groups.of_donors, days.weights, _answers(diaries, days)
        )
        self.matcher = Matcher(self.codings, donors, self.groups.count, OWN_VARIANCE)
        self.surveyed = survey(
            self.recipients, self.codings, self.groups, self.matcher, inputs.threads, inputs.findings
        )
        self.chances = self.matcher.chances(self.surveyed.census)
        self.offers = Offers(
            offsets(np.bincount(self.chances.cells, minlength=self.chances.all_cells)),
            self.chances.donors,
            np.append(0.0, np.cumsum(self.chances.expected)),
        )
        self.joint = joint_trips(diaries, days.of_diaries(days.household_of, diaries, -1))
        self.households = None if days.household_of[0] < 0 else self._households(diaries, donors)

    def _households(self, diaries: Diaries, donors: Donors) -> SurveyHouseholds:
        days = self.days
        is_young = days.ages < ADULT
        donor_of = days.of_diaries(np.arange(len(is_young), dtype=np.int32), diaries, -1)
        with_whom = recode(
            recode(days.diary_of, companions(diaries, self.joint, days.of_diaries(is_young, diaries, False))), donor_of
        )
        members = group_rows(days.household_of, int(days.household_of.max()) + 1)
        return SurveyHouseholds(
            self.matcher.predictor.of_donors(donors), donors.groups, is_young, with_whom, days.household_of, *members
        )

    def as_households(
        self, run: slice, chosen: Codes, household_of: Codes, ages: Floats, seeds: Seeds
    ) -> tuple[Codes, int, int]:
        """Also return how many live with other recipients, and how many of those keep a donor from elsewhere."""
        persons = np.flatnonzero((chosen >= 0) & (household_of >= 0))
        if self.households is None or not len(persons):
            return chosen, 0, 0
        persons = persons[np.lexsort((ages[persons], household_of[persons]))]
        table = self.recipients.roster.view("persons", [coding.name for coding in self.codings], run)
        positions = [coding.encode(table.column(coding.name)).positions[persons] for coding in self.codings]
        points = self.matcher.predictor.of_recipients(positions, run.start + persons)
        starts = run_starts(household_of[persons])
        members = MatchedMembers(
            starts,
            points,
            self.households.groups[chosen[persons]],
            self.surveyed.cell_of[run][persons],
            chosen[persons],
        )
        is_own = np.zeros(len(persons), bool)
        adopt_households(members, self.households, self.offers, seeds[persons[starts[:-1]]], is_own)
        chosen = chosen.copy()
        chosen[persons] = members.chosen
        return chosen, int(np.diff(starts)[np.diff(starts) > 1].sum()), int(is_own.sum())


def _commute_of(distances: Floats) -> Floats:
    """``distances`` are (anchors, persons)."""
    return np.where(np.isnan(distances[AT_WORK]), distances[AT_SCHOOL], distances[AT_WORK])


def _commutes(theirs: Floats, is_compared: Flags, ours: Array) -> tuple[Coding, Array] | None:
    """Return the commute's length as a shared column, and the recipients' values in it.

    A donor who did not go on that day is lent a length, so that staying at home is as likely at any distance. Those for
    whom the length has no say all get the median.
    """
    known = theirs[is_compared & (theirs > 0)]
    if len(np.unique(known)) < 2:
        return None
    knots = np.unique(np.quantile(known, np.linspace(0, 1, MOST_KNOTS), method="lower"))
    lent = knots[(np.arange(len(theirs)) * GOLDEN_RATIO % 1 * len(knots)).astype(np.int64)]
    median = knots[len(knots) // 2]
    theirs = np.where(is_compared, np.where(theirs > 0, theirs, lent), median)
    coding = Coding(COMMUTE, COMMUTE, False, Labels.of(knots), knots, np.interp(theirs, knots, np.arange(len(knots))))
    return coding, np.where(np.isnan(ours), np.float32(median), ours)


def _kinds(
    recipients: Recipients, codings: list[Coding], days: DonorDays, traits: Traits, goes: Flags
) -> tuple[Codes, Codes, Flags]:
    """Split each exact group, so that a child gets a child's day, and nobody a commute that they have no place for.

    Where all of a group have a workplace, it stays whole, and so some do not go there on their day. A group that has no
    donors of a kind that it needs stays whole too. Also mark the donors whose recipients have a commute.
    """
    groups = ExactGroups(codings, days.weights > 0)
    ours = np.full(len(recipients.table), -1, np.int32)
    for run in in_runs(len(ours)):
        table, rows = recipients.chunk(run, [coding.name for coding in groups.codings])
        ours[rows] = groups.find(
            [coding.encode(table.column(coding.name)).positions for coding in groups.codings], len(rows)
        )
    theirs = groups.of_donors
    kinds, donors_kinds = np.zeros(len(ours), np.int32), np.zeros(len(theirs), np.int32)
    traits_of_both = [(traits.goes[anchor], goes[:, anchor], True) for anchor in ANCHORS if traits.goes[anchor].any()]
    if not np.isnan(days.ages).all():
        traits_of_both.insert(0, (traits.is_young, days.ages < ADULT, False))
    count = groups.count
    for has, donor_has, may_stay_away in traits_of_both:
        needed, offered = (
            sum_by_code(np.where(side < 0, -1, 2 * side + marks), 2 * count).reshape(-1, 2) > 0
            for side, marks in ((ours, has), (theirs, donor_has))
        )
        is_split = np.append((offered | ~needed).all(axis=1) & (needed[:, 0] | (not may_stay_away)), False)
        for side, its_kinds, marks in ((ours, kinds, has), (theirs, donors_kinds, donor_has)):
            is_marked = marks & is_split[side]
            its_kinds[:] = 2 * its_kinds + is_marked
            side[:] = np.where(side < 0, -1, 2 * side + is_marked)
        count *= 2
    has_commuters = np.append(sum_by_code(np.where(np.isnan(traits.commutes), -1, ours), count) > 0, False)
    return kinds.astype(np.int8), donors_kinds, has_commuters[theirs]


def _answers(diaries: Diaries, days: DonorDays) -> list[Answer]:
    """The figures of a day that the shared columns are to predict."""
    trips = pd.DataFrame({"diary": diaries.diary_of, "distance": diaries.distances, "mode": diaries.mode_of})[
        ~diaries.is_first
    ]
    by_diary = trips.groupby("diary").distance.agg(["size", "sum"]).reindex(days.diary_of, fill_value=0)
    main = (
        trips.sort_values("distance", kind="stable")
        .groupby("diary")["mode"]
        .last()
        .reindex(days.diary_of, fill_value=-1)
    )
    figures = {
        "trips": by_diary["size"].to_numpy(),
        "distance": np.sqrt(by_diary["sum"].to_numpy()),
        "mode": main.astype(str).to_numpy(),
    }
    table = Table(pd.DataFrame(figures), "the diaries", stated=Stated(missing=None))
    return [Answer.read(table, name) for name in figures]


def diaries_of_given_donors(recipients: Recipients, column: str, diaries: Diaries) -> tuple[Codes, Ints]:
    """Return each person's donor among those who have a diary, or -1; and where each one's diaries start."""
    codes, labels = Labels.encode(recipients.roster.view("persons", [column]).column(column))
    if recipients.meets is not None:
        codes[~recipients.meets] = -1
    found = diaries.donors.find(labels)
    used = np.unique(codes[codes >= 0])
    if not (found[used] >= 0).any():
        raise InputError(f"No person's {column} has a diary. Those are spelt like {diaries.donors[0]}.")
    if (found[used] >= 0).mean() < LEAST_COVERED:
        raise InputError(
            f"Only {np.count_nonzero(found[used] >= 0):,} of the persons' {len(used):,} donors have a diary. "
            f"One without is {labels[used[found[used].argmin()]]}, and one with is {diaries.donors[0]}. "
            "Give the diaries of all donors."
        )
    return recode(codes, found), offsets(np.bincount(diaries.donor_of))
