"""An area's households and persons, described as the tables describe them."""

from functools import lru_cache

import numpy as np

from fastpop.arrays import Array, Codes, Ints, offsets
from fastpop.kernels.households.seats import AGES, CHILD, OTHER, PARTNER, ROLE_COUNT, People, Seating
from fastpop.methods.generate.census import Census
from fastpop.methods.generate.make_ups import BY_ROLE, TYPES, head_statuses, household_types
from fastpop.methods.plausibility import Seated
from fastpop.methods.zoned import ROLES
from fastpop.tables.labels.encoding import Labels

HOUSEHOLD_COLUMNS = ("type", "size", "children")
PERSON_COLUMNS = ("role", "sex", "age")
TYPE_LABELS = Labels.of(TYPES)
ROLE_LABELS = Labels.of(ROLES)


@lru_cache(maxsize=8)
def _numbers_below(end: int) -> Labels:
    return Labels.of(range(end))


class Described:
    def __init__(self, census: Census, run: slice, sizes: Ints, codes: Codes, roles: Codes) -> None:
        self.census = census
        self.zones = run.stop - run.start
        self.size = sizes
        self.role = roles
        self.code = codes
        self.male, self.age = np.divmod(codes, census.ages)
        self.household = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        self.heads = offsets(sizes)[:-1]
        self.household_zone, self.zone = (
            np.repeat(np.arange(self.zones), n[run]) for n in (census.household_totals, census.population)
        )
        members = np.bincount(self.household * ROLE_COUNT + roles, minlength=ROLE_COUNT * len(sizes))
        members = members.reshape(-1, ROLE_COUNT)
        self.coupled = members[:, PARTNER] > 0
        self.children = members[:, CHILD]
        company = members[:, PARTNER], members[:, CHILD], members[:, OTHER]
        self.type = household_types(*company)
        self.status = np.take(BY_ROLE, roles)
        self.status[self.heads] = head_statuses(*company)
        self.attributes: dict[str, tuple[Array, Labels]] = {}

    def seated(self, first_id: int) -> Seated:
        persons = np.arange(len(self.role), dtype=np.int32)
        no_recipes = np.zeros(len(self.size), np.int32)
        seating = Seating(offsets(self.size), self.household, persons, self.role, no_recipes)
        sexes = self.census.sex_labels.text.to_pylist() if self.census.sex_labels else []
        return Seated(seating, People(self.age, self.age, self.male, self.code), self.zone, sexes, first_id)

    def gaps(self) -> tuple[Array, Array]:
        """Return the head of each couple, and the man's age less the woman's. A partner has the second seat."""
        heads = self.heads[self.coupled]
        return heads, (self.age[heads] - self.age[heads + 1]) * np.where(
            (self.male[heads] == 0) & (self.census.sexes == 2), -1, 1
        )

    def births(self) -> tuple[Array, Array, Array]:
        """Return each child, the mother's age at its birth, and its order from 0."""
        children = np.flatnonzero(self.role == CHILD)
        children = children[np.argsort(self.household[children] * np.int64(256) - self.age[children], kind="stable")]
        household = self.household[children]
        head = self.heads[household]
        mother = head + (self.coupled[household] & ((self.census.sexes == 1) | (self.male[head + 1] < self.male[head])))
        return (
            children,
            self.age[mother] - self.age[children],
            np.arange(len(children)) - offsets(self.children)[household],
        )

    def column(self, name: str, by_person: bool) -> tuple[Array, Labels]:
        """Return a column as codes and their labels. Every area has the same labels, which are then matched once."""
        if name in self.attributes:
            return self.attributes[name]
        values = self.male if name == "sex" else getattr(self, name)
        known = {"type": TYPE_LABELS, "role": ROLE_LABELS, "sex": self.census.sex_labels}.get(name)
        labels = known or _numbers_below(max(int(values.max(initial=0)) + 1, AGES))
        return values[self.household] if by_person and name in HOUSEHOLD_COLUMNS else values, labels
