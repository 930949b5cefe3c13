"""The building blocks beside other packages."""

from functools import partial

import humanleague
import numpy as np
import pandas as pd
from ipfn.ipfn import ipfn

import fastpop
from benchmarks import data
from benchmarks.side_by_side.measure import Row, timed
from tests import cakemap

AXES = [np.array([axis]) for axis in range(3)]


def blocks(setting):
    start, margins = cakemap.tables(setting.cases) if setting.cases else data.ipf_zones(setting.size(121, 2), (4, 2, 3))
    feasible = fastpop.ipf(start[None], dict(enumerate(margins)), batch=True).converged
    margins, name = [margin[feasible] for margin in margins], "CakeMap's feasible wards" if setting.cases else "zones"
    yield from _ipf(start, [np.tile(margin, (setting.size(100, 1), 1)) for margin in margins], name)
    yield _qisi(start, margins, name)
    yield _count_bins(setting.size(10_000_000, 1000))


def _ipf(start, margins, name):
    zones = [list(own) for own in zip(*margins, strict=True)]
    ours = timed(partial(fastpop.ipf, start[None], dict(enumerate(margins)), batch=True, tolerance=1e-8))

    def by_ipfn(own):
        return ipfn(start.copy(), own, [[0], [1], [2]], convergence_rate=1e-8, rate_tolerance=0).iteration()

    peers = ("`humanleague.ipf`", lambda own: humanleague.ipf(start, AXES, own)[0]), ("`ipfn`", by_ipfn)
    for peer, fit in peers:
        theirs = timed(lambda fit=fit: [fit(own) for own in zones], 1)
        gap = np.abs(ours.result.table - theirs.result).max()
        assert gap < 1e-3
        yield Row(f"`ipf`, {name} as {len(zones):,} zones", peer, ours, theirs, note=f"agree to {gap:.0e}")


def _qisi(start, margins, name):
    totals = margins[0].sum(axis=1).round().astype(int)
    margins = [fastpop.integerize(margin.T, total=totals, seed=1).T for margin in margins]
    cells = np.repeat(np.argwhere(start), start[start > 0].astype(int), axis=0)
    controls = [
        fastpop.Control(
            table=pd.DataFrame(margin).rename_axis(index="ward", columns=by).stack().rename("count").reset_index(),
            level="ward",
            by=[by],
        )
        for by, margin in zip("abc", margins, strict=True)
    ]
    sample = pd.DataFrame(cells, columns=list("abc"))
    ours = timed(lambda: fastpop.synthesize(persons=sample, levels=["ward"], controls=controls, seed=1).persons)
    start = start + 1e-3  # qisi gives up when its draws leave only empty cells
    theirs = timed(lambda: [humanleague.qisi(start, AXES, list(own))[0] for own in zip(*margins, strict=True)], 1)
    made = fastpop.count_bins(ours.result, {"ward": None} | dict(zip("abc", map(range, start.shape), strict=True)))
    errors = [
        sum(np.abs(np.einsum(f"zabc->z{by}", table) - margin).sum() for by, margin in zip("abc", margins, strict=True))
        for table in (made.to_numpy().reshape(-1, *start.shape), np.array(theirs.result))
    ]
    assert errors[0] <= errors[1]
    note = "missed by {:,} against {:,}".format(*errors)
    return Row(f"`synthesize`, {name}, to a DataFrame", "`humanleague.qisi`", ours, theirs, note=note)


def _count_bins(count):
    rows, edges = data.rows_to_bin(count), {name: [*lows, np.inf] for name, lows in data.BANDS.items()}
    ours = timed(partial(fastpop.count_bins, rows, {name: data.as_bands(lows) for name, lows in data.BANDS.items()}))

    def by_pandas():
        cut = [pd.cut(rows[name], edges[name], right=False) for name in rows]
        return rows.groupby(cut, observed=False).size().to_numpy()

    peers = {
        "`numpy.histogramdd`": timed(
            lambda: np.histogramdd([rows[n].to_numpy() for n in rows], [*edges.values()])[0], 3
        ),
        "pandas `cut` and `groupby`": timed(by_pandas, 3),
    }
    assert all((peer.result.ravel() == ours.result).all() for peer in peers.values())
    faster = min(peers, key=lambda name: peers[name].seconds)
    return Row(f"`count_bins`, {count:,} rows, 4 columns", faster, ours, peers[faster], note="equal")
