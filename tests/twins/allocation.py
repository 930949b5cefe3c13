import numpy as np
from scipy import optimize, sparse


def least_squares(declared, group_sizes, wanted):
    """The program of Husby et al. (2018), with variables for each household, solved by HiGHS. Returns the limit too."""
    count, width = declared.shape
    groups = np.repeat(np.eye(len(group_sizes)), group_sizes, axis=1)
    rows = sparse.vstack(
        [sparse.kron(np.ones((1, count)), sparse.eye(width)), sparse.kron(sparse.eye(count), groups[1:] - groups[:1])]
    )
    sides = np.append(wanted - declared.sum(axis=0), np.zeros(rows.shape[0] - width))
    limit = 0
    while True:
        limit += 1
        steps = np.arange(limit)  # a variable for each step up, and each step down: the n-th adds 2n - 1 to the square
        costs = np.tile(np.repeat(2 * steps + 1, declared.size), 2)
        allowed = np.append(np.ones(limit * declared.size), declared.ravel() > steps[:, None])
        found = optimize.milp(
            costs,
            constraints=optimize.LinearConstraint(sparse.hstack([rows] * limit + [-rows] * limit), sides, sides),
            integrality=1,
            bounds=optimize.Bounds(0, allowed),
            options={"mip_rel_gap": 0},
        )
        if found.success:
            return round(found.fun), limit
