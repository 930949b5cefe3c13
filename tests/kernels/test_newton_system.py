"""The interior-point kernel's step, against the equations of docs/mathematics.md written out as dense matrices."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import fastpop
from fastpop.kernels.balance.interior import interior_steps, starting_point
from fastpop.methods.synthesize.solve import balancing
from tests.regions import random_region

ROOT = Path(__file__).parents[2]


def captured(monkeypatch, **bounds):
    """Return the last problem that a fit with conflicts hands to the interior-point method."""
    calls = []
    real = balancing.fit_by_interior_point
    monkeypatch.setattr(balancing, "fit_by_interior_point", lambda *a, **k: calls.append(a) or real(*a, **k))
    fastpop.fit_weights(**random_region(3, noise=2, importance=True, areas=1, tracts=1, **bounds).arguments)
    problem, accuracy = calls[-1]
    variances = np.where(np.arange(len(problem.targets.values)) % 5 == 1, 0.3, 0) * np.isfinite(problem.targets[1])
    return problem._replace(targets=problem.targets._replace(variances=variances)), accuracy


def dense(problem, iterate):
    """Return the page's symbols at the point where the kernel stands."""
    path, primal, (tiling, _, _), fit = iterate
    incidence, lots = problem.incidence, problem.lots
    columns = []
    for tile in tiling.tiles:
        for lane, z in enumerate(tile["subzones"][: tile["used"]]):
            for c in range(tile["classes"]):
                run = slice(*incidence.starts[tile["first_class"] + c :][:2])
                by_column = np.bincount(incidence.columns[run], incidence.amounts[run], incidence.column_of.max() + 1)
                a, b = np.zeros(len(fit.results)), np.zeros(len(lots.low))
                a[problem.tree.target_of[z]] = by_column[incidence.column_of]
                b[lots.starts[lots.lot_of[z]] + c :][:1] = 1
                at, prior = (tile["first_row"] + c, lane), problem.priors.first[z] + c
                q = problem.sizes[z] * np.exp(problem.priors.logarithms[prior])
                omega = problem.sizes[z] * primal.start_fractions[prior]
                columns.append((a, b, q, omega, primal.weights[at], primal.duals[at], primal.free_steps[at]))
    A, B, q, omega, x, s, dx = (np.array(values).T for values in zip(*columns, strict=True))
    used = [np.flatnonzero(pairs["barrier_weight"] > 0) for pairs in (path.misses, path.slacks)]
    misses, slacks = path.misses[used[0]], path.slacks[used[1]]
    U = np.eye(len(A))[:, used[0] // 2] * misses["sign"]  # U u is u - v
    F = np.eye(len(B))[:, used[1] // 2] * slacks["sign"]  # F α is h
    u, kappa = misses["primal"], misses["scale"]
    slope = misses["limit"] * (1 + misses["surcharge"] * u / (u + kappa))  # (4)
    bend = misses["limit"] * misses["surcharge"] * kappa / (u + kappa) ** 2
    return SimpleNamespace(
        A=A, B=B, U=U, F=F, q=q, x=x, s=s, u=u, lam=misses["dual"], f=slacks["primal"], alpha=slacks["dual"],
        limit=slacks["sign"] * slacks["limit"], slope=slope, bend=bend, y=fit.multipliers, b=problem.targets.values,
        sigma2=problem.targets.variances, dx=dx,
        omega=np.concatenate([omega, misses["barrier_weight"], slacks["barrier_weight"]]),
    )  # fmt: skip


def unreduced_step(p, tau):
    """Linearise (3), (6) and (8) to (10) as they stand. Return the steps of the primals, the duals and y."""
    primals, duals = np.concatenate([p.x, p.u, p.f]), np.concatenate([p.s, p.lam, p.alpha])
    n = len(primals)
    x, u, f = np.split(np.eye(2 * n + len(p.y))[:n], np.cumsum([len(p.x), len(p.u)]))
    s, lam, alpha = np.split(np.eye(2 * n + len(p.y))[n : 2 * n], np.cumsum([len(p.x), len(p.u)]))
    y = np.eye(2 * n + len(p.y))[2 * n :]
    rows = [
        (x / p.x[:, None] - p.A.T @ y - p.B.T @ p.F @ alpha - s,
         p.A.T @ p.y + p.B.T @ p.F @ p.alpha + p.s - np.log(p.x / p.q)),
        (p.bend[:, None] * u - p.U.T @ y - lam, p.U.T @ p.y + p.lam - p.slope),
        (p.A @ x + p.U @ u + p.sigma2[:, None] * y, p.b - p.A @ p.x - p.U @ p.u - p.sigma2 * p.y),
        (p.F.T @ p.B @ x - f, p.limit + p.f - p.F.T @ p.B @ p.x),
        (duals[:, None] * np.vstack([x, u, f]) + primals[:, None] * np.vstack([s, lam, alpha]), tau - primals * duals),
    ]  # fmt: skip
    step = np.linalg.solve(np.vstack([left for left, _ in rows]), np.concatenate([right for _, right in rows]))
    return np.split(step, [n, 2 * n])


def reduced_step(p, tau):
    """Return Δx and Δy from (11) to (14)."""
    tau_x, tau_u, tau_f = np.split(tau, np.cumsum([len(p.x), len(p.u)]))
    D = p.x / (1 + p.s)
    d = D * (p.A.T @ p.y + p.B.T @ p.F @ p.alpha - np.log(p.x / p.q) + tau_x / p.x)
    D_u = p.u / (p.lam + p.u * p.bend)
    d_u = D_u * (p.U.T @ p.y - p.slope + tau_u / p.u)
    K = p.F**2 @ (p.alpha / p.f)
    Kj = p.F @ (p.alpha / p.f * (p.limit - p.F.T @ p.B @ p.x + tau_f / p.alpha))
    B, K, j = p.B[K > 0], K[K > 0], Kj[K > 0] / K[K > 0]
    C = p.sigma2 + p.U**2 @ D_u
    rho = p.b - p.A @ (p.x + d) - p.U @ (p.u + d_u) - p.sigma2 * p.y
    both = np.vstack([p.A, B])
    step = np.linalg.solve(both * D @ both.T + np.diag(np.append(C, 1 / K)), np.append(rho, j - B @ d))
    return d + D * (both.T @ step), step[: len(p.y)]


def longest(p, primal_step, dual_step):
    values = np.concatenate([p.x, p.u, p.f, p.s, p.lam, p.alpha])
    return 1 / (-np.append(primal_step, dual_step) / values).max()


@pytest.mark.parametrize(
    ("bounds", "error"),
    [({}, 1e-7), ({"sample_level": None, "min_weight": 0.3, "max_weight": 1.6}, 1e-7), ({"max_weight": 1.8}, 0.05)],
    ids=["no bounds", "a lot for each subzone", "conjugate gradients"],
)
def test_the_kernels_step_solves_the_pages_system(monkeypatch, bounds, error):
    problem, accuracy = captured(monkeypatch, **bounds)
    assert len(problem.component_starts) == 2 and bool(len(problem.lots.low)) == bool(bounds)
    iterate = starting_point(problem, accuracy, False, None)
    interior_steps(problem, accuracy, 0, *iterate)
    p = dense(problem, iterate)
    primals, duals = np.concatenate([p.x, p.u, p.f]), np.concatenate([p.s, p.lam, p.alpha])

    primal_step, dual_step, _ = unreduced_step(p, 0 * p.omega)
    length = min(1, longest(p, primal_step, dual_step))
    gap = primals @ duals / p.omega.sum()
    predicted = (primals + length * primal_step) @ (duals + length * dual_step) / p.omega.sum()
    mu = max(gap * min(predicted / gap, 1) ** 3, accuracy.last_barriers[0])  # (17)
    tau = mu * p.omega - primal_step * dual_step
    primal_step, dual_step, dy = unreduced_step(p, tau)

    def assert_near(found, expected, allowed):
        assert np.linalg.norm(found - expected) <= allowed * np.linalg.norm(expected)

    for found, expected in zip(reduced_step(p, tau), (primal_step[: len(p.x)], dy), strict=True):
        assert_near(found, expected, 1e-7)
    assert_near(iterate.path.step, dy, error)
    assert_near(p.dx, primal_step[: len(p.x)], error)
    assert_near(iterate.path.lengths, min(1, 0.97 * longest(p, primal_step, dual_step)), error)  # (18)


def test_the_page_leads_to_code_that_exists():
    page = (ROOT / "docs/mathematics.md").read_text()
    rows = re.findall(r"^\| (\(.*\)) \| `(.*?)` \| (.*) \|$", page, re.MULTILINE)
    assert sorted(n for numbers, *_ in rows for n in re.findall(r"\w+", numbers)) == sorted(
        re.findall(r"\\tag\{(\w+)\}", page)
    )
    for _, file, names in rows:
        folder = (
            "methods/synthesize" if file.startswith(("solve", "inputs", "results", "crossing/settling")) else "kernels"
        )
        source = (ROOT / "fastpop" / folder / file).read_text()
        assert all(re.search(rf"(def|class) {name}\(", source) for name in re.findall(r"`(\w+)`", names))
