"""What the examples of assemble and group share."""

import pandas as pd

from fastpop.examples import banded, count

RECIPES = """
# Who lives in a household of each type, beside its one head.
[types]
single = {}
couple = { partner = "1" }
couple_children = { partner = "1", child = "1+" }
single_parent = { child = "1+" }
complex = { partner = "0-1", child = "0+", other = "1+" }
"""


def age_tables(persons: pd.DataFrame, lows: list[int]) -> dict[str, pd.DataFrame]:
    in_bands = persons.assign(age=banded(persons.age, lows))
    heads = in_bands[in_bands.role == "head"].iloc[in_bands.household_id - 1]
    in_bands = in_bands.assign(head_age=heads.age.array, head_sex=heads.sex.array)
    partners, children = (
        in_bands[in_bands.role == role].rename(columns={"age": f"{role}_age", "sex": f"{role}_sex"})
        for role in ("partner", "child")
    )
    return {
        "couples.csv": count(partners, "tract", "head_sex", "head_age", "partner_sex", "partner_age"),
        "children.csv": count(children, "tract", "head_age", "child_age"),
    }
