"""Gives the members of a household the days of one household of the survey, as far as those fit."""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Flags, Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, kernel, wide
from fastpop.kernels.core.random import locate, uniform
from fastpop.kernels.core.trees import squared_chord

FITS = 1.0  # the most squared distance at which a donor fits a member: less than that of another sex
FITS_AS_COMPANION = 4.0  # a child's companion may be less alike, since without one the child would be driven by nobody
WITHOUT_COMPANION = 4.0  # the cost of that, where a member who keeps a donor of their own costs FITS
SHARED = 0.3  # and of two children who have one donor
DRAWS = 24  # further donors of the youngest member, whose households are tried
NONE = -1


class MatchedMembers(NamedTuple):
    """Household by household, the youngest first."""

    starts: Ints
    points: Floats  # (members, axes) as the matching has them
    groups: Codes
    cells: Codes
    chosen: Codes


class SurveyHouseholds(NamedTuple):
    """By donor, but for the last two."""

    points: Floats
    groups: Codes
    is_young: Flags
    companions: Codes  # the donor with whom a child travels most, or NONE
    household_of: Codes
    members: Codes
    starts: Ints


class Offers(NamedTuple):
    """The donors that each cell may get."""

    starts: Ints
    donors: Codes
    running: Floats  # total of their chances, from 0


@kernel
def adopt_households(
    members: MatchedMembers, survey: SurveyHouseholds, offers: Offers, seeds: Seeds, is_own: Flags
) -> None:
    """Try the households of the members' own donors, and then those of further draws. The first that fits all is taken.

    Failing that, the one that costs least is. ``is_own`` marks the members who keep a donor from elsewhere.
    """
    trial = np.empty(np.diff(members.starts).max(), np.int64)
    for household in range(len(members.starts) - 1):
        first, size = members.starts[household], members.starts[household + 1] - members.starts[household]
        if size < 2:
            continue
        rng = seeds[household : household + 1]
        best, least = wide(NONE), math.inf
        for attempt in range(min(size, DRAWS) + DRAWS):
            donor = (
                wide(members.chosen[first + attempt]) if attempt < size else _draw(offers, members.cells[first], rng)
            )
            cost = _pair(members, first, survey, wide(survey.household_of[donor]), trial[:size], least)
            if cost < least:
                best, least = wide(survey.household_of[donor]), cost
            if cost == 0:
                break
        _pair(members, first, survey, best, trial[:size], math.inf)
        for member in range(size):
            is_own[first + member] = trial[member] == NONE
            if trial[member] != NONE:
                members.chosen[first + member] = trial[member]


@helper
def _draw(offers: Offers, cell: int, rng: Seeds) -> int:
    first, end = offers.starts[cell], offers.starts[cell + 1]
    point = offers.running[first] + uniform(rng) * (offers.running[end] - offers.running[first])
    return wide(offers.donors[first + locate(offers.running[first + 1 : end + 1], point)])


@helper
def _is_among(donor: int, taken: Ints) -> bool:
    found = False
    for other in taken:
        found |= other == donor
    return found


@helper
def _pair(
    members: MatchedMembers, first: int, survey: SurveyHouseholds, household: int, taken: Ints, enough: float
) -> float:
    """Give each member in turn the nearest donor who fits, and a child's companion to the nearest other member.

    Return the cost of what does not fit, or give up once that is ``enough``.
    """
    for member in range(len(taken)):
        taken[member] = NONE
    cost = 0.0
    for member in range(len(taken)):
        if cost >= enough:
            break
        if taken[member] != NONE:
            continue
        nearest, least = wide(NONE), FITS
        for donor in survey.members[survey.starts[household] : survey.starts[household + 1]]:
            is_taken = _is_among(wide(donor), taken)
            if survey.groups[donor] == members.groups[first + member] and (survey.is_young[donor] or not is_taken):
                square = squared_chord(members.points, first + member, survey.points, donor) + SHARED * is_taken
                if square <= least:
                    nearest, least = wide(donor), square
        if nearest == NONE:
            cost += FITS
            continue
        cost += SHARED * _is_among(nearest, taken)
        taken[member] = nearest
        companion = wide(survey.companions[nearest])
        if companion != NONE and not _is_among(companion, taken):
            cost += WITHOUT_COMPANION * (not _give(members, first, survey, companion, taken))
    return cost


@helper
def _give(members: MatchedMembers, first: int, survey: SurveyHouseholds, donor: int, taken: Ints) -> bool:
    nearest, least = wide(NONE), FITS_AS_COMPANION
    for member in range(len(taken)):
        if taken[member] == NONE and members.groups[first + member] == survey.groups[donor]:
            square = squared_chord(members.points, first + member, survey.points, donor)
            if square <= least:
                nearest, least = member, square
    if nearest != NONE:
        taken[nearest] = donor
    return nearest != NONE
