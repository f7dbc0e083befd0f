"""Keeping profit from falling as L grows, and choosing L."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from coarse_spark.config.schema import Auto
from coarse_spark.core import Array, MarketGroup, is_vacant
from coarse_spark.solve.lloyd_passes import Solution
from coarse_spark.solve.solver import OURS, Problem, Solutions, Solver

DEFAULT_TARGET_SHARE = 0.99  # of full personalisation; the last percent takes very many offers
_ROUNDING = 1e-12  # relative; profits that are this close count as equal

# A menu of at most `size` offers that earns `profit`, by market: (size, {market: (profit, menu)}).
Challenger = tuple[int, Mapping[int, tuple[float, Array]]]


def total_profit(by_market: Mapping[int, Solution], group: MarketGroup) -> float:
    """The profit of a group's markets together, or minus infinity if one of them has no solution."""
    return sum(by_market[market].profit if market in by_market else -np.inf for market in group.markets)


def improve(solver: Solver, solutions: Solutions, others: Sequence[Challenger] = ()) -> None:
    """Search again from any smaller or rival menu that beat ours, then let each size fall back on a smaller one.

    Args:
        solver: The solver that gave the solutions.
        solutions: The solutions so far. They are improved in place.
        others: Menus from elsewhere, such as the baselines'.
    """
    challengers = list(others)
    for problem, by_market in solutions.items():
        if problem.budget_factor == 1:
            menus = {market: (solution.profit, solution.rule.menu) for market, solution in by_market.items()}
            challengers.append((problem.size, menus))

    starts: dict[Problem, dict[int, Array]] = {}
    for problem, by_market in solutions.items():
        if problem.method != OURS or problem.budget_factor != 1 or solver.follows_paper(problem):
            continue
        for group in solver.groups:
            better = _better_menus(problem, group, total_profit(by_market, group), challengers)
            if better is not None:
                starts.setdefault(problem, {}).update(better)
    for problem, solved_again in solver.solve(list(starts), starts).items():
        _keep_better(solutions[problem], solved_again, solver.groups)

    ordered = sorted(solutions, key=lambda problem: (problem.method, problem.budget_factor, problem.size))
    for smaller, larger in pairwise(ordered):
        if smaller.method == larger.method and smaller.budget_factor == larger.budget_factor:
            _keep_better(solutions[larger], solutions[smaller], solver.groups)


def _better_menus(
    problem: Problem, group: MarketGroup, profit_to_beat: float, challengers: Sequence[Challenger]
) -> dict[int, Array] | None:
    """By market, the menus of the best challenger that is small enough and earns the group more; None if none does."""
    better = None
    for size, rival in challengers:
        if not all(market in rival for market in group.markets):
            continue
        profits, menus = zip(*(rival[market] for market in group.markets), strict=True)
        profit = sum(profits)
        earns_more = profit > profit_to_beat and not np.isclose(profit, profit_to_beat, rtol=_ROUNDING, atol=0)
        if size <= problem.size and earns_more:
            profit_to_beat = profit
            allowed = map(problem.space.nearest, menus)
            better = {market: menu[~is_vacant(menu)] for market, menu in zip(group.markets, allowed, strict=True)}
    return better


def _keep_better(kept: dict[int, Solution], other: Mapping[int, Solution], groups: Sequence[MarketGroup]) -> None:
    """Put `other`'s solutions into `kept` for each group in which they earn more."""
    for group in groups:
        if total_profit(other, group) > total_profit(kept, group):
            kept.update({market: other[market] for market in group.markets})


def choose_size(auto: Auto, profits: Array, full_profit: float, markets: int, covariance: Array | None = None) -> int:
    """Choose the number of offers, L.

    With in-sample profits and no cost per segment, it is the smallest L that reaches the target share of full
    personalisation, or the most profitable if none does. Otherwise it goes by profit less the segments' cost.

    Args:
        auto: The config's target share, or its cost per segment.
        profits: (sizes,): the profits of 1, 2, ... offers in each market.
        full_profit: The profit of full personalisation.
        markets: How many markets each pay for their segments.
        covariance: (sizes, sizes): the profits' covariance, which comes with held-out ones.

    Returns:
        L, from 1 to the number of profits.
    """
    sizes = np.arange(1, len(profits) + 1)
    if covariance is None and auto.segment_cost is None:
        target_share = auto.target_share or DEFAULT_TARGET_SHARE
        # Measured as a shortfall, which also makes sense when forced offers lose money.
        allowed_shortfall = (1 - target_share + _ROUNDING) * abs(full_profit)
        reached = full_profit - profits <= allowed_shortfall
        chosen = reached.argmax() if reached.any() else profits.argmax()
        return int(sizes[chosen])

    exponent = 2 if auto.growth == "quadratic" else 1
    net_profits = profits - markets * (auto.segment_cost or 0) * sizes**exponent
    best = int(net_profits.argmax())
    if covariance is None:
        return int(sizes[best])

    # The smallest menu within a standard error of the best, as the best of noisy figures flatters itself.
    difference_variances = np.diag(covariance) + covariance[best, best] - 2 * covariance[best]
    standard_errors = np.sqrt(np.maximum(difference_variances, 0))
    is_close = net_profits >= net_profits[best] - standard_errors
    return int(sizes[is_close.argmax()])
