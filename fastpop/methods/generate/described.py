"""An area's households and persons, described as the tables describe them."""

import numpy as np

from fastpop.arrays import Array, Codes, Ints, offsets
from fastpop.kernels.families import statuses as s
from fastpop.kernels.households.seats import CHILD, HEAD, OTHER, PARTNER, ROLE_COUNT
from fastpop.methods.generate.census import Census
from fastpop.methods.zoned import ROLES
from fastpop.tables.labels import Labels

TYPES = ["single", "couple", "couple_children", "single_parent", "complex"]
HOUSEHOLD_COLUMNS = ("type", "size", "children")
PERSON_COLUMNS = ("role", "sex", "age")


class Described:
    def __init__(self, census: Census, run: slice, sizes: Ints, codes: Codes, roles: Codes) -> None:
        self.census = census
        self.zones = run.stop - run.start
        self.size = sizes
        self.role = roles
        self.male, self.age = np.divmod(codes, census.ages)
        self.household = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        self.heads = offsets(sizes)[:-1]
        self.household_zone, self.zone = (
            np.repeat(np.arange(self.zones), n[run]) for n in (census.household_totals, census.population)
        )
        members = np.bincount(self.household * ROLE_COUNT + roles, minlength=4 * len(sizes)).reshape(-1, 4)
        self.coupled = members[:, PARTNER] > 0
        self.children = members[:, CHILD]
        parent = self.children > 0
        self.type = np.where(members[:, OTHER] > 0, 4, np.where(self.coupled, 1 + parent, 3 * parent))
        self.status = np.array([0, s.SPOUSE, s.OFFSPRING, s.LODGER])[roles]
        self.status[roles == HEAD] = np.select(
            [sizes == 1, self.coupled, parent], [s.ALONE, s.COUPLE_HEAD, s.LONE_PARENT], s.OTHER_HEAD
        )
        self.attributes: dict[str, tuple[Array, Labels]] = {}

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
        """Return a column as codes and their labels."""
        if name in self.attributes:
            return self.attributes[name]
        values = self.male if name == "sex" else getattr(self, name)
        known = {"type": Labels.of(TYPES), "role": Labels.of(ROLES), "sex": self.census.sex_labels}.get(name)
        labels = known or Labels.of(range(values.max(initial=0) + 1))
        return values[self.household] if by_person and name in HOUSEHOLD_COLUMNS else values, labels
