"""The report's sections: the donated columns beside the survey's own, the use of donors, and a held-out trial."""

from collections.abc import Iterator, Sequence

import numpy as np

from fastpop.arrays import GOLDEN_RATIO, Array, Codes, Floats, Ints, sum_by_code
from fastpop.errors import number
from fastpop.methods.fuse.donors import Answer, Coding, Donors
from fastpop.methods.fuse.matching import Matcher, Surveyed
from fastpop.methods.job import Rows, Section, count_in_bands
from fastpop.tables.labels.encoding import numbered_streams

CATEGORIES, FEW_CATEGORIES = 12, 3  # of a donated column: overall, and by a shared column
CROSSED = 12  # the first so many shared columns are set against as many donated ones
LABELS = 15  # of a shared column
BANDS = 5  # of a shared number
HELD_SHARE, MOST_HELD, LEAST_HELD = 0.2, 2000, 20  # of the donors
USE_BANDS = {"never": 0, "under half": 1e-12, "half to 80%": 0.5, "80% to 125%": 0.8, "125% to twice": 1.25, "more": 2}
LIMITS = (
    "Matching keeps only those links between the two surveys that the shared columns carry. Among rows that are alike "
    "in those, a donated column has nothing to do with any other column of the recipients, with their zone, or with "
    "the donors of others in their household. In truth it may. Nothing in these data can show such a link."
)


def _measures(answers: Sequence[Answer], most: int) -> Iterator[tuple[str, Floats, bool]]:
    """Yield each one's name, its value by donor, and whether that is a share."""
    for name, categories, measures in answers:
        names = [f"{name}, mean"] if categories is None else [f"{name}: {label}" for label in categories[:most]]
        yield from ((text, values, categories is not None) for text, values in zip(names, measures.T, strict=False))


def _means(values: Floats, weights: Array, group_of: Array, groups: int, is_share: bool) -> list[str]:
    """The group -1 is left out."""
    weights = weights * ~np.isnan(values)
    sums, totals = (sum_by_code(group_of, groups, side) for side in (np.nan_to_num(values) * weights, weights))
    return [
        "none" if not total else f"{part / total:.1%}" if is_share else number(float(f"{part / total:.4g}"))
        for part, total in zip(sums.tolist(), totals.tolist(), strict=True)
    ]


def beside_the_survey(
    codings: Sequence[Coding], donors: Donors, surveyed: Surveyed, chosen: Codes, uses: Ints
) -> Section:
    everyone = np.zeros(len(uses), np.int64)
    rows = [["column", "result", "survey"]]
    for name, values, is_share in _measures(donors.answers, CATEGORIES):
        rows.append([name, *(_means(values, weights, everyone, 1, is_share)[0] for weights in (uses, donors.weights))])
    folded = {
        f"By {coding.name}": _by_column(coding, donors, positions, chosen[surveyed.shown])
        for coding, positions in zip(codings[:CROSSED], surveyed.positions, strict=False)
    }
    note = (
        "The survey's figures are weighted. The two differ where the recipients are a different mix of people. In the "
        "tables by shared column, each cell has the result and then the survey, and a part of a large population "
        "stands for all of it."
    )
    return Section("The donated columns beside the survey", note, table=rows, folded=folded)


def _by_column(coding: Coding, donors: Donors, positions: Floats, chosen: Codes) -> Rows:
    sides = [np.nan_to_num(side, nan=-1).astype(np.int64) for side in (positions, coding.of_donors)]
    counts = sum_by_code(sides[1], len(coding.labels))
    band_of = np.full(len(counts) + 1, -1)
    if coding.knots is not None and len(counts) > LABELS:
        firsts, band_of[:-1] = np.unique(BANDS * (np.cumsum(counts) - counts) // counts.sum(), True, True)[1:]
        labels = [f"from {number(coding.knots[first])}" for first in firsts]
    else:
        shown = np.argsort(-counts, kind="stable")[:LABELS]
        shown = shown if coding.ranks is None else shown[np.argsort(coding.ranks[shown])]
        band_of[shown] = np.arange(len(shown))
        labels = [coding.labels[code] for code in shown]
    columns = [[str(coding.name), *labels]]
    for name, values, is_share in _measures(donors.answers[:CROSSED], FEW_CATEGORIES):
        result = _means(values[chosen], chosen >= 0, band_of[sides[0]], len(labels), is_share)
        survey = _means(values, donors.weights, band_of[sides[1]], len(labels), is_share)
        columns.append([name, *map(" / ".join, zip(result, survey, strict=True))])
    return list(map(list, zip(*columns, strict=True)))


def use_of_donors(uses: Ints, expected: Floats) -> Section:
    ratios = uses[expected > 0] / expected[expected > 0]
    effective = uses.sum() ** 2 / max((uses.astype(float) ** 2).sum(), 1)
    note = (
        f"{np.count_nonzero(uses):,} of {len(uses):,} donors are used, and none more than {uses.max():,} times. "
        f"That says as much as {effective:,.0f} who are used equally. A donor's fair share goes by its weight, among "
        "those that agree in the exact columns. The output's table donors has them all."
    )
    picture = {"donors": count_in_bands(ratios, USE_BANDS)}
    return Section("How often donors were used", note, {"Donors by their use, against their fair share": picture})


def held_out(codings: Sequence[Coding], donors: Donors, groups: int) -> Section:
    """Treat some donors as recipients of the others. They are the same on every seed."""
    title = "How well held-out donors are recovered"
    usable = np.flatnonzero(donors.groups >= 0).astype(np.int32)
    is_held = np.arange(len(usable)) * GOLDEN_RATIO % 1 < min(HELD_SHARE, MOST_HELD / len(usable))
    if is_held.sum() < LEAST_HELD:
        return Section(title, "There are too few donors to hold any out.")
    held, rest = donors.take(usable[is_held]), donors.take(usable[~is_held])
    matcher = Matcher(codings, rest, groups)
    cell_of, census = matcher.locate(held.positions, held.groups, np.arange(len(held.groups)))
    chosen = matcher.chances(census).draw(cell_of, numbered_streams(0, "held out", 1))
    rows = [["column", "measure", "with matching", "with a donor at random"]]
    for true, lent in zip(held.answers, rest.answers, strict=True):
        pairs = np.stack([true.measures[chosen >= 0], lent.measures[chosen[chosen >= 0]]])
        pairs = pairs[:, ~np.isnan(pairs).any(axis=(0, 2))]
        if true.categories is not None and pairs.size:
            shares = (pairs[0] * pairs[1]).sum(axis=1).mean(), pairs[0].mean(axis=0) @ pairs[1].mean(axis=0)
            rows.append([true.name, "share in the same category", *(f"{share:.0%}" for share in shares)])
        elif pairs.size and np.ptp(pairs, axis=1).all():
            rows.append([true.name, "correlation", f"{np.asarray(np.corrcoef(pairs[:, :, 0]))[0, 1]:.2f}", "0"])
    note = (
        f"{len(chosen):,} donors were matched to the others, and their true answers are compared with those that they "
        "got. A column that does no better than at random has the right distribution, but says nothing of one row."
    )
    return Section(title, note, table=rows)
