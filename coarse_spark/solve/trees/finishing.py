"""From a draft to the tree that is stored, without the splits and the offers that make no difference."""

import numpy as np

from coarse_spark.core import NO_OFFER, Array, AssignmentRule, included
from coarse_spark.core.offers import menu_order
from coarse_spark.core.rule import options_of
from coarse_spark.core.tree import Branch, Leaf, Tree, eligible_column
from coarse_spark.solve.lloyd_passes import Solution
from coarse_spark.solve.trees.draft import Draft
from coarse_spark.solve.trees.refining import Refiner

_FIGURE_DIGITS = 11  # significant digits of the figures that a leaf stores


def finished(refiner: Refiner, draft: Draft, unrestricted: AssignmentRule, width: int) -> Solution:
    """Turn a draft into the tree that is stored, with a menu of only the offers that somebody gets.

    Args:
        refiner: The market's, which knows its customers and its columns' bins.
        draft: The tree.
        unrestricted: The market's rule without a tree, whose prices are kept.
        width: The length of a segment's sums in the result. Only the scored rows are filled.

    Returns:
        The rule with its tree, its segments' (L + 1, `width`) sums, and its profit.
    """
    space = refiner.space
    count_row = space.layout.count
    sums = refiner.source.leaf_sums(draft)  # (leaves, W + D)
    offers = options_of(draft.menu)[draft.options]  # (leaves, D)
    eligible = sums[:, -len(space.types) :]  # (leaves, D): how many of each leaf may have each type
    reached = (included(offers) * eligible).sum(axis=1)  # how many of each leaf get its offer
    offers[reached <= 0] = np.nan

    # np.unique does not merge rows that hold NaN, so infinity stands in for it.
    menu = np.unique(np.nan_to_num(offers[reached > 0], nan=np.inf), axis=0)
    menu = np.where(np.isinf(menu), np.nan, menu)
    menu = menu[menu_order(menu)]
    is_leafs_offer = np.isclose(options_of(menu)[:, None], offers, rtol=0, atol=0, equal_nan=True).all(axis=2)
    segments = is_leafs_offer.argmax(axis=0)  # (leaves,)

    def merged_leaf(leaves: Array) -> Leaf:
        """One leaf in place of these, which share a segment."""
        offer = offers[leaves[0]]
        total = sums[leaves].sum(axis=0)
        columns = [eligible_column(d) for d in np.flatnonzero(included(offer)).tolist()]
        eligibility_columns = [column for column in columns if column in refiner.flags]
        return Leaf(
            segment=int(segments[leaves[0]]),
            eligible=eligibility_columns[0] if eligibility_columns else None,
            customers=_stored(total[count_row]),
            offered=_stored(reached[leaves].sum()),
            profit=_stored(space.profit(offer, total)),
            cost=_stored(space.cost(offer, total)),
        )

    def subtree(node: int, leaves: Array) -> Tree:
        """The tree under a node, which has these leaves."""
        occupied = leaves[sums[leaves, count_row] > 0]
        if len(set(segments[occupied])) == 1:
            return merged_leaf(occupied)
        halves = zip((2 * node + 1, 2 * node + 2), np.split(leaves, 2), strict=True)
        children = [subtree(child, half) for child, half in halves if sums[half, count_row].any()]
        if len(children) == 1:
            return children[0]
        split, holders_go_right = refiner.bins[draft.features[node]].split(draft.goes_left[node])
        if holders_go_right:
            children.reverse()
        return Branch(split, *children)

    is_in_segment = segments == np.arange(len(menu) + 1)[:, None]  # (L + 1, leaves)
    by_segment = np.zeros((len(menu) + 1, width))
    by_segment[:, space.layout.scored] = is_in_segment @ sums[:, space.layout.scored]
    by_segment[:, count_row] = np.bincount(segments, reached, len(menu) + 1)
    by_segment[NO_OFFER, count_row] = sums[:, count_row].sum() - reached.sum()
    rule = AssignmentRule(menu, unrestricted.prices, tree=subtree(0, np.arange(len(sums))))
    profit = float(space.value(menu, by_segment))
    return Solution(rule, by_segment, profit, [profit])


def _stored(figure: float | Array) -> float:
    """A leaf's figure, rounded. Adding 0 turns -0.0 into 0.0."""
    return float(f"{figure:.{_FIGURE_DIGITS}g}") + 0.0
