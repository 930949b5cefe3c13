"""Seats one zone's persons, by draws and exchanges."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Flags, Floats, Ints, Seeds, offsets, plain
from fastpop.kernels.core.counting import group_rows, shuffle_rows
from fastpop.kernels.core.elementary import exp
from fastpop.kernels.core.rounding import round_systematic
from fastpop.kernels.households.costs import SMALL_TARGET, USUAL_BIRTHS, Aims
from fastpop.kernels.households.exchange import Trades
from fastpop.kernels.households.norms import Norms
from fastpop.kernels.households.seats import AGES, CHILD, PARTNER, ROLE_COUNT, People, Seating
from fastpop.kernels.pools.draws import DrawOdds, PersonClasses, SeatPlan, draw_members, name_members
from fastpop.kernels.pools.roles import Demand, lay_seats
from fastpop.kernels.pools.seating import HOUSEHOLDS, RECIPE, SEATS, DrawRules, Progress, settle, start_progress
from fastpop.methods.pools.pairs import PairTable
from fastpop.methods.pools.profiles import Profiles
from fastpop.methods.pools.recipes import Recipes

ENOUGH = 0.2, 0.02  # without tables and with them: see Trades
PERSISTENCE = 40  # with a tenth of it, the tables of a large zone are missed by a tenth more
TRADING_SEATS = 40_000  # stay in the cache
KIND_YEARS = 5  # single ages are drawn in bands this wide, which keeps the odds few
RARE = 1e-6  # the odds of a member who is taken only when no other is left
PARTNER_YEARS = 4.0  # without a table, the odds fall by e for each such gap between partners' bands


class PoolOptions(NamedTuple):
    refine: bool
    norms: Norms
    anneal: int = 0


class ZonePersons(NamedTuple):
    profiles: Codes  # (persons)
    stated: list[Floats]  # each table's counts
    rng: Seeds


def make_seating(sizes: Array, roles: Array, persons: Array, recipes: Array) -> Seating:
    """``persons`` are those in the seats, and then those with none."""
    none = np.ones(len(persons) - len(roles), np.int32)
    sizes = np.concatenate([sizes, none])
    return Seating(
        offsets(sizes),
        np.repeat(np.arange(len(sizes), dtype=np.int32), sizes),
        plain(persons, np.int32),
        np.concatenate([roles, -none], dtype=np.int32),
        np.concatenate([recipes, 0 * none], dtype=np.int32),
    )


def _distinct(columns: list[Array]) -> tuple[Ints, Codes]:
    """Return a row of each distinct combination, in order, and each row's combination."""
    keys = np.column_stack(columns)
    order = np.lexsort(keys.T[::-1])
    keys = keys[order]
    of = np.empty(len(order), np.int32)
    new = np.append(True, (keys[1:] != keys[:-1]).any(axis=1))[: len(order)]
    of[order] = np.cumsum(new) - 1
    return order[new], of


class Pools(NamedTuple):
    of: Array  # (profiles) any number that is equal within a pool
    may: Flags  # (recipes, roles, profiles) who may take each role; the same within a pool
    apart: bool  # each profile is a class of its own


