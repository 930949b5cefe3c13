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
