"""Running sums from which every fit statistic follows."""

import math

from fastpop.arrays import Floats, Ints
from fastpop.kernels.core.jit import kernel

COUNT, TARGET, RESULT, TARGET_SPREAD, RESULT_SPREAD, JOINT_SPREAD, ABSOLUTE, SQUARED, CHI_SQUARE = range(9)
MOMENTS = 9


@kernel
def add_moments(groups: Ints, targets: Floats, results: Floats, moments: Floats) -> None:
    """Add each pair to its group's row of ``moments``. TARGET and RESULT are means; spreads are about them."""
    for i in range(len(groups)):
        target = targets[i]
        result = results[i]
        row = moments[groups[i]]
        if math.isnan(target):
            continue
        row[COUNT] += 1
        target_step = target - row[TARGET]
        result_step = result - row[RESULT]
        row[TARGET] += target_step / row[COUNT]
        row[RESULT] += result_step / row[COUNT]
        row[TARGET_SPREAD] += target_step * (target - row[TARGET])
        row[RESULT_SPREAD] += result_step * (result - row[RESULT])
        row[JOINT_SPREAD] += target_step * (result - row[RESULT])
        row[ABSOLUTE] += abs(result - target)
        row[SQUARED] += (result - target) ** 2
        row[CHI_SQUARE] += (result - target) ** 2 / (target if target > 0 else 1.0)
