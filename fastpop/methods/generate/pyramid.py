"""How the persons of a band of ages are shared among its single years and, if the zones have none, its sexes."""

import numpy as np

from fastpop.arrays import Array, Floats, offsets
from fastpop.errors import InputError
from fastpop.kernels.families.pyramid import BandShapes
from fastpop.methods.generate.labelling import match_sexes
from fastpop.tables.counting.counts import CountGrid
from fastpop.tables.labels.encoding import Labels

TRACE = 1e-9  # of the densest year: shapes a band in which the detail has nobody


def _plain_density(ages: int, open_from: float) -> Floats:
    """Level, and falling to 0 over an open band."""
    years = np.arange(ages)
    return np.where(years >= open_from, (ages - 0.5 - years) / max(ages - open_from, 1), 1.0)


def densities(sexes: Labels | None, ages: int, open_from: int, detail: CountGrid | None) -> Floats:
    """Return (sexes, ages). Only the proportions within a band of the zones' table count."""
    density = np.tile(_plain_density(ages, open_from), (len(sexes) if sexes else 1, 1))
    if detail is None:
        return density
    bands = detail.bands["age"]
    band = bands.locate(np.arange(ages))
    counts = detail.overall().reshape(-1, len(bands.lows))
    if not counts.any():
        raise InputError(f"{detail.name} has no positive count.")
    if sexes and "sex" in detail.labels:
        counts = np.vstack([counts, np.zeros(len(bands.lows))])[match_sexes(detail, sexes)]
    within = _plain_density(ages, bands.lows[-1] if bands.highs[-1] == np.inf else ages)
    shares = np.where(band < 0, 0, within / np.bincount(band + 1, within)[band + 1])
    return np.asarray(counts[:, band] * shares / counts.max() + TRACE * density)


def shape_bands(bands: Array, sexes: int, density: Floats) -> BandShapes:
    """``bands`` are (bands, 2): the first and last year of each. The zones' table has one or two ``sexes``."""
    all_codes = np.arange(density.size).reshape(sexes, -1, density.shape[1])
    codes = [by_sex[:, low : high + 1].ravel() for by_sex in all_codes for low, high in bands.tolist()]
    running = [np.cumsum(density.ravel()[code]) for code in codes]
    return BandShapes(
        offsets([len(code) for code in codes]),
        np.concatenate(codes),
        np.concatenate([sums / sums[-1] for sums in running]),
    )
