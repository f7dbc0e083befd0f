"""A tree while it is being grown: complete to its depth, on binned columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from coarse_spark.core import Array, Batch, OfferSpace, Sample
from coarse_spark.core.offers import significant
from coarse_spark.core.tree import Split, eligible_column
from coarse_spark.data.features import text_hashes

BINS, OTHER, GAP = 256, 254, 255  # the last two are for a category that was not listed, and for a gap
_MOST_CATEGORIES = 100  # that a rule may list


@dataclass(frozen=True)
class Bins:
    """One column's. A number is in bin b or a lower one if it is at most `edges[b]`; text has a bin for each value."""

    column: str
    edges: Array
    values: tuple[str, ...] | None = None  # whose hashes are the edges

    @classmethod
    def of(cls, column: str, sampled: Array, categories: Sequence[str] | None) -> "Bins":
        known = sampled[~np.isnan(sampled)]
        if categories is not None:
            hashes = text_hashes(categories)
            present = np.flatnonzero(np.isin(hashes, known))[:_MOST_CATEGORIES]
            present = present[np.argsort(hashes[present])]
            return cls(column, hashes[present], tuple(categories[place] for place in present))
        distinct = np.unique(known)
        if len(distinct) >= OTHER:
            distinct = np.unique(np.quantile(known, np.linspace(0, 1, OTHER - 1), method="lower"))
        return cls(column, _roundest(distinct[:-1], distinct[1:], known))

    def __call__(self, values: Array) -> Array:
        bins = np.searchsorted(self.edges, values)
        if self.values is not None:
            bins[np.append(self.edges, np.inf)[np.minimum(bins, len(self.edges))] != values] = OTHER
        return np.where(np.isnan(values), GAP, bins).astype(np.uint8)

    def digits(self) -> Array:
        """Of each edge: how hard it is to read."""
        return np.sum([significant(self.edges, count) != self.edges for count in range(1, 6)], axis=0) + 1.0

    def split(self, goes_left: Array) -> tuple[Split, bool]:
        """From (BINS,) marks; and whether those that it holds for go right, as a rule cannot list the other values."""
        if self.values is None:
            count = np.count_nonzero(goes_left[: len(self.edges) + 1])
            if 0 < count <= len(self.edges):
                return Split(self.column, float(self.edges[count - 1]), (), bool(goes_left[GAP])), False
            return Split(self.column, None, (), True), not goes_left[GAP]
        holds = goes_left != goes_left[OTHER]
        values = tuple(sorted(value for value, is_held in zip(self.values, holds, strict=False) if is_held))
        return Split(self.column, None, values, bool(holds[GAP])), bool(goes_left[OTHER])


def _roundest(low: Array, high: Array, values: Array) -> Array:
    """The number with the fewest digits from each `low` up to, but without, its `high`.

    Single precision holds 0.1 as a little more. So where the column's `values` include such a number it is no edge, as
    they would change sides with the type that they are saved in.
    """
    found = low.copy()
    top = np.floor(np.log10(np.maximum(np.maximum(np.abs(low), np.abs(high)), 1e-90))) + 1
    in_single = np.unique(_single(values))
    for places in range(12, -1, -1):
        unit = 10.0 ** (top - places)
        for further in (1, 0):
            rounded = significant((np.ceil(low / unit - 1e-9) + further) * unit, 14) + 0.0
            changes_sides = (_single(rounded) > rounded) & np.isin(_single(rounded), in_single)
            found = np.where((low <= rounded) & (rounded < high) & ~changes_sides, rounded, found)
    return found


def _single(values: Array) -> Array:
    with np.errstate(over="ignore"):
        return values.astype(np.float32)


@dataclass
class Draft:
    """Node n has the children 2n + 1 and 2n + 2. One that sends everyone left is no split."""

    features: Array  # (nodes,), places among the columns
    goes_left: Array  # (nodes, BINS)
    options: Array  # (leaves,)
    menu: Array

    @classmethod
    def blank(cls, depth: int, menu: Array) -> "Draft":
        count = 2**depth - 1
        return cls(np.zeros(count, dtype=int), np.ones((count, BINS), dtype=bool), np.zeros(count + 1, dtype=int), menu)

    @property
    def depth(self) -> int:
        return len(self.features).bit_length()

    def copy(self) -> "Draft":
        return Draft(self.features.copy(), self.goes_left.copy(), self.options.copy(), self.menu.copy())

    def descend(self, bins: Array, at: Array, steps: int) -> Array:
        """The nodes that (features, N) customers reach from the (N,) nodes that they are `at`."""
        everyone = np.arange(len(at))
        for _ in range(steps):
            at = 2 * at + 2 - self.goes_left[at, bins[self.features[at], everyone]]
        return at

    def leaves(self, bins: Array) -> Array:
        return self.descend(bins, np.zeros(bins.shape[1], dtype=int), self.depth) - len(self.features)

    def either_way(self, bins: Array, level: int) -> tuple[Array, Array, Array]:
        """Each customer's node at this level, and the leaves that they would reach by going left and right there."""
        at = self.descend(bins, np.zeros(bins.shape[1], dtype=int), level)
        left, right = (
            self.descend(bins, 2 * at + side, self.depth - level - 1) - len(self.features) for side in (1, 2)
        )
        return at, left, right


def leaf_matrix(space: OfferSpace, customers: Batch | Sample) -> Array:
    """(W + D, N): the scored rows, and then for each type those who are eligible for it.

    The others get no offer from a leaf that gives that type, so no restriction of theirs closes it to the leaf.
    """
    scored = customers.matrix[space.layout.scored]
    matrix = np.vstack([scored, np.repeat(scored[None, space.layout.count], len(space.types), axis=0)])
    for d, rows in enumerate(space.layout.restricted):
        if eligible_column(d) in customers.columns:
            matrix[[*rows, len(scored) + d]] *= customers.columns[eligible_column(d)] != 0
    return matrix


def level_histograms(space: OfferSpace, bins: Sequence[Bins], draft: Draft, level: int, batch: Batch) -> Array:
    """(leaves, BINS, W + D): the sums that each leaf would get from each bin of its ancestor at this level."""
    count, first = len(batch.weights), 2**level - 1
    # Comparing a column with one threshold is far quicker than binning it, so each node becomes a column of 0 and 1.
    sides = np.zeros((len(draft.features), count), dtype=np.uint8)
    for row, feature, goes_left in zip(sides, draft.features, draft.goes_left, strict=True):
        if goes_left.any() and not goes_left.all():
            split, is_flipped = bins[feature].split(goes_left)
            row[:] = split.holds(batch.columns[split.column]) == is_flipped
        else:
            row[:] = not goes_left.any()
    by_side = replace(draft, features=np.arange(len(sides)), goes_left=np.tile([True, False], (len(sides), 1)))
    (at, left, right), own = by_side.either_way(sides, level), np.empty(count, dtype=int)
    for node in range(first, 2 * first + 1):
        rows, binning = np.flatnonzero(at == node), bins[draft.features[node]]
        own[rows] = binning(batch.columns[binning.column][rows])
    cells, size = [left * BINS + own, right * BINS + own], len(draft.options) * BINS
    return np.transpose([sum(np.bincount(side, row, size) for side in cells) for row in leaf_matrix(space, batch)])
