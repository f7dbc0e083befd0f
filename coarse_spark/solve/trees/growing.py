"""Growing a tree for a given menu. Each split is the first of the best two, as greedy splits miss interactions."""

from collections.abc import Sequence

import numpy as np

from coarse_spark.core import Array
from coarse_spark.solve.trees.draft import BINS, GAP, Bins, Draft

_FEW_CATEGORIES = 5  # so few are each tried against the rest


def grow(bins: Sequence[Bins], binned: Array, scores: Array, depth: int, menu: Array, cells: float) -> Draft:
    """From (features, N) bins and (L + 1, N) weighted scores. `cells` bounds the histograms of pairs at a node."""
    draft, at = Draft.blank(depth, menu), np.zeros(scores.shape[1], dtype=int)
    for level in range(depth - 1):
        for node in range(2**level - 1, 2 ** (level + 1) - 1):
            if len(rows := np.flatnonzero(at == node)):
                splits = _best_two_levels(bins, binned.take(rows, axis=1), scores.take(rows, axis=1), cells / 2**level)
                for place, split in zip((node, 2 * node + 1, 2 * node + 2), splits, strict=True):
                    draft.features[place], draft.goes_left[place] = split
        at = draft.descend(binned, at, 1)
    if depth == 1:
        draft.features[0], draft.goes_left[0] = _best_split(bins, binned, scores)
    leaves = draft.leaves(binned)
    draft.options = np.argmax([np.bincount(leaves, row, len(draft.options)) for row in scores], axis=0)
    return draft


def _best_split(bins: Sequence[Bins], binned: Array, scores: Array) -> tuple[int, Array]:
    best = (-np.inf, 0, np.ones(BINS, dtype=bool))
    for feature, places in _orders(bins, binned, scores, BINS):
        left = np.cumsum([np.bincount(places[binned[feature]], row, BINS) for row in scores], axis=1)
        values = left.max(axis=0) + (left[:, -1:] - left).max(axis=0)
        best = max(best, (values.max(), feature, places <= values.argmax()), key=lambda found: found[0])
    return best[1:]


def _best_two_levels(bins: Sequence[Bins], binned: Array, scores: Array, cells: float) -> list[tuple[int, Array]]:
    """The column and the left bins of a node and of its two children: exact, on coarser bins."""
    width = int(np.clip(min(cells**0.5 / len(bins), binned.shape[1]), 6, BINS))
    orders = _orders(bins, binned, scores, width)
    codes = np.array([places[binned[feature]] for feature, places in orders])
    width, count, gains = codes.max() + 1, len(orders), scores[1:] - scores[0]
    # By the node's order, its child's, the side and the node's cut: the child's best value, and its cut.
    values, cuts = np.zeros((count, count, 2, width)), np.zeros((count, count, 2, width), dtype=int)
    for a, first in enumerate(codes * width):
        both = np.zeros((len(gains), count - a, width * width))
        for b, second in enumerate(codes[a:]):
            pairs = first + second
            for option, row in enumerate(gains):
                both[option, b] = np.bincount(pairs, row, width * width)
        both = both.reshape(len(gains), -1, width, width).cumsum(axis=2).cumsum(axis=3)
        a_only, b_only = both[..., -1:] - both, both[..., -1:, :] - both
        parts = both, a_only, b_only, both[..., -1:, -1:] - both[..., -1:] - b_only
        in_both, in_a, in_b, in_neither = (part.max(axis=0, initial=0) for part in parts)
        for side, (under_a, under_b) in enumerate(
            [(in_both + in_a, in_both + in_b), (in_b + in_neither, in_a + in_neither)]
        ):
            values[a, a:, side], cuts[a, a:, side] = under_a.max(axis=2), under_a.argmax(axis=2)
            values[a:, a, side], cuts[a:, a, side] = under_b.max(axis=1), under_b.argmax(axis=1)
    top, cut = divmod(int(values.max(axis=1).sum(axis=1).argmax()), int(width))
    children = values[top, :, :, cut].argmax(axis=0)
    chosen = [(top, cut), *((child, cuts[top, child, side, cut]) for side, child in enumerate(children))]
    return [(orders[order][0], orders[order][1] <= last) for order, last in chosen]


def _orders(bins: Sequence[Bins], binned: Array, scores: Array, width: int) -> list[tuple[int, Array]]:
    """Ways to line up a column's bins, so that a split is a cut: its place, and each bin's place below `width`."""
    orders = []
    for feature, (own, codes) in enumerate(zip(bins, binned, strict=True)):
        counts = np.bincount(codes, minlength=BINS)
        if own.values is None:
            lines = [np.arange(BINS), np.roll(np.arange(BINS), 1)][: 1 + bool(counts[GAP])]
        else:
            lines = _category_orders(counts, np.array([np.bincount(codes, row, BINS) for row in scores]))
        for line in lines:
            is_present, places = counts[line] > 0, np.empty(BINS, dtype=int)
            if is_present.sum() > width:
                starts = (counts[line].cumsum() - counts[line]) * width // len(codes)
                places[line] = np.maximum.accumulate(starts * is_present)
            else:
                places[line] = np.maximum(is_present.cumsum() - 1, 0)
            orders.append((feature, places))
    return orders


def _category_orders(counts: Array, totals: Array) -> list[Array]:
    """By the main ways in which the categories' average customers differ in what they prefer."""
    means = (totals - totals.mean(axis=0)) / np.maximum(counts, 1)
    centred = (means - (means @ counts / counts.sum())[:, None]) * np.sqrt(counts)
    keys = list(np.linalg.svd(centred, full_matrices=False)[0].T[:2] @ means)
    if 2 < np.count_nonzero(counts) <= _FEW_CATEGORIES:
        keys += [np.where(np.arange(BINS) == alone, -np.inf, keys[0]) for alone in np.flatnonzero(counts)]
    return [np.argsort(np.where(counts > 0, key, np.inf), kind="stable") for key in keys]
