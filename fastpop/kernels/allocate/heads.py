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
    households = np.arange(len(heads))
    persons = np.arange(len(adult))
    shuffle(rng, households)
    shuffle(rng, persons)
    keys = 1
    for key in wanted.ravel():
        keys = max(keys, int(key) + 1)

    # The free persons of each key are a stack.
    top = np.empty(keys, np.int64)
    under = np.empty(len(adult), np.int64)
    is_free = np.ones(len(adult), np.bool_)
    heads[:] = -1
    waiting = len(heads)
    for of_adults in (True, False):
        for given_up in range(len(wanted)):
            if waiting == 0:
                return
            top[:] = -1
            for person in persons:
                key = offered[given_up, person]
                if is_free[person] and adult[person] == of_adults and 0 <= key < keys:
                    under[person] = top[key]
                    top[key] = person
            still_waiting = 0
            for household in households[:waiting]:
                key = wanted[given_up, household]
                if key >= 0 and top[key] >= 0:
                    head = top[key]
                    top[key] = under[head]
                    is_free[head] = False
                    heads[household] = head
                    dropped[household] = given_up
                else:
                    households[still_waiting] = household
                    still_waiting += 1
            waiting = still_waiting
