"""The limits on ages that generate, assemble and group share, and the count of what is odd in their results."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes
from fastpop.errors import InputError, require_between
from fastpop.kernels.households import norms as n
from fastpop.kernels.households.norms import Norms, mark_oddities
from fastpop.kernels.households.seats import AGES, CHILD, HEAD, PARTNER, People, Seating
from fastpop.methods.job import CommonArguments, ExampleHousehold, Part
from fastpop.methods.zoned import ROLES, Zoned

NO_BOUNDS = np.empty((0, 0, 0, 2), np.int32)
ODDITIES = "oddities"  # the table's name
EXAMPLES = 12  # households that the report shows
MOST_MEMBERS = 20  # that an example lists
SCATTER = 2_654_435_761  # Knuth's multiplier: ranks the examples of all areas as if at random


@dataclass(frozen=True, kw_only=True)
class FamilyArguments(CommonArguments):
    zone: str | None = None
    male: str | int | None = None
    min_head_age: int = 15
    min_parent_gap: int = 14
    max_parent_gap: int = 60
    max_mother_gap: int = 50
    twins: float = 0.015
    max_age: int = 100
    refine: bool = True

    def norms(self) -> Norms:
        """Return the limits, for persons whose sex is not known."""
        names = ("min_head_age", "min_parent_gap", "max_parent_gap", "max_mother_gap")
        years = {name: getattr(self, name) for name in names}
        require_between(0, AGES - 1, max_age=self.max_age, **years)
        require_between(0.0, 1.0, twins=self.twins)
        for name in ("max_parent_gap", "max_mother_gap"):
            if years[name] < self.min_parent_gap:
                raise InputError(f"{name} is {years[name]}, below min_parent_gap. Raise it.")
        return Norms(
            **{name: int(years[name]) for name in names}, twins=float(self.twins), woman=-1, age_bounds=NO_BOUNDS
        )


class Oddity(NamedTuple):
    bit: int
    among: str  # whom it is a share of
    description: str
    real: float  # the greater share in the ACS PUMS and in Pakistan's PSLM 2014-15, rounded up


# By column of the table.
KINDS = {
    "young_heads": Oddity(n.YOUNG_HEAD, "adults", "heads and partners under min_head_age", 0.0005),
    "young_parents": Oddity(n.YOUNG_PARENTS, "children", "children within min_parent_gap of both parents", 0.0005),
    "young_mothers": Oddity(n.YOUNG_MOTHER, "children", "children within min_parent_gap of the mother", 0.0025),
    "old_parents": Oddity(n.OLD_PARENTS, "children", "children beyond max_parent_gap of both parents", 0.0005),
    "old_mothers": Oddity(n.OLD_MOTHER, "children", "children beyond max_mother_gap of the mother", 0.003),
    "twins": Oddity(n.TWIN, "children", "children as old as a sibling", 0.02),
    "motherless": Oddity(n.MOTHERLESS, "infants", "under-fives with no woman who could be the mother", 0.025),
    "strays": Oddity(n.STRAY, "minors", "under-15s who are nobody's child and have no such woman", 0.02),
    "outside_recipe": Oddity(n.OUTSIDE_RECIPE, "members", "members outside their recipe's ages", 0.0),
}


def oddities_in(seating: Seating, people: People, norms: Norms) -> Codes:
    """Return the bits of each seat's oddities."""
    marks = np.empty(len(seating.person), np.int32)
    mark_oddities(seating, people, norms, marks)
    return marks


class Seated(NamedTuple):
    """An area's households. ``people`` are in the order of the seats."""

    seating: Seating
    people: People
    zone: Array  # (seats)
    sexes: list[str]  # by code; none if the persons have no sex
    first_id: int  # of the households


def add_oddities(job: Zoned, area: int, seated: Seated, norms: Norms, part: Part) -> Array:
    """Count each oddity by zone, and pick the examples. Return how many members of each zone break a limit."""
    run = job.run(area)
    zones = run.stop - run.start
    marks = oddities_in(seated.seating, seated.people, norms)
    odd = np.flatnonzero(marks)
    marks = marks[odd]
    zone = seated.zone[odd]
    by_zone = {name: np.bincount(zone[marks & kind.bit > 0], minlength=zones) for name, kind in KINDS.items()}
    part.tables[ODDITIES] = job.zone_table(area, by_zone)
    by_role = np.bincount(seated.seating.role, minlength=len(ROLES))
    among = {
        "adults": by_role[HEAD] + by_role[PARTNER],
        "children": by_role[CHILD],
        "infants": np.count_nonzero(seated.people.oldest < n.INFANT),
        "minors": np.count_nonzero(seated.people.oldest < n.MINOR),
        "members": by_role[PARTNER:].sum() if norms.age_bounds.size else 0,
    }
    part.oddities = {name: (int(by_zone[name].sum()), int(among[kind.among])) for name, kind in KINDS.items()}
    part.examples = _examples(seated)
    return np.bincount(zone[marks & n.BREAKS_A_LIMIT > 0], minlength=zones)


def _examples(seated: Seated) -> list[ExampleHousehold]:
    starts = seated.seating.starts
    shared = np.flatnonzero(np.diff(starts) > 1)  # a person alone shows nothing
    ranks = (shared + seated.first_id) * SCATTER % 2**32
    chosen = np.argpartition(ranks, EXAMPLES)[:EXAMPLES] if len(shared) > EXAMPLES else np.arange(len(shared))
    return [
        ExampleHousehold(
            int(ranks[at]), household + seated.first_id, _members(seated, starts[household], starts[household + 1])
        )
        for at, household in zip(chosen.tolist(), shared[chosen].tolist(), strict=True)
    ]


def _members(seated: Seated, first: int, end: int) -> str:
    """Describe a household, as in "head: female 41; child: male 12, female 9"."""
    people = seated.people
    by_role: dict[str, list[str]] = {}
    for seat in range(first, min(end, first + MOST_MEMBERS)):
        sex = seated.sexes[people.sex[seat]] if seated.sexes and people.sex[seat] >= 0 else ""
        age = str(people.oldest[seat]) if people.youngest[seat] == people.oldest[seat] else "?"
        by_role.setdefault(ROLES[seated.seating.role[seat]], []).append(f"{sex} {age}".strip())
    listed = "; ".join(f"{role}: {', '.join(members)}" for role, members in by_role.items())
    return listed if end - first <= MOST_MEMBERS else f"{listed}; and {end - first - MOST_MEMBERS:,} more"
