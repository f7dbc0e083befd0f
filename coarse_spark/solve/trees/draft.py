"""A tree while it is being grown: complete to its depth, on binned columns.

Shapes: N customers, W scored rows of the customer matrix, D offer types, and L offers on a menu.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from coarse_spark.core import Array, Batch, OfferSpace, Sample
from coarse_spark.core.offers import significant
from coarse_spark.core.tree import Split, eligible_column
from coarse_spark.data.features import text_hashes

BINS = 256  # so that a bin fits in a byte
OTHER = 254  # the bin of a category that was not listed
GAP = 255  # the bin of a missing value
_MOST_CATEGORIES = 100  # that a rule may list
_MOST_COUNTED_DIGITS = 6  # an edge with more is no harder to read
_MOST_EDGE_DIGITS = 12  # to which an edge is rounded
_EXACT_DIGITS = 14  # rounding to so many removes only the error of a multiplication
_CEILING_SLACK = 1e-9  # so that a whole number of units is not rounded up by the error of a division


@dataclass(frozen=True)
class Bins:
    """One column's bins.

    Attributes:
        column: Its name in a batch.
        edges: In rising order. A number is in bin b or a lower one if it is at most `edges[b]`.
        values: For text, which has a bin for each value: the values whose hashes are the edges.
    """

    column: str
    edges: Array
    values: tuple[str, ...] | None = None

    @classmethod
    def of(cls, column: str, sampled: Array, categories: Sequence[str] | None) -> "Bins":
        """Choose a column's bins from a sample.

        Args:
            column: Its name in a batch.
            sampled: (N,) its numbers, or the hashes of its text; NaN where missing.
            categories: Its commonest values if it is text, and else None.

        Returns:
            Bins for the categories that occur, or with the roundest edges between the numbers or their quantiles.
        """
        known = sampled[~np.isnan(sampled)]
        if categories is not None:
            hashes = text_hashes(categories)
            present = np.flatnonzero(np.isin(hashes, known))[:_MOST_CATEGORIES]
            present = present[np.argsort(hashes[present])]
            return cls(column, hashes[present], tuple(categories[index] for index in present))
        distinct = np.unique(known)
        if len(distinct) >= OTHER:
            distinct = np.unique(np.quantile(known, np.linspace(0, 1, OTHER - 1), method="lower"))
        return cls(column, _roundest(distinct[:-1], distinct[1:], known))

    def __call__(self, values: Array) -> Array:
        """(N,): the bin of each of the column's (N,) values."""
        bins = np.searchsorted(self.edges, values)
        if self.values is not None:
            is_unlisted = np.append(self.edges, np.inf)[np.minimum(bins, len(self.edges))] != values
            bins[is_unlisted] = OTHER
        return np.where(np.isnan(values), GAP, bins).astype(np.uint8)

    def digits(self) -> Array:
        """(edges,): each edge's significant digits, which say how hard it is to read."""
        needs_more = [significant(self.edges, count) != self.edges for count in range(1, _MOST_COUNTED_DIGITS)]
        return np.sum(needs_more, axis=0) + 1.0

    def split(self, goes_left: Array) -> tuple[Split, bool]:
        """Turn a set of bins into the question that a rule asks.

        Args:
            goes_left: (BINS,) whether each bin goes left.

        Returns:
            The split, and whether those that it holds for go right. They may, as a rule cannot list the other values.
        """
        if self.values is None:
            left_count = np.count_nonzero(goes_left[: len(self.edges) + 1])
            if 0 < left_count <= len(self.edges):
                threshold = float(self.edges[left_count - 1])
                return Split(self.column, threshold, values=(), gaps=bool(goes_left[GAP])), False
            # All numbers go one way, so the split asks only whether the value is missing.
            return Split(self.column, threshold=None, values=(), gaps=True), not goes_left[GAP]
        holds = goes_left != goes_left[OTHER]
        values = tuple(sorted(value for value, is_held in zip(self.values, holds, strict=False) if is_held))
        return Split(self.column, threshold=None, values=values, gaps=bool(holds[GAP])), bool(goes_left[OTHER])


def _roundest(low: Array, high: Array, values: Array) -> Array:
    """(edges,): the number with the fewest digits from each `low` up to, but without, its `high`.

    Single precision holds 0.1 as a little more. So where the column's `values` include such a number it is no edge, as
    they would change sides with the type that they are saved in.
    """
    edges = low.copy()
    magnitude = np.maximum(np.maximum(np.abs(low), np.abs(high)), 1e-90)  # above 0, for the logarithm
    whole_digits = np.floor(np.log10(magnitude)) + 1
    single_values = np.unique(_single(values))
    for digits in range(_MOST_EDGE_DIGITS, -1, -1):  # a rounder number that fits replaces the one before
        unit = 10.0 ** (whole_digits - digits)
        for further in (1, 0):  # the second multiple of the unit from `low` up, and then the first
            multiple = (np.ceil(low / unit - _CEILING_SLACK) + further) * unit
            rounded = significant(multiple, _EXACT_DIGITS) + 0.0  # adding 0 turns -0.0 into 0.0
            changes_sides = (_single(rounded) > rounded) & np.isin(_single(rounded), single_values)
            edges = np.where((low <= rounded) & (rounded < high) & ~changes_sides, rounded, edges)
    return edges


def _single(values: Array) -> Array:
    """The values in single precision. One that is too large becomes infinite."""
    with np.errstate(over="ignore"):
        return values.astype(np.float32)


