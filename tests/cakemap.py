import numpy as np
import pandas as pd


def tables(cases):
    """Return CakeMap's sample as a table (sex and age, car, class), and its wards' three margins, with equal totals."""
    sample, wards = (pd.read_csv(cases / "cakemap" / name) for name in ("ind.csv", "cons.csv"))
    codes = [np.unique(sample[name], return_inverse=True)[1] for name in ("Sex", "ageband4", "Car", "NSSEC8")]
    start = np.zeros((12, 2, 10))
    np.add.at(start, (codes[0] * 6 + codes[1], *codes[2:]), 1)
    margins = np.split(np.ascontiguousarray(wards.drop(columns="ward"), float), [12, 14], axis=1)
    return start, [m * (margins[0].sum(axis=1) / m.sum(axis=1))[:, None] for m in margins]
