import numpy as np
import pandas as pd
import pytest

import fastpop
from fastpop import InputError
from fastpop.methods.allocate import method as adjusting
from tests.helpers import assert_drawn_from, assert_same_tables, warned
from tests.twins.allocation import least_squares

GROUPS = {"age": "xyz", "sex": "fm", "race": "pqr"}
MEMBERS = {group: {category: category for category in own} for group, own in GROUPS.items()}
COLUMNS = list("".join(GROUPS.values()))


def random_zones(seed, zones=60):
    rng = np.random.default_rng(seed)
    counts = rng.integers(1, 9, zones)
    households = pd.DataFrame({"zone": np.repeat(range(zones), counts)})
    persons = pd.DataFrame({"zone": np.repeat(range(zones), counts + rng.integers(0, 25, zones))})
    sizes = rng.integers(0, 4, len(households))
    for group, own in GROUPS.items():
        households[list(own)] = rng.multinomial(sizes, rng.dirichlet(np.ones(len(own))))
        households[f"head_{group}"] = rng.choice(list(own), len(households))
        persons[group] = rng.choice(list(own), len(persons))
    head = [[group, f"head_{group}"] for group in GROUPS]
    return {
        "households": households,
        "persons": persons,
        "members": MEMBERS,
        "head": head,
        "zone": "zone",
        "seed": seed,
    }


def members_of(result):
    rest = result.persons[result.persons.role == "other"]
    counts = pd.get_dummies(rest[list(GROUPS)], prefix="", prefix_sep="").groupby(rest.household_id).sum()
    return counts.reindex(result.households.household_id, columns=COLUMNS, fill_value=0).to_numpy()


@pytest.mark.parametrize(("seed", "roundings"), [(0, 12), (1, 12), (2, 12), (3, 0)])
def test_the_adjustment_equals_the_plain_programs(seed, roundings, monkeypatch):
    monkeypatch.setattr(adjusting, "ROUNDINGS", roundings)  # with none, HiGHS solves every zone
    result = fastpop.allocate(**random_zones(seed))
    households, got = result.households, members_of(result)
    assert (households["size"] == 1 + got[:, :3].sum(axis=1)).all()
    assert (result.persons.household_id.map(households.set_index("household_id").zone) == result.persons.zone).all()
    for zone in result.tables["zones"].itertuples():
        declared, true = households[COLUMNS].to_numpy()[households.zone == zone.zone], got[households.zone == zone.zone]
        assert (zone.squared_adjustments, zone.limit) == least_squares(declared, [3, 2, 3], true.sum(axis=0))
        assert zone.proven
        assert zone.fall_backs or ((true - declared) ** 2).sum() == zone.squared_adjustments
        assert zone.gap_percent == pytest.approx(100 * ((len(declared) + declared[:, :3].sum()) / zone.persons - 1))


@pytest.mark.uncompiled
@pytest.mark.parametrize("seed", range(3))
def test_heads_match_as_far_as_the_persons_allow(seed):
    given = random_zones(seed)
    result = fastpop.allocate(**given)
    heads = result.households.merge(result.persons[result.persons.role == "head"], on=["household_id", "zone"])
    assert len(heads) == len(given["households"])
    for depth in (3, 2, 1):
        own = list(GROUPS)[:depth]
        theirs = [f"head_{group}" for group in own]
        supply, demand = (
            given["persons"].value_counts(["zone", *own]),
            given["households"].value_counts(["zone", *theirs]),
        )
        possible = np.minimum(supply.reindex(demand.index, fill_value=0), demand).sum()
        assert (heads[own].to_numpy() == heads[theirs].to_numpy()).all(axis=1).sum() == possible


def small(households, persons, **options):
    options = {"members": {"sex": {"f": "f", "m": "m"}}, "zone": "zone", "seed": 1} | options
    return fastpop.allocate(households=pd.DataFrame(households), persons=pd.DataFrame(persons), **options)


@pytest.mark.uncompiled
def test_a_child_heads_a_household_only_when_no_adult_is_free():
    households = {"zone": [1, 2, 2], "f": 0, "m": 0, "wants": "f"}
    result = small(
        households,
        {"zone": [1, 1, 2, 2], "sex": list("fmfm"), "age": [9, 40, 9, 40]},
        head=[["sex", "wants"]],
        adult="age > 17",
    )
    assert result.persons.role.tolist() == ["other", "head", "head", "head"]
    assert warned(result, "not adults", "1 in zone 2")


def test_who_is_adjusted_is_random_among_equals():
    result = small({"zone": np.repeat(range(1000), 4), "f": 0, "m": 0}, {"zone": np.repeat(range(1000), 5), "sex": "f"})
    assert_drawn_from(np.bincount(np.flatnonzero(result.households["size"] == 2) % 4), np.ones(4))


def test_more_heads_than_households_or_fewer():
    result = small(
        {"zone": [1, 1, 1, 3], "f": 1, "m": 0, "household_id": list("abcd")}, {"zone": [1, 1, 2], "sex": "f"}
    )
    assert sorted(result.households["size"]) == [0, 0, 1, 1]
    assert result.persons.household_id.isin(list("abc")).tolist() == [True, True, False]
    assert warned(result, "unplaced", "1 in zone 2")
    assert warned(result, "stay empty", "1 in zone 1", "1 in zone 3")


def test_bad_input():
    given = random_zones(0)
    with pytest.raises(InputError, match=r"disagree: row \d+ has \d by age and \d by sex"):
        fastpop.allocate(**given | {"households": given["households"].assign(f=1)})
    with pytest.raises(InputError, match=r"members.sex lacks: 'ff' \(Did you mean 'f'"):
        fastpop.allocate(**given | {"persons": given["persons"].replace("f", "ff")})
    with pytest.raises(InputError, match="column 'sex', lacks: 'f'"):
        fastpop.allocate(**given | {"persons": given["persons"].replace("f", "m")})


def test_the_whole_pipeline(example):
    project = example("allocate", 40_000)
    result = fastpop.run(project, workers=1)
    assert_same_tables(result, fastpop.run(project, workers=3))
    zones, make_up = result.tables["zones"], result.tables["make_up"].set_index(["measure", "value"])
    assert zones.chi_square_before.sum() > zones.chi_square_after.sum() == 0
    assert zones.fall_backs.sum() < 0.01 * len(result.persons)
    assert make_up.after["Households by size", "2"] == (result.households["size"] == 2).sum()
    assert make_up.before["Households by size", "2"] == (result.households.source_size == 2).sum()
