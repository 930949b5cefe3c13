"""Turns one zone's first draw into plausible households."""

import numpy as np

from fastpop.arrays import Codes, Seeds
from fastpop.kernels.core.jit import kernel
from fastpop.kernels.households.company import Deal, deal_company
from fastpop.kernels.households.costs import Aims
from fastpop.kernels.households.exchange import Trades, exchange
from fastpop.kernels.households.norms import Norms
from fastpop.kernels.households.seats import CHILD, OTHER, People, Seating


@kernel
def settle(
    seating: Seating, people: People, norms: Norms, aims: Aims, trades: Trades, head_kind_of: Codes, rng: Seeds
) -> None:
    """Children are dealt again only among heads of one kind (by profile), which keeps what the draw has met."""
    kinds = 0
    for profile in people.profile:
        kinds = max(kinds, head_kind_of[profile] + 1)
    set_of = np.empty(len(seating.person), np.int32)
    for seat in range(len(set_of)):
        set_of[seat] = trades.peer_of[seating.person[seat]]
        if seating.role[seat] == CHILD:
            head = seating.person[seating.starts[seating.household[seat]]]
            set_of[seat] = set_of[seat] * kinds + head_kind_of[people.profile[head]]
    for role in range(CHILD, OTHER + 1):
        deal_company(seating, people, norms, Deal(role, set_of, True), rng)
    exchange(seating, people, norms, aims, trades, rng)
