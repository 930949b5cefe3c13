"""Census tables of a region that publishes no sample."""

import numpy as np
import pandas as pd

from fastpop.examples import Example, Region, banded, count, labelled

PROJECT = """\
method = "generate"
seed = 1
zone = "tract"

ages = "ages.csv"            # only ages and sizes are required
sizes = "sizes.csv"
heads = "heads.csv"
singles = "singles.csv"
positions = "positions.csv"

# A table without the zone column holds for every zone, as proportions.
partner_gaps = "partner_gaps.csv"
births = "births.csv"

attributes.employed = "employed.csv"  # one more column for the persons
validation.types = "types.csv"        # only compared with the result
"""
FIVES = list(range(0, 90, 5))


def example(region: Region) -> Example:
    households, persons = region
    household = persons.household_id.to_numpy() - 1
    heads, partners, children = (persons[persons.role == role] for role in ("head", "partner", "child"))
    coupled, parent = (
        np.bincount(members.household_id - 1, minlength=len(households))[household] > 0
        for members in (partners, children)
    )
    is_head = (persons.role == "head").to_numpy()
    position = np.select(
        [(persons.role == "partner") | (is_head & coupled), is_head & parent, persons.role == "child"], [0, 1, 2], -1
    )
    in_bands = persons.assign(
        age=banded(persons.age, FIVES),
        position=labelled(position, ["couple", "single_parent", "child"]),
    )
    their_heads = heads.iloc[partners.household_id - 1]
    gaps = (their_heads.age.to_numpy() - partners.age.to_numpy()) * np.where(their_heads.sex == "male", 1, -1)
    mothers = heads.age.to_numpy().copy()
    wives = (partners.sex == "female").to_numpy()
    mothers[partners.household_id[wives] - 1] = partners.age[wives]
    at_birth = mothers[children.household_id - 1] - children.age
    order = children.groupby("household_id").age.rank(method="first", ascending=False)
    births = pd.DataFrame({"mother_age": banded(at_birth.clip(0), FIVES), "order": banded(order, [1, 2, 3])})
    tables = {
        "ages.csv": count(in_bands, "tract", "sex", "age"),
        "sizes.csv": count(households.assign(size=banded(households["size"], [1, 2, 3, 4, 5])), "tract", "size"),
        "heads.csv": count(in_bands[is_head], "tract", "age"),
        "singles.csv": count(in_bands[households["size"].to_numpy()[household] == 1], "tract", "age"),
        "positions.csv": count(in_bands, "tract", "position", "age"),
        "partner_gaps.csv": count(pd.DataFrame({"gap": gaps}), "gap"),
        "births.csv": count(births[at_birth.between(15, 49)], "mother_age", "order"),
        "employed.csv": count(persons.assign(age=banded(persons.age, [0, 18, 65])), "tract", "sex", "age", "employed"),
        "types.csv": count(households, "tract", "type"),
    }
    return Example({"project.toml": PROJECT}, tables)
