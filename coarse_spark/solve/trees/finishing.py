"""From a draft to the tree that is stored, without the splits and the offers that make no difference."""

import numpy as np

from coarse_spark.core import NO_OFFER, Array, AssignmentRule, included
from coarse_spark.core.offers import menu_order
from coarse_spark.core.rule import options_of
from coarse_spark.core.tree import Branch, Leaf, Tree, eligible_column
from coarse_spark.solve.lloyd_passes import Solution
from coarse_spark.solve.trees.draft import Draft
from coarse_spark.solve.trees.refining import Refiner


def finished(refiner: Refiner, draft: Draft, unrestricted: AssignmentRule, width: int) -> Solution:
    """Its sums have `width` rows, of which only the scored ones are filled."""
    space, sums = refiner.space, refiner.source.leaf_sums(draft)
    count, offers = space.layout.count, options_of(draft.menu)[draft.options]
    reached = (included(offers) * sums[:, -len(space.types) :]).sum(axis=1)
    offers[reached <= 0] = np.nan
    menu = np.unique(np.nan_to_num(offers[reached > 0], nan=np.inf), axis=0)
    menu = np.where(np.isinf(menu), np.nan, menu)
    menu = menu[menu_order(menu)]
    segments = np.isclose(options_of(menu)[:, None], offers, 0, 0, equal_nan=True).all(axis=2).argmax(axis=0)

    def built(node: int, leaves: Array) -> Tree:
        present = leaves[sums[leaves, count] > 0]
        if len(set(segments[present])) == 1:
            offer, total = offers[present[0]], sums[present].sum(axis=0)
            flags = [
                eligible_column(d)
                for d in np.flatnonzero(included(offer)).tolist()
                if eligible_column(d) in refiner.flags
            ]
            figures = total[count], reached[present].sum(), space.profit(offer, total), space.cost(offer, total)
            return Leaf(
                int(segments[present[0]]), next(iter(flags), None), *(float(f"{x:.11g}") + 0.0 for x in figures)
            )
        sides = [(2 * node + side, half) for side, half in enumerate(np.split(leaves, 2), 1) if sums[half, count].any()]
        if len(sides) == 1:
            return built(*sides[0])
        split, is_flipped = refiner.bins[draft.features[node]].split(draft.goes_left[node])
        return Branch(split, *(built(*side) for side in sides[:: -1 if is_flipped else 1]))

    by_segment = np.zeros((len(menu) + 1, width))
    by_segment[:, space.layout.scored] = (segments == np.arange(len(menu) + 1)[:, None]) @ sums[:, space.layout.scored]
    by_segment[:, count] = np.bincount(segments, reached, len(menu) + 1)
    by_segment[NO_OFFER, count] = sums[:, count].sum() - reached.sum()
    rule = AssignmentRule(menu, unrestricted.prices, tree=built(0, np.arange(len(sums))))
    profit = float(space.value(menu, by_segment))
    return Solution(rule, by_segment, profit, [profit])
