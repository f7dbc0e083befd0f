"""Growing a tree for a given menu. Each split is the first of the best two, as greedy splits miss interactions."""

from collections.abc import Sequence

import numpy as np

from coarse_spark.core import Array
from coarse_spark.solve.trees.draft import BINS, GAP, Bins, Draft

_FEW_CATEGORIES = 5  # so few are each tried against the rest
_FEWEST_COARSE_BINS = 6  # of a column, when two levels are searched together
_CATEGORY_DIRECTIONS = 2  # principal components by which categories are ordered


def grow(bins: Sequence[Bins], binned: Array, scores: Array, depth: int, menu: Array, cells: float) -> Draft:
    """Grow a tree from the root down, and give each leaf the option with the highest total score.

    Args:
        bins: Each column's.
        binned: (features, N) the customers' bins.
        scores: (L + 1, N) what each option is worth for each customer, weighted.
        depth: The tree's.
        menu: (L, D).
        cells: Bounds the size of the histograms of pairs of columns, for all the nodes of a level together.

    Returns:
        The tree.
    """
    draft = Draft.blank(depth, menu)
    at = np.zeros(scores.shape[1], dtype=int)  # each customer's node
    for level in range(depth - 1):
        for node in range(2**level - 1, 2 ** (level + 1) - 1):
            rows = np.flatnonzero(at == node)
            if len(rows):
                splits = _best_two_levels(bins, binned.take(rows, axis=1), scores.take(rows, axis=1), cells / 2**level)
                # The children's splits stand only at the last level; above it the next round replaces them.
                for index, split in zip((node, 2 * node + 1, 2 * node + 2), splits, strict=True):
                    draft.features[index], draft.goes_left[index] = split
        at = draft.descend(binned, at, 1)
    if depth == 1:
        draft.features[0], draft.goes_left[0] = _best_split(bins, binned, scores)
    leaves = draft.leaves(binned)
    draft.options = np.argmax([np.bincount(leaves, row, len(draft.options)) for row in scores], axis=0)
    return draft


def _best_split(bins: Sequence[Bins], binned: Array, scores: Array) -> tuple[int, Array]:
    """The column and the (BINS,) left bins of the best single split."""
    best_value = -np.inf
    best_split = (0, np.ones(BINS, dtype=bool))
    for feature, positions in _orders(bins, binned, scores, BINS):
        left = np.cumsum([np.bincount(positions[binned[feature]], row, BINS) for row in scores], axis=1)
        right = left[:, -1:] - left  # each (L + 1, cuts)
        values = left.max(axis=0) + right.max(axis=0)
        if values.max() > best_value:
            best_value = values.max()
            best_split = (feature, positions <= values.argmax())
    return best_split