class PoolBuilder:
    def __init__(
        self, recipes: Recipes, profiles: Profiles, pools: Pools, tables: list[PairTable], options: PoolOptions
    ) -> None:
        self.recipes = recipes
        self.profiles = profiles
        self.tables = tables
        self.options = options
        self.norms = options.norms
        self.pool_rows, self.pool_of = _distinct([pools.of])
        self.may = plain(pools.may[:, :, self.pool_rows], np.bool_)
        self.guides = {table.role: t for t, table in enumerate(tables) if table.name in ("couples", "children")}
        self._make_classes(pools.apart)
        self.first_cells = offsets([table.size for table in tables])
        self.keys = np.zeros((len(profiles), len(tables), 2), np.int32)
        for t, table in enumerate(tables):
            self.keys[:, t, 0] = self.first_cells[t] + table.keys[:, 0] * table.shape[1]
            self.keys[:, t, 1] = table.keys[:, 1]
        self.head_categories, self.categories = np.full((2, ROLE_COUNT, len(self.kind_rows)), -1, np.int32)
        for role, t in self.guides.items():
            self.head_categories[role], self.categories[role] = tables[t].keys[self.kind_rows].T
        sex = profiles.sex[self.kind_rows]
        self.plain_odds = np.ones((ROLE_COUNT, len(sex), len(sex)))
        self.plain_odds[PARTNER] = np.where(sex[:, None] == sex, RARE, 1)
        self.usual_odds = self._usual_odds()
        self.has_sexes = bool(profiles.sex.any())
        of_children = [table.keys[:, 0] for table in tables if table.name == "children"]
        self.head_kind_of = _distinct(of_children or [profiles.youngest // KIND_YEARS])[1]

    def _make_classes(self, apart: bool) -> None:
        profiles = self.profiles
        years = 1 if profiles.banded else KIND_YEARS
        marks = [profiles.sex, profiles.youngest // years, profiles.oldest // years]
        self.kind_rows, kind = _distinct([*marks, *(self.tables[t].keys for t in self.guides.values())])
        profile_marks = [np.arange(len(profiles))] if apart else []
        rows, self.class_of = _distinct([self.pool_of, kind, *profile_marks])
        self.classes = PersonClasses(
            starts=offsets(np.bincount(self.pool_of[rows])),
            pool=self.pool_of[rows],
            kind=kind[rows],
            youngest=profiles.youngest[rows],
            oldest=profiles.oldest[rows],
        )

    def _usual_odds(self) -> Floats:
        low, high = (ends[self.kind_rows].astype(float) for ends in (self.profiles.youngest, self.profiles.oldest))
        if not self.profiles.banded:
            low = low // 5 * 5
            high = high // 5 * 5 + 4
        widest = high[:, None] - low
        narrowest = low[:, None] - high
        odds = self.plain_odds.copy()
        odds[PARTNER] *= exp(-np.abs(widest + narrowest) / 2 / PARTNER_YEARS) + RARE
        usual = np.minimum(widest, USUAL_BIRTHS[1] - 6) - np.maximum(narrowest, USUAL_BIRTHS[0] + 4)
        odds[CHILD] = ((usual + 1).clip(0.01) / (widest - narrowest + 1)) * (widest >= self.norms.min_parent_gap) + RARE
        return odds

    def _odds(self, zone: ZonePersons, steered: bool) -> Floats:
        odds = (self.usual_odds if steered else self.plain_odds).copy()
        for role, t in self.guides.items():
            table = self.tables[t]
            stated = zone.stated[t]
            chances = table.given_head(stated)
            if steered:  # these are multiplied by the persons left, so take out how common each member is
                chances = (
                    chances * stated.sum() / np.maximum(stated.sum(axis=0), 0.01 * stated.sum() / stated.shape[1])
                    + RARE
                )
            odds[role] = chances[table.keys[self.kind_rows, 0]][:, table.keys[self.kind_rows, 1]]
        return odds

    def supply(self, zone: ZonePersons) -> Ints:
        return np.bincount(self.pool_of[zone.profiles], minlength=len(self.pool_rows))

    def demand(self, recipe: Ints, size: Ints, counts: Ints) -> Demand:
        return Demand(counts, size, self.recipes.limits[recipe], self.may[recipe])

    def people(self, zone: ZonePersons) -> People:
        used_profiles = self.profiles
        of = zone.profiles
        return People(used_profiles.youngest[of], used_profiles.oldest[of], used_profiles.sex[of], of)

    def _name(self, zone: ZonePersons, seated: Codes) -> Codes:
        persons = np.empty(len(zone.profiles), np.int32)
        name_members(seated, *group_rows(self.class_of[zone.profiles], len(self.classes.pool)), zone.rng, persons)
        return persons

    def open(self, zone: ZonePersons, min_parent_gap: int, *, borrows: bool, pearson: bool = False) -> Progress:
        """Start the plain method."""
        rules = DrawRules(
            limits=self.recipes.limits,
            may=self.may,
            odds=self._odds(zone, False),
            categories=self.categories,
            head_categories=self.head_categories,
            min_parent_gap=min_parent_gap,
            borrows=borrows,
            pearson=pearson,
        )
        return start_progress(
            self.classes, rules, np.bincount(self.class_of[zone.profiles], minlength=len(self.classes.pool)), zone.rng
        )

    def close(self, zone: ZonePersons, progress: Progress) -> Seating:
        households = progress.used[HOUSEHOLDS]
        (household, role, seated) = progress.seats[: progress.used[SEATS]].T
        order = group_rows(household * ROLE_COUNT + role, ROLE_COUNT * households)[0]
        persons = self._name(zone, seated[order])
        recipes = progress.households[:households, RECIPE]
        return make_seating(np.bincount(household), role[order], persons, recipes)

    def seat(self, zone: ZonePersons, recipe: Ints, demand: Demand, seats: Ints) -> Seating:
        """The default: fill ``seats`` (shapes, roles, pools) by steered draws, and improve them by exchanges."""
        shape = np.repeat(np.arange(len(recipe)), demand.counts)
        order = np.arange(len(shape), dtype=np.int32)
        shuffle_rows(order, zone.rng)
        starts = offsets(demand.size[shape[order]])
        first = np.empty(len(shape), np.int64)
        first[order] = starts[:-1]
        roles, seated = np.empty((2, starts[-1]), np.int32)
        lay_seats(demand.counts, seats, first, zone.rng, roles, seated)

        classes = self.classes
        odds = self._odds(zone, True)
        left = np.bincount(self.class_of[zone.profiles], minlength=len(classes.pool))
        as_children = seats[:, CHILD].sum(axis=0) / np.maximum(self.supply(zone), 1)
        parent_odds = (odds[CHILD] * np.bincount(classes.kind, left * as_children[classes.pool])).sum(axis=1) + RARE
        draw_members(classes, left, SeatPlan(starts, roles, seated), DrawOdds(odds, parent_odds), zone.rng)
        seating = make_seating(np.diff(starts), roles, self._name(zone, seated), recipe[shape[order]])
        # Persons are numbered by seat, and trade within a run of seats, so that a large zone stays in the cache.
        profiles = zone.profiles[seating.person]
        by_seat = np.arange(len(profiles), dtype=np.int32)
        count = starts[-1] // TRADING_SEATS + 1
        peer_of = self.pool_of[profiles]
        if count > 1:
            runs = np.where(seating.role < 0, by_seat % count, by_seat * np.int64(count) // starts[-1])
            peer_of = (peer_of + runs * len(self.pool_rows)).astype(np.int32)
        moved = seating._replace(person=by_seat)
        trades = Trades(peer_of, ENOUGH[bool(self.tables)], PERSISTENCE, self.options.anneal)
        people = self.people(zone._replace(profiles=profiles))
        settle(moved, people, self.norms, self._aims(zone, seating), trades, self.head_kind_of, zone.rng)
        return seating._replace(person=seating.person[moved.person])

    def _aims(self, zone: ZonePersons, seating: Seating) -> Aims:
        """Proportions are rounded at random to whole targets, so that small zones together follow them too."""
        targets = np.zeros((1, self.first_cells[-1]), np.int64)
        profiles = zone.profiles[seating.person]
        for table, stated, first in zip(self.tables, zone.stated, self.first_cells, strict=False):
            seats = np.flatnonzero(seating.role == table.role)
            cells = table.cells(profiles[seating.starts[seating.household[seats]]], profiles[seats])
            results = np.bincount(cells, minlength=table.size).reshape(1, *table.shape)
            shares = table.targets(stated[None], results).reshape(1, -1)
            round_systematic(shares, np.array([len(seats)], np.int64), zone.rng, targets[:, first : first + table.size])
        return Aims(
            roles=np.array([table.role for table in self.tables], np.int32),
            keys=self.keys,
            gap_cells=np.empty(0, np.int32),
            birth_cells=np.empty((0, 2 * AGES), np.int32),
            has_sexes=self.has_sexes,
            usual_couples=PARTNER not in self.guides,
            usual_children=CHILD not in self.guides,
            surplus=-1.0 * targets[0],
            weights=1 / (targets[0] + SMALL_TARGET),
        )
