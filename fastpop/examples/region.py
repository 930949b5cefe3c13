"""A made-up region whose every household is known, from which samples and census tables are drawn."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fastpop.arrays import Array, offsets

ROLES = ["head", "partner", "child", "other"]
TYPES = ["single", "couple", "couple_children", "single_parent", "complex"]
LEVELS = ["district", "tract", "block"]


class Region(NamedTuple):
    households: pd.DataFrame
    persons: pd.DataFrame


def make_region(households: int, *, block_size: int = 60, blocks: int = 8, tracts: int = 12, seed: int = 0) -> Region:
    """Make about ``block_size`` households a block, ``blocks`` blocks a tract and ``tracts`` tracts a district."""
    rng = np.random.default_rng(seed)
    count = max(households // block_size, 1)
    block = np.repeat(np.arange(count), rng.multinomial(households, rng.dirichlet(np.full(count, 6.0))))
    tract = block // blocks
    urban, wealth = rng.beta(2, 2, (2, count // blocks + 1))[:, tract]

    age = (19 + 72 * rng.beta(1.5 + 0.9 * (1 - urban), 2.6)).astype(np.int64)
    partner = rng.random(households) < 0.72 - 0.3 * urban - 0.02 * np.abs(age - 50).clip(20) + 0.4
    parent = rng.random(households) < np.exp(-(((age - 41) / 14) ** 2)) * np.where(partner, 0.85, 0.35)
    children = parent * (1 + rng.binomial(4, 0.21, households))
    others = (rng.random(households) < 0.04 + 0.08 * urban) * (1 + rng.binomial(2, 0.2, households))
    persons = _members(rng, age, np.column_stack([np.ones_like(age), partner, children, others]))

    of = persons.household_id.to_numpy() - 1
    workers = np.bincount(of, persons.employed).astype(np.int64)
    house = rng.random(households) < 0.9 - 0.75 * urban + 0.15 * parent
    frame = pd.DataFrame(
        {
            "household_id": np.arange(1, households + 1),
            "district": tract // tracts + 1,
            "tract": tract + 101,
            "block": block + 10_001,
            "type": labelled(np.where(others > 0, 4, np.where(partner, 1 + parent, 3 * parent)), TYPES),
            "size": 1 + partner + children + others,
            "head_age": age,
            "workers": workers,
            "income": ((22_000 + 30_000 * workers) * rng.lognormal(0.7 * wealth - 0.45, 0.45)).astype(np.int64)
            // 100
            * 100,
            "dwelling": labelled(house.astype(np.int8), ["flat", "house"]),
            "cars": rng.binomial(1 + partner + (others > 0), 0.9 - 0.5 * urban),
        }
    )
    for place, level in enumerate(LEVELS, 2):
        persons.insert(place, level, frame[level].to_numpy()[of])
    return Region(frame, persons)


def _members(rng: np.random.Generator, head_age: Array, by_role: Array) -> pd.DataFrame:
    sizes = by_role.sum(axis=1)
    of = np.repeat(np.arange(len(sizes)), sizes)
    role = np.repeat(np.tile(np.arange(4), len(sizes)), by_role.ravel())
    count = len(of)
    head = head_age[of]
    male = rng.random(count) < 0.5
    head_male = male[offsets(sizes)[:-1]][of]
    male = np.where(role == 1, head_male ^ (rng.random(count) < 0.98), male)
    ages = [
        head,
        (head + np.where(head_male, -1, 1) * np.rint(rng.normal(2.3, 3.5, count))).clip(18, 99),
        np.abs(head - np.rint(rng.normal(31, 5, count)).clip(18, 45)).clip(0, head - 18),
        np.where(rng.random(count) < 0.7, rng.integers(18, 40, count), rng.integers(60, 92, count)),
    ]
    age = np.choose(role, ages).astype(np.int64)
    return pd.DataFrame(
        {
            "person_id": np.arange(1, count + 1),
            "household_id": of + 1,
            "role": labelled(role, ROLES),
            "sex": labelled(male.astype(np.int8), ["female", "male"]),
            "age": age,
            "employed": (rng.random(count) < np.where((age >= 20) & (age < 65), 0.78, 0.08 * (age >= 16))).astype(
                np.int64
            ),
        }
    )


def banded(values: pd.Series, lows: list[int]) -> pd.Series:
    """Label each value with its band. The last band is open."""
    labels = [str(a) if a == b - 1 else f"{a}-{b - 1}" for a, b in zip(lows, lows[1:], strict=False)] + [f"{lows[-1]}+"]
    return pd.Series(labelled(np.searchsorted(lows, values, "right") - 1, labels), values.index)


def count(frame: pd.DataFrame, *columns: str) -> pd.DataFrame:
    """Return a long table."""
    return frame.groupby(list(columns), observed=True).size().rename("count").reset_index()


class Example(NamedTuple):
    """Files by name: project files as text, tables as DataFrames."""

    projects: dict[str, str]
    tables: dict[str, pd.DataFrame]


def labelled(codes: Array, labels: list[str]) -> Any:
    return pd.Categorical.from_codes(codes.astype(np.int64), pd.Index(labels))