def _best_two_levels(bins: Sequence[Bins], binned: Array, scores: Array, cells: float) -> list[tuple[int, Array]]:
    """The column and the (BINS,) left bins of a node and of its two children: exact, on coarser bins.

    A cut in each of two orders, a and b, makes four quadrants. Their sums give the value of splitting first by a and
    then by b, and also the other way round.
    """
    most_bins = int(np.clip(min(cells**0.5 / len(bins), binned.shape[1]), _FEWEST_COARSE_BINS, BINS))
    orders = _orders(bins, binned, scores, most_bins)
    codes = np.array([positions[binned[feature]] for feature, positions in orders])  # (orders, N)
    width = codes.max() + 1
    count = len(orders)
    gains = scores[1:] - scores[0]  # (L, N), over no offer

    # By the node's order, its child's, the side and the node's cut: the child's best value, and its cut.
    values = np.zeros((count, count, 2, width))
    cuts = np.zeros((count, count, 2, width), dtype=int)
    for a, row_starts in enumerate(codes * width):
        histograms = np.zeros((len(gains), count - a, width * width))
        for b, b_codes in enumerate(codes[a:]):
            pair_codes = row_starts + b_codes
            for option, row in enumerate(gains):
                histograms[option, b] = np.bincount(pair_codes, row, width * width)

        # Each (L, orders from a on, a's cut, b's cut): the gains of those who are left of both cuts, of one or of none.
        both = histograms.reshape(len(gains), -1, width, width).cumsum(axis=2).cumsum(axis=3)
        del histograms
        a_only = both[..., -1:] - both
        b_only = both[..., -1:, :] - both
        neither = both[..., -1:, -1:] - both[..., -1:] - b_only
        # Each quadrant takes its best option; no offer gains 0.
        in_both = both.max(axis=0, initial=0)
        in_a = a_only.max(axis=0, initial=0)
        in_b = b_only.max(axis=0, initial=0)
        in_neither = neither.max(axis=0, initial=0)

        # The value of one side of a's cut when b splits it, and of that side of b's cut when a splits it.
        left_sides = (in_both + in_a, in_both + in_b)
        right_sides = (in_b + in_neither, in_a + in_neither)
        for side, (under_a, under_b) in enumerate([left_sides, right_sides]):
            values[a, a:, side] = under_a.max(axis=2)
            cuts[a, a:, side] = under_a.argmax(axis=2)
            values[a:, a, side] = under_b.max(axis=1)
            cuts[a:, a, side] = under_b.argmax(axis=1)

    totals = values.max(axis=1).sum(axis=1)  # (the node's order, its cut)
    node_order, node_cut = divmod(int(totals.argmax()), int(width))
    chosen = [(node_order, node_cut)]
    for side, child_order in enumerate(values[node_order, :, :, node_cut].argmax(axis=0)):
        chosen.append((child_order, cuts[node_order, child_order, side, node_cut]))
    splits = []
    for order, cut in chosen:
        feature, positions = orders[order]
        splits.append((feature, positions <= cut))
    return splits


def _orders(bins: Sequence[Bins], binned: Array, scores: Array, width: int) -> list[tuple[int, Array]]:
    """Ways to line up the columns' bins, so that a split is a cut.

    Each is a column's index, and its bins' (BINS,) positions, which are below `width`.
    """
    orders = []
    for feature, (column_bins, codes) in enumerate(zip(bins, binned, strict=True)):
        counts = np.bincount(codes, minlength=BINS)
        if column_bins.values is None:
            sequences = [np.arange(BINS)]
            if counts[GAP]:  # missing values may come first as well as last
                sequences.append(np.roll(np.arange(BINS), 1))
        else:
            sequences = _category_orders(counts, np.array([np.bincount(codes, row, BINS) for row in scores]))
        for sequence in sequences:
            is_present = counts[sequence] > 0
            positions = np.empty(BINS, dtype=int)
            if is_present.sum() > width:  # merge neighbours into groups with about as many customers each
                customers_before = counts[sequence].cumsum() - counts[sequence]
                groups = customers_before * width // len(codes)
                positions[sequence] = np.maximum.accumulate(np.where(is_present, groups, 0))
            else:
                positions[sequence] = np.maximum(is_present.cumsum() - 1, 0)
            orders.append((feature, positions))
    return orders


def _category_orders(counts: Array, totals: Array) -> list[Array]:
    """Order the bins by the main ways in which the categories' average customers differ in what they prefer.

    `counts` is (BINS,), and `totals` holds the (L + 1, BINS) sums of the scores.
    """
    preferences = (totals - totals.mean(axis=0)) / np.maximum(counts, 1)
    centred = (preferences - (preferences @ counts / counts.sum())[:, None]) * np.sqrt(counts)
    directions = np.linalg.svd(centred, full_matrices=False)[0].T[:_CATEGORY_DIRECTIONS]
    keys = list(directions @ preferences)
    if 2 < np.count_nonzero(counts) <= _FEW_CATEGORIES:
        keys += [np.where(np.arange(BINS) == alone, -np.inf, keys[0]) for alone in np.flatnonzero(counts)]
    return [np.argsort(np.where(counts > 0, key, np.inf), kind="stable") for key in keys]
