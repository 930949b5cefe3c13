"""Who lives in a household of each type."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Flags, Floats, Ints, expand_runs, plain
from fastpop.errors import InputError, nearest, refuse_each, require_choice
from fastpop.kernels.households.seats import AGES, HEAD, PARTNER, ROLE_COUNT
from fastpop.kernels.pools.in_turn import Types
from fastpop.kernels.pools.tabu import Shapes
from fastpop.methods.plausibility import NO_BOUNDS
from fastpop.methods.pools.profiles import Profiles
from fastpop.methods.zoned import ROLES
from fastpop.tables.labels.band_labels import band
from fastpop.tables.labels.bands import Bands, match_labels
from fastpop.tables.labels.encoding import Labels, recode

ROLE_SETS = (np.arange(1, 2**ROLE_COUNT)[:, None] >> np.arange(ROLE_COUNT)) & 1 == 1  # all but the empty one

MANY = 1 << 20  # stands for no limit on a role
LARGEST_SIZE = 1000  # every size up to the largest is a shape of its own
AGAINST_HEAD = {"older_by": 1, "younger_by": -1}  # keys of a role, with the sign of their years
RecipeBook = Mapping[str, Mapping[str, object]]


def list_shapes(types: Types) -> tuple[Ints, Ints]:
    """Return the type and the size of each shape."""
    widths = types.largest - types.smallest + 1
    return np.repeat(np.arange(len(widths)), widths), expand_runs(types.smallest, widths)


def seats_needed(roles: Flags, limits: Ints, size: Ints) -> Floats:
    """Return (cuts, shapes): the fewest seats in these ``roles`` (cuts, shapes, roles), given ``limits`` by shape."""
    return plain(np.maximum((roles * limits[..., 0]).sum(axis=2), size - (~roles * limits[..., 1]).sum(axis=2)), float)


def for_search(kind: Ints, size: Ints, needs: Floats) -> Shapes:
    """Add the shape that is no household."""
    return Shapes(np.append(size, 0), np.append(kind, kind[-1] + 1), np.pad(needs, ((0, 0), (0, 1))))


def even_out(shapes: Shapes, counts: Ints) -> Array:
    """Return the counts with the households of each band of sizes as alike as can be, which no cut forbids."""
    category = shapes.category[:-1]
    size = shapes.size[:-1]
    counts = counts[:-1]
    households, persons = (np.bincount(category, values).astype(np.int64) for values in (counts, counts * size))
    smaller, larger = np.divmod(persons, np.maximum(households, 1))
    above = size - smaller[category]
    return np.asarray((above == 0) * (households - larger)[category] + (above == 1) * larger[category])


class _Bound(NamedTuple):
    """On the age of the members who have a label in a column, less their head's."""

    recipe: int
    role: int
    column: str
    label: str
    least: float
    most: float
    where: str


def _read_bounds(recipe: int, role: int, by_column: Mapping[str, Any], sign: int, where: str) -> list[_Bound]:
    if role == HEAD or not all(isinstance(by_label, Mapping) for by_label in by_column.values()):
        raise InputError(
            f'{where} must give years for the labels of a column, such as {{ kin = {{ mother = "14+" }} }}, '
            "and for a role other than the head."
        )
    bounds = []
    for column, by_label in by_column.items():
        for label, years in by_label.items():
            least, most = sorted(sign * end for end in band(years, where))
            bounds.append(_Bound(recipe, role, str(column), str(label), least, most, where))
    return bounds


