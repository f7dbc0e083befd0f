"""Menus that a person would run: levels of a few digits, and no offer that adds next to nothing."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from coarse_spark.core import BUDGET, OFFERED, Array, AssignmentRule, MarketGroup, OfferSpace, Sample
from coarse_spark.core.offers import LEAST_GAIN
from coarse_spark.core.prices.shadow_price import SpendCurve
from coarse_spark.solve.budget_passes import PriceSearch, find_prices
from coarse_spark.solve.lloyd_passes import Solution
from coarse_spark.solve.solver import Solver

_LARGEST_LOSS = 1e-3  # of the profit; where tidying would cost more, as in a narrow range of levels, it is not done
_FEWEST_SAMPLED = 20  # customers of a segment, for the sample to show what its offer adds


def tidy(solver: Solver, solutions: Sequence[Solution]) -> tuple[list[Solution], dict[int, int]]:
    """Each market's tidied solution, and how many offers were dropped where any were. Budgets still hold."""
    customers, space, tidied = solver.customers, solver.customers.space, list(solutions)
    menus = [_worthwhile(space, found, sample) for found, sample in zip(solutions, solver.samples, strict=True)]
    searches: list[PriceSearch] = []
    waiting: list[tuple[MarketGroup, Callable[[], list[Solution] | None]]] = []
    for group in (group for group in solver.groups if not group.limits):  # the search under limits has tidied its own
        samples, before = [solver.samples[m] for m in group.markets], [solutions[m] for m in group.markets]
        rules = [AssignmentRule(space.readable(menus[market])) for market in group.markets]
        if all(np.array_equal(a.menu, b.rule.menu, equal_nan=True) for a, b in zip(rules, before, strict=True)):
            continue
        if group.budget is None:
            waiting.append((group, _summed(solver, group.markets[0], rules[0], before[0])))
            continue
        curves = [SpendCurve.of(space, rule.menu, sample) for rule, sample in zip(rules, samples, strict=True)]
        prices = {BUDGET: SpendCurve.joined(curves).clearing_price(group.budget)}
        searches.append(PriceSearch(space, group, [replace(rule, prices=prices) for rule in rules], samples))
        waiting.append((group, partial(getattr, searches[-1], "solutions")))
    find_prices(customers, searches)
    customers.run()

    dropped = {}
    for group, result in waiting:
        found, profit = result(), sum(solutions[market].profit for market in group.markets)
        if found and sum(solution.profit for solution in found) >= profit - _LARGEST_LOSS * abs(profit):
            for market, solution in zip(group.markets, found, strict=True):
                tidied[market] = replace(solution, history=solutions[market].history).without_empty_segments(space)
                dropped[market] = len(solutions[market].rule.menu) - len(tidied[market].rule.menu)
    return tidied, {market: count for market, count in dropped.items() if count}


def _summed(solver: Solver, market: int, rule: AssignmentRule, untidied: Solution) -> Callable[[], list[Solution]]:
    """The rule's solution, once the next pass has run. None is needed if an earlier pass has summed it."""
    customers = solver.customers
    space = customers.space

    def solutions(sums: Array) -> list[Solution]:
        return [Solution(rule, sums, float(space.value(rule.menu, sums)))]

    if untidied.readable and np.array_equal(untidied.readable[0], rule.menu, equal_nan=True):
        return partial(solutions, untidied.readable[1])
    job = customers.add(market, partial(rule.sums, space), len(rule.menu) + 1, customers.width)
    return lambda: solutions(job.value)


def _worthwhile(space: OfferSpace, solution: Solution, sample: Sample) -> Array:
    """The menu without the offers that add least, one at a time, while that is under `LEAST_GAIN`."""
    menu, priced = solution.rule.menu, space.at(solution.rule.prices)
    scores = priced.scoring(menu) @ sample.matrix[space.layout.scored]
    # An offer adds no more than its segment earns, unless an offer must be made.
    ceilings = priced.profit(menu, solution.sums[OFFERED]) if space.allow_no_offer else np.full(len(menu), np.inf)
    while len(menu) > 1:
        choice, (runner_up, best) = scores.argmax(axis=0), np.sort(scores, axis=0)[-2:]
        gains = np.bincount(choice, sample.weights * (best - runner_up), len(scores))[OFFERED]
        is_known = sample.is_whole | (np.bincount(choice, minlength=len(scores))[OFFERED] >= _FEWEST_SAMPLED)
        gains = np.where(is_known, gains, ceilings)
        if gains[slot := int(gains.argmin())] >= LEAST_GAIN * abs(solution.profit):
            break
        menu, ceilings, scores = np.delete(menu, slot, 0), np.delete(ceilings, slot), np.delete(scores, slot + 1, 0)
    return menu
