import numpy as np
from scipy import optimize


def ipf(table, margins, sweeps=2000):
    table = table.astype(float)
    for _ in range(sweeps):
        for axes, target in margins.items():
            sums = np.einsum(table, range(table.ndim), axes)
            factors = np.divide(target, sums, out=np.ones_like(sums), where=sums > 0)
            table = np.einsum(table, range(table.ndim), factors, axes, range(table.ndim))
    return table


def ipu(incidence, targets, weights, sweeps=3000):
    """Ye et al. (2009). ``incidence`` is (categories, rows)."""
    weights = weights.astype(float)
    for _ in range(sweeps):
        for row, target in zip(incidence, targets, strict=True):
            weights[row > 0] *= target / (row @ weights)
    return weights


def entropy(incidence, targets, weights):
    """The weights nearest the sample's in relative entropy, where the targets can be met."""

    def dual(multipliers):
        fitted = weights * np.exp(multipliers @ incidence)
        return fitted.sum() - multipliers @ targets, incidence @ fitted - targets

    found = optimize.minimize(dual, np.zeros(len(targets)), jac=True, method="BFGS", options={"gtol": 1e-10})
    return weights * np.exp(found.x @ incidence)


def least_miss(incidence, targets, total):
    """The least absolute error that whole copies can reach."""
    count, rows = incidence.shape
    matrix = np.block([[incidence, np.eye(count), -np.eye(count)], [np.ones((1, rows)), np.zeros((1, 2 * count))]])
    wanted, costs = np.append(targets, total), np.append(np.zeros(rows), np.ones(2 * count))
    return round(optimize.milp(costs, constraints=optimize.LinearConstraint(matrix, wanted, wanted), integrality=1).fun)


def _limits(region, least, most):
    """Return a region's equalities and inequalities: the zones' sizes, and the bounds on each row in each lot."""
    zones = np.eye(len(region.sizes))[region.variables.zone].T
    lots = np.eye(region.lots().max() + 1)[region.lots()].T
    weights = (lots @ region.variables.w) / lots.sum(axis=1)
    return zones, lots, weights * (least or 0), weights * (most or np.inf)


def least_fractional_miss(region, importance=1.0, least=None, most=None, whole_bounds=False):
    """The least weighted miss of any weights, by HiGHS on the plain linear program."""
    zones, lots, low, high = _limits(region, least, most)
    if whole_bounds:
        low, high = np.ceil(low - 1e-9), np.floor(high + 1e-9)
    count, width = region.incidence.shape

    def padded(matrix):
        return np.hstack([matrix, np.zeros((len(matrix), 2 * count))])

    constraints = [
        optimize.LinearConstraint(
            np.hstack([region.incidence, np.eye(count), -np.eye(count)]), region.targets, region.targets
        ),
        optimize.LinearConstraint(padded(zones), region.sizes, region.sizes),
        optimize.LinearConstraint(padded(lots), low, high),
    ]
    return optimize.milp(
        np.append(np.zeros(width), np.tile(importance * np.ones(count), 2)), constraints=constraints
    ).fun


def bounded_entropy(region, least, most):
    """The weights nearest the sample's that meet every target within the bounds, by a general solver on the dual."""
    zones, lots, low, high = _limits(region, least, most)
    matrix = np.vstack([region.incidence, zones, lots, -lots])
    wanted = np.concatenate([region.targets, region.sizes, low, -high])

    def dual(multipliers):
        fitted = region.variables.w.to_numpy() * np.exp(multipliers @ matrix)
        return fitted.sum() - multipliers @ wanted, matrix @ fitted - wanted

    signs = [(None, None)] * (len(wanted) - 2 * len(lots)) + [(0, None)] * (2 * len(lots))
    options = {"ftol": 1e-16, "gtol": 1e-10, "maxiter": 50_000, "maxfun": 100_000}
    found = optimize.minimize(dual, np.zeros(len(wanted)), jac=True, method="L-BFGS-B", bounds=signs, options=options)
    return region.variables.w.to_numpy() * np.exp(found.x @ matrix)


def penalised_entropy(incidence, targets, variances, weights, total):
    """P-MEDM (Nagle et al. 2014), on the primal: relative entropy plus each squared miss over twice its variance."""

    def objective(logits):
        fitted = total * np.exp(logits) / np.exp(logits).sum()
        return fitted @ np.log(fitted / weights) + ((incidence @ fitted - targets) ** 2 / (2 * variances)).sum()

    logits = optimize.minimize(objective, np.log(weights), method="BFGS", options={"gtol": 1e-7}).x
    return total * np.exp(logits) / np.exp(logits).sum()