class Recipes:
    """``limits`` (recipes, roles, 2) are the least and most members; ``least`` and ``most`` are the sizes."""

    def __init__(self, types: RecipeBook) -> None:
        if not isinstance(types, Mapping) or not types or not all(isinstance(v, Mapping) for v in types.values()):
            raise InputError('types must give each type a recipe, such as couple = { partner = "1" }.')
        self.names = Labels.of([str(name) for name in types])
        self.limits = np.zeros((len(types), len(ROLES), 2), np.int64)
        self._rules: dict[tuple[int, int], dict[str, Labels]] = {}
        self._bounds: list[_Bound] = []
        for r, (name, recipe) in enumerate(types.items()):
            roles: dict[str, Any] = {"head": {}, **recipe}
            for role, rule in roles.items():
                require_choice(f"A role in types.{name}", role, ROLES)
                self._read(r, ROLES.index(role), rule, f"types.{name}.{role}")
        self.least, self.most = self.limits.sum(axis=1).T
        fixed = {name for rule in self._rules.values() for name in rule}
        self.columns = sorted(fixed | {bound.column for bound in self._bounds})

    def _read(self, recipe: int, role: int, rule: Any, where: str) -> None:
        rule = dict(rule) if isinstance(rule, Mapping) else {"count": rule}
        least, most = band(rule.pop("count", 1), where)
        least = 0 if least == -np.inf else least
        if least > LARGEST_SIZE:
            raise InputError(f"{where} asks for {least:,.0f} persons, and a recipe may have at most {LARGEST_SIZE:,}.")
        if least < 0 or (role == HEAD and least < 1) or (role <= PARTNER and most > 1):
            raise InputError(f"{where} has an impossible count. A household has one head and at most one partner.")
        self.limits[recipe, role] = least, min(most, MANY)
        for key, sign in AGAINST_HEAD.items():
            if isinstance(rule.get(key), Mapping):
                self._bounds += _read_bounds(recipe, role, rule.pop(key), sign, f"{where}.{key}")
        self._rules[recipe, role] = {}
        for key, value in rule.items():
            labels = Labels.of(list(value) if isinstance(value, list | tuple) else [value])
            if labels.values.null_count:
                raise InputError(f"{where}.{key} has a missing value. Name the labels that the role takes.")
            self._rules[recipe, role]["relationship" if key == "from" else key] = labels

    def find(self, labels: Labels, source: str) -> Codes:
        found = self.names.find(labels)
        advice = f"Add it under types, which has {', '.join(self.names.text.to_pylist())}."
        refuse_each(f"{source} has a type with no recipe", advice, found < 0, lambda i: repr(labels[i]))
        return found

    def allow(self, profiles: Profiles) -> Flags:
        """Return (recipes, roles, profiles): who may take each role."""
        may = np.zeros((*self.limits.shape[:2], len(profiles)), np.bool_)
        table = profiles.table
        related = table.find("relationship") is not None
        taken: Any = False
        for (recipe, role), rule in self._rules.items():
            may[recipe, role] = self.limits[recipe, role, 1] > 0
            role_rule = {"relationship": Labels.of([ROLES[role]])} if related else {}
            for name, wanted in (role_rule | rule).items():
                codes, labels = profiles.column(name)
                where = f"types.{self.names[recipe]}.{ROLES[role]}"
                found = match_labels(wanted, labels, where)
                may[recipe, role] &= recode(codes, found) >= 0
                if name == "relationship":
                    taken = taken | (found >= 0)
                elif (found < 0).all():
                    hint = nearest(wanted[0] if len(wanted) else "", labels.text.to_pylist())
                    raise InputError(f"{where} asks for a {name} that nobody in {table.name} has. {hint}")
        if related:
            labels = profiles.column("relationship")[1]
            problem = f"{table.name} has a relationship that no recipe takes"
            refuse_each(problem, "List it under a role's 'from'.", ~taken, lambda i: repr(labels[i]))
        return may

    def age_bounds(self, profiles: Profiles) -> Codes:
        """Return (recipes, roles, profiles, 2): the least and the most by which a member is older than the head."""
        if not self._bounds:
            return NO_BOUNDS
        bounds = np.tile(np.array([-AGES, AGES], np.int32), (*self.limits.shape[:2], len(profiles), 1))
        for bound in self._bounds:
            codes, labels = profiles.column(bound.column)
            found = match_labels(Labels.of([bound.label]), labels, bound.where)
            if (found < 0).all():
                raise InputError(
                    f"{bound.where} names the {bound.column} {bound.label!r}, which nobody in {profiles.table.name} "
                    f"has. {nearest(bound.label, labels.text.to_pylist())}"
                )
            of_role = bounds[bound.recipe, bound.role]
            meant = recode(codes, found) >= 0
            of_role[meant, 0] = np.maximum(of_role[meant, 0], np.clip(bound.least, -AGES, AGES))
            of_role[meant, 1] = np.minimum(of_role[meant, 1], np.clip(bound.most, -AGES, AGES))
        return bounds

    def list_types(self, sizes: Bands, top: int) -> tuple[Types, Array]:
        """List each recipe at every size up to ``top``, with a band of ``sizes`` as one type.

        Also return (recipes, bands): each one's type, or -1 if the recipe cannot have that size.
        """
        if sizes.lows[-1] > LARGEST_SIZE:
            raise InputError(f"A household's size is {sizes.labels[-1]}, and the limit is {LARGEST_SIZE:,}.")
        rows: list[list[int]] = []
        type_of = np.full((len(self.names), len(sizes.labels)), -1)
        for recipe, (least, most) in enumerate(zip(self.least, self.most, strict=True)):
            allowed = np.arange(least, min(most, max(top, least)) + 1)
            for size, b in zip(allowed.tolist(), sizes.locate(allowed), strict=True):
                if b >= 0 and type_of[recipe, b] >= 0:
                    rows[-1][2] = size
                    continue
                if b >= 0:
                    type_of[recipe, b] = len(rows)
                rows.append([recipe, size, size])
        return Types(*np.array(rows, np.int64).T.copy()), type_of

    def require_possible(self, impossible: Array, sizes: Bands, source: str) -> None:
        """Refuse the pairs (recipes, bands) that are not zero."""

        def describe(cell: int) -> str:
            r, b = divmod(cell, len(sizes.labels))
            most = " or more" if self.most[r] >= MANY else f" to {self.most[r]}" * bool(self.most[r] > self.least[r])
            return f"{self.names[r]} of size {sizes.labels[b]}, where the recipe holds {self.least[r]}{most}"

        problem = f"{source} has a size that its recipe cannot have"
        refuse_each(problem, "Correct the size, or widen the recipe.", impossible.ravel(), describe)
