"""The *border* of the fit: all targets but those of the finest zones, and where each piece adds to them."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Floats, Ints, expand_runs, offsets, plain
from fastpop.methods.synthesize.inputs.model import WIDEST_STEP, Model
from fastpop.methods.synthesize.inputs.targets import Targets
from fastpop.methods.synthesize.solve.batch import STANDARD_ERRORS, VARIANCE_SCALE

# P of (25): a target is given up when it would take a factor of e^30 on a weight, which leaves nothing of the sample.
PRICE = 30.0
# Beside estimates, exact targets cost more. An estimate's multiplier is then held below theirs, even for ten persons.
PRICE_OF_ESTIMATES = 2 * PRICE
PRICE_BESIDE_ESTIMATES = 10 * PRICE_OF_ESTIMATES
MOST_IMPORTANCE = 100.0  # beyond it, the multipliers of two controls in conflict would take too many steps to part


class BorderTerms(NamedTuple):
    """What (25) needs of some targets, in the incidence's units. All have the same shape."""

    values: Floats  # NaN where not controlled
    limits: Floats
    variances: Floats

    def adjusted(self, dearness: float, of_sums: Floats | float) -> "BorderTerms":
        """Multiply the prices of the exact targets, and shift the estimates by the multipliers of their sums."""
        limits = np.where(self.variances > 0, self.limits, self.limits * dearness)
        return BorderTerms(self.values + self.variances * of_sums, limits, self.variances)


def terms_of(model: Model, controls: list[Targets], zones: slice, proving: float | None) -> BorderTerms:
    """Return (zones, categories). With ``proving``, only exact targets count, as given, and all at that price."""
    parts = []
    for control in controls:
        units = model.incidence.units[control.columns]
        importance = model.importance[control.columns]
        margins = (
            np.full(control.values[zones].shape, np.nan) if control.margins is None else control.margins[zones]
        ) / units
        if proving is not None:
            values = np.where(np.isnan(margins), control.values[zones] / units, np.nan)
            parts.append((values, np.full(values.shape, proving), np.zeros(values.shape)))
            continue
        price = PRICE_BESIDE_ESTIMATES if model.has_margins else PRICE
        limit = price * np.minimum(importance * (WIDEST_STEP if control.gives_sizes else 1), MOST_IMPORTANCE)
        variances = np.nan_to_num(VARIANCE_SCALE * (margins / STANDARD_ERRORS) ** 2 / importance)
        parts.append((control.followed[zones] / units, np.where(variances > 0, PRICE_OF_ESTIMATES, limit), variances))
    count = zones.stop - zones.start
    return BorderTerms(*(np.hstack([np.empty((count, 0)), *(part[i] for part in parts)]) for i in range(3)))


def first_multipliers(terms: BorderTerms, is_signed: Array) -> Floats:
    """A target of 0 would be approached by a factor of e a step, so starts at the price."""
    return np.where((terms.values == 0) & (terms.variances == 0) & ~is_signed, -np.minimum(terms.limits, PRICE), 0.0)


class BorderLevel(NamedTuple):
    """The targets of one level, numbered zone by zone."""

    controls: list[Targets]
    zone_of: Array  # (fragments)
    first_target: int

    @property
    def zones(self) -> int:
        return len(self.controls[0].values)

    @property
    def columns(self) -> slice:
        return slice(self.controls[0].columns.start, self.controls[-1].columns.stop)

    @property
    def width(self) -> int:
        return int(self.columns.stop - self.columns.start)

    def of(self, by_target: Array) -> Array:
        """Return its own entries, as (zones, categories)."""
        return by_target[self.first_target : self.first_target + self.zones * self.width].reshape(self.zones, -1)


class BorderPlaces(NamedTuple):
    """Where a piece adds to the border."""

    targets: Codes  # those that it adds to; they ascend
    target_of: Codes  # (fragments, border categories) among those
    slots: Codes  # (fragments, border categories) in its leaf's block
    block_of: Ints  # (leaves)
    widths: Ints  # (blocks)
    block_targets: Codes  # block by block, the target of each slot

    def sums(self, by_fragment: Floats) -> Floats:
        """Add up (fragments, categories) for each of the targets."""
        return np.bincount(
            self.target_of.ravel(), by_fragment[:, : self.target_of.shape[1]].ravel(), len(self.targets)
        ).astype(np.float64)


class Border:
    """Attributes
    ----------
    tiers : the crosswalks' that have controls, and then the coarser levels', as in the incidence.
    """

    def __init__(self, model: Model) -> None:
        assert model.crossing
        self.model = model
        levels: list[tuple[list[Targets], Array]] = [
            (crossed.controls, model.crossing.zone_of(i))
            for i, crossed in enumerate(model.crossing.crosswalks)
            if crossed.controls
        ]
        self.crossed_tiers = len(levels)
        levels += [
            (tier.controls, model.geography.above(model.leaf_level, tier.level))
            for tier in model.tiers
            if tier.level < model.finest_level
        ]
        self.tiers: list[BorderLevel] = []
        self.count = 0
        for controls, zone_of in levels:
            self.tiers.append(BorderLevel(controls, zone_of, self.count))
            self.count += self.tiers[-1].zones * self.tiers[-1].width
        widths = np.repeat([tier.width for tier in self.tiers], [tier.zones for tier in self.tiers]).astype(np.int64)
        self.zone_firsts = np.repeat(offsets(widths)[:-1], widths).astype(np.int32)  # by target, the first of its zone
        self.category_of = np.concatenate(
            [
                np.empty(0, np.int64),
                *(np.tile(np.arange(tier.columns.start, tier.columns.stop), tier.zones) for tier in self.tiers),
            ]
        )
        self.categories = int(self.category_of.max(initial=-1)) + 1

    def terms(self, proving: float | None) -> BorderTerms:
        by_tier = [terms_of(self.model, tier.controls, slice(0, tier.zones), proving) for tier in self.tiers]
        return BorderTerms(*(np.concatenate([np.empty(0), *(terms[i].ravel() for terms in by_tier)]) for i in range(3)))

    def layout(self, run: slice) -> BorderPlaces:
        """``run`` is the piece's fragments."""
        by_tier = (
            tier.first_target + tier.zone_of[run, None].astype(np.int64) * tier.width + np.arange(tier.width)
            for tier in self.tiers
        )
        numbers = np.hstack([np.empty((run.stop - run.start, 0), np.int64), *by_tier])
        targets, target_of = np.unique(numbers, return_inverse=True)
        leaf_of = self.model.geography.above(self.model.leaf_level, self.model.finest_level, run.start, run.stop)
        leaf_of -= leaf_of[0]
        span = max(self.count, 1)
        keys, position = np.unique(leaf_of[:, None] * span + numbers, return_inverse=True)
        starts = np.searchsorted(keys, np.arange(leaf_of[-1] + 2) * span)
        of_slots = (keys % span).astype(np.int32)
        blocks: dict[bytes, int] = {}
        block_of = np.array(
            [blocks.setdefault(slots.tobytes(), len(blocks)) for slots in np.split(of_slots, starts[1:-1])]
        )
        examples = np.unique(block_of, return_index=True)[1]
        widths = np.diff(starts)[examples]
        return BorderPlaces(
            targets=targets.astype(np.int32),
            target_of=plain(target_of.reshape(numbers.shape), np.int32),
            slots=plain(position.reshape(numbers.shape) - starts[leaf_of, None], np.int32),
            block_of=block_of,
            widths=widths,
            block_targets=of_slots[expand_runs(starts[examples], widths)],
        )