@dataclass
class Draft:
    """A complete binary tree. Node n has the children 2n + 1 and 2n + 2. One that sends everyone left is no split.

    Attributes:
        features: (nodes,) the index of the column that each node splits on.
        goes_left: (nodes, BINS) which of that column's bins go left.
        options: (leaves,) each leaf's option: 0 for no offer, and else 1 more than a slot of the menu.
        menu: (L, D).
    """

    features: Array
    goes_left: Array
    options: Array
    menu: Array

    @classmethod
    def blank(cls, depth: int, menu: Array) -> "Draft":
        """A tree of this depth with no splits, which gives nobody an offer."""
        nodes = 2**depth - 1
        return cls(np.zeros(nodes, dtype=int), np.ones((nodes, BINS), dtype=bool), np.zeros(nodes + 1, dtype=int), menu)

    @property
    def depth(self) -> int:
        """The number of nodes on the way to a leaf."""
        return len(self.features).bit_length()

    def copy(self) -> "Draft":
        """A draft that shares no array with this one."""
        return Draft(self.features.copy(), self.goes_left.copy(), self.options.copy(), self.menu.copy())

    def descend(self, bins: Array, at: Array, steps: int) -> Array:
        """Move customers down the tree.

        Args:
            bins: (features, N) their bins.
            at: (N,) the nodes that they start from.
            steps: How many levels to go down.

        Returns:
            (N,) the nodes that they reach.
        """
        everyone = np.arange(len(at))
        for _ in range(steps):
            goes_left = self.goes_left[at, bins[self.features[at], everyone]]
            at = 2 * at + 2 - goes_left  # the left child is just before the right one
        return at

    def leaves(self, bins: Array) -> Array:
        """(N,): each customer's leaf, counted from the left, from their (features, N) bins."""
        return self.descend(bins, np.zeros(bins.shape[1], dtype=int), self.depth) - len(self.features)

    def either_way(self, bins: Array, level: int) -> tuple[Array, Array, Array]:
        """Follow customers down both sides of their node at one level.

        Args:
            bins: (features, N) their bins.
            level: 0 is the root's.

        Returns:
            Each (N,): their node at that level, and the leaves that they would reach by going left and right there.
        """
        at = self.descend(bins, np.zeros(bins.shape[1], dtype=int), level)
        steps = self.depth - level - 1
        left = self.descend(bins, 2 * at + 1, steps) - len(self.features)
        right = self.descend(bins, 2 * at + 2, steps) - len(self.features)
        return at, left, right


def leaf_matrix(space: OfferSpace, customers: Batch | Sample) -> Array:
    """Build the matrix whose sums a leaf needs.

    A leaf that gives a type skips those who are not eligible for it. So their rows of that type's restrictions are set
    to 0, or they would close the type to the whole leaf.

    Args:
        space: The offer types and their curves.
        customers: N customers.

    Returns:
        (W + D, N): the scored rows, and then for each type those who are eligible for it.
    """
    scored = customers.matrix[space.layout.scored]
    matrix = np.vstack([scored, np.repeat(scored[None, space.layout.count], len(space.types), axis=0)])
    for d, rows in enumerate(space.layout.restricted):  # d is the type's index
        if eligible_column(d) in customers.columns:
            is_eligible = customers.columns[eligible_column(d)] != 0
            eligible_row = len(scored) + d
            matrix[[*rows, eligible_row]] *= is_eligible
    return matrix


def level_histograms(space: OfferSpace, bins: Sequence[Bins], draft: Draft, level: int, batch: Batch) -> Array:
    """Sum a batch into the histograms by which one level's thresholds can be set again.

    Args:
        space: The offer types and their curves.
        bins: Each column's.
        draft: The tree.
        level: 0 is the root's.
        batch: N customers.

    Returns:
        (leaves * BINS, W + D), by leaf and then bin: the sums that each leaf would get from each bin of its ancestor at
        this level.
    """
    customers = len(batch.weights)
    nodes = len(draft.features)
    # Comparing a column with one threshold is far quicker than binning it, so each node becomes a column of 0 and 1.
    goes_right = np.zeros((nodes, customers), dtype=np.uint8)
    for node, (feature, goes_left) in enumerate(zip(draft.features, draft.goes_left, strict=True)):
        if not goes_left.any():
            goes_right[node] = 1
        elif not goes_left.all():
            split, holders_go_right = bins[feature].split(goes_left)
            goes_right[node] = split.holds(batch.columns[split.column]) == holders_go_right
    on_those_columns = replace(draft, features=np.arange(nodes), goes_left=np.tile([True, False], (nodes, 1)))
    at, left, right = on_those_columns.either_way(goes_right, level)

    bin_at_node = np.empty(customers, dtype=int)
    for node in range(2**level - 1, 2 ** (level + 1) - 1):
        rows = np.flatnonzero(at == node)
        column_bins = bins[draft.features[node]]
        bin_at_node[rows] = column_bins(batch.columns[column_bins.column][rows])

    left_cells = left * BINS + bin_at_node
    right_cells = right * BINS + bin_at_node
    cell_count = len(draft.options) * BINS
    histograms = [
        np.bincount(left_cells, row, cell_count) + np.bincount(right_cells, row, cell_count)
        for row in leaf_matrix(space, batch)
    ]
    return np.transpose(histograms)
