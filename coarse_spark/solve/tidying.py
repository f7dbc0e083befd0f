"""Menus that a person would run: levels of a few digits, and no offer that adds next to nothing."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from coarse_spark.core import OFFERED, Array, OfferSpace, Sample
from coarse_spark.core.offers import LEAST_GAIN
from coarse_spark.solve.lloyd_passes import Solution
from coarse_spark.solve.prices.mechanism import exact_solutions
from coarse_spark.solve.solver import Solver

_LARGEST_LOSS = 1e-3  # of the profit; where tidying would cost more, as in a narrow range of levels, it is not done
_FEWEST_SAMPLED = 20  # customers of a segment, for the sample to show what its offer adds


def tidy(solver: Solver, solutions: Sequence[Solution]) -> tuple[list[Solution], dict[int, int]]:
    """Round each menu's levels and drop its idle offers, where that loses little profit. Limits still hold.

    Args:
        solver: The solver that gave the solutions.
        solutions: Each market's solution.

    Returns:
        Each market's tidied solution; and, by market, how many offers were dropped where any were.
    """
    customers = solver.customers
    space = customers.space
    changed_groups = []
    proposals = []
    for group in solver.groups:
        pricing = solver.pricing(group)
        if pricing.search_tidies:
            continue
        untidied = [solutions[market] for market in group.markets]
        menus = [
            space.readable(_worthwhile_offers(space, solution, sample))
            for solution, sample in zip(untidied, pricing.samples, strict=True)
        ]
        is_unchanged = all(
            np.array_equal(menu, solution.rule.menu, equal_nan=True)
            for menu, solution in zip(menus, untidied, strict=True)
        )
        if not is_unchanged:
            changed_groups.append(group)
            proposals.append(pricing.with_menus(space, menus, untidied))

    tidied = list(solutions)
    dropped = {}
    for group, new_solutions in zip(changed_groups, exact_solutions(customers, proposals), strict=True):
        if not new_solutions:
            continue
        old_profit = sum(solutions[market].profit for market in group.markets)
        new_profit = sum(solution.profit for solution in new_solutions)
        if new_profit >= old_profit - _LARGEST_LOSS * abs(old_profit):
            for market, solution in zip(group.markets, new_solutions, strict=True):
                tidied[market] = replace(solution, history=solutions[market].history).without_empty_segments(space)
                dropped[market] = len(solutions[market].rule.menu) - len(tidied[market].rule.menu)
    return tidied, {market: count for market, count in dropped.items() if count}


def _worthwhile_offers(space: OfferSpace, solution: Solution, sample: Sample) -> Array:
    """The (L, D) menu without the offers that add least, one at a time, while that is under `LEAST_GAIN`.

    What an offer adds is what its customers would lose by taking their second-best option.
    """
    menu = solution.rule.menu
    priced_space = space.with_prices(solution.rule.prices)
    scores = priced_space.scoring(menu) @ sample.matrix[space.layout.scored]  # (L + 1, N)
    # An offer adds no more than its segment earns, unless an offer must be made.
    ceilings = priced_space.profit(menu, solution.sums[OFFERED]) if space.allow_no_offer else np.full(len(menu), np.inf)
    while len(menu) > 1:
        choice = scores.argmax(axis=0)
        runner_up, best = np.sort(scores, axis=0)[-2:]
        sampled_gains = np.bincount(choice, sample.weights * (best - runner_up), len(scores))[OFFERED]
        sampled_customers = np.bincount(choice, minlength=len(scores))[OFFERED]
        is_known = sample.is_whole | (sampled_customers >= _FEWEST_SAMPLED)
        gains = np.where(is_known, sampled_gains, ceilings)
        slot = int(gains.argmin())
        if gains[slot] >= LEAST_GAIN * abs(solution.profit):
            break
        menu = np.delete(menu, slot, axis=0)
        ceilings = np.delete(ceilings, slot)
        scores = np.delete(scores, slot + 1, axis=0)
    return menu
