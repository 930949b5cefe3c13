"""Gives each household a head."""

import numpy as np

from fastpop.arrays import Codes, Flags, Seeds
from fastpop.kernels.core.jit import kernel
from fastpop.kernels.core.random import shuffle


@kernel
def match_heads(wanted: Codes, offered: Codes, adult: Flags, rng: Seeds, heads: Codes, dropped: Codes) -> None:
    """Fill ``heads`` (households; -1 for none) with persons, and ``dropped`` with the attributes given up.

    Row k of ``wanted`` (rows, households) and ``offered`` (rows, persons) is a key for all attributes but the last k;
    -1 matches nothing. Adults are tried at every row before anybody else.
    """
    households, persons = np.arange(len(heads)), np.arange(len(adult))
    shuffle(rng, households)
    shuffle(rng, persons)
    keys = 1
    for key in wanted.ravel():
        keys = max(keys, int(key) + 1)
    top, under, free = np.empty(keys, np.int64), np.empty(len(adult), np.int64), np.ones(len(adult), np.bool_)
    heads[:] = -1
    waiting = len(heads)
    for turn in range(2 * len(wanted)):
        k, grown = turn % len(wanted), turn < len(wanted)
        top[:] = -1
        for person in persons[: len(persons) if waiting else 0]:
            key = offered[k, person]
            if free[person] and adult[person] == grown and 0 <= key < keys:
                under[person], top[key] = top[key], person
        left = 0
        for h in households[:waiting]:
            key = wanted[k, h]
            if key >= 0 and top[key] >= 0:
                heads[h], dropped[h], free[top[key]] = top[key], k, False
                top[key] = under[top[key]]
            else:
                households[left] = h
                left += 1
        waiting = left
