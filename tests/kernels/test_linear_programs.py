"""The flow and the simplex, each against HiGHS on the plain linear program."""

from itertools import product

import numpy as np
import pytest
from scipy import optimize

from fastpop.kernels.allocate.adjustment import Program, relax
from fastpop.kernels.core import flow


@pytest.mark.parametrize("seed", range(30))
def test_the_flow_is_greatest_and_then_cheapest(seed):
    rng, nodes, arcs = np.random.default_rng(seed), 12, 60
    tails, heads = rng.integers(0, nodes, (2, arcs))
    capacities, costs = rng.integers(1, 9, arcs), rng.integers(0, 6, arcs)
    network = flow.empty_network(nodes, arcs)
    for arc in zip(tails, heads, capacities, costs, strict=True):
        flow.add_arc(network, *arc)
    sent = flow.send_flow(network)
    flows = network.room[1::2]

    inflow = (heads == np.arange(nodes)[:, None]) * 1 - (tails == np.arange(nodes)[:, None])
    inner, reward = inflow[flow.FIRST_NODE :], 10_000
    bounds = np.column_stack([0 * capacities, capacities])
    best = optimize.linprog(costs - reward * inflow[flow.SINK], A_eq=inner, b_eq=0 * inner[:, 0], bounds=bounds)
    assert not (inner @ flows).any() and (flows >= 0).all() and (flows <= capacities).all()
    assert sent == inflow[flow.SINK] @ flows
    assert costs @ flows - reward * sent == pytest.approx(best.fun)
    reached = network.distance < flow.FAR
    assert capacities[reached[tails] & ~reached[heads]].sum() == sent  # the least cut


@pytest.mark.parametrize("seed", range(30))
def test_the_simplex_finds_the_best_mixture_of_adjustments(seed):
    rng, limit = np.random.default_rng(seed), 1 + seed % 2
    sizes = rng.integers(0, 4, 4)
    members = np.hstack([rng.multinomial(sizes, [0.5, 0.3, 0.2]), rng.multinomial(sizes, [0.5, 0.5])])
    households = rng.integers(1, 6, 4)
    persons = rng.integers(0, 45)
    wanted = np.append(rng.multinomial(persons, [0.4, 0.3, 0.3]), rng.multinomial(persons, [0.5, 0.5]))
    changes = wanted - households @ members
    bound = relax(Program(members, households, np.array([0, 3, 5]), changes, limit), np.empty(4))

    steps = np.array([own for own in product(range(-limit, limit + 1), repeat=5) if sum(own[:3]) == sum(own[3:])])
    classes, choices = np.nonzero((members[:, None] + steps >= 0).all(axis=2))
    rows = np.vstack([steps[choices].T, classes == np.arange(4)[:, None]])
    best = optimize.linprog((steps[choices] ** 2).sum(axis=1), A_eq=rows, b_eq=np.append(changes, households))
    assert bound == pytest.approx(best.fun if best.success else np.inf, abs=1e-3)
