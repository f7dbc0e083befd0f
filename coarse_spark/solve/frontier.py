"""Keeping profit from falling as L grows, and choosing L."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from coarse_spark.config.schema import Auto
from coarse_spark.core import Array, MarketGroup, is_vacant
from coarse_spark.solve.lloyd_passes import Solution
from coarse_spark.solve.solver import OURS, Problem, Solutions, Solver

DEFAULT_TARGET_SHARE = 0.99  # of full personalisation; the last percent takes very many offers
# A menu of at most `size` offers that earns `profit`, by market: (size, {market: (profit, menu)}).
Challenger = tuple[int, Mapping[int, tuple[float, Array]]]


def total_profit(by_market: Mapping[int, Solution], group: MarketGroup) -> float:
    return sum(by_market[market].profit if market in by_market else -np.inf for market in group.markets)


def improve(solver: Solver, solutions: Solutions, others: Sequence[Challenger] = ()) -> None:
    """Search again from any smaller or rival menu that beat ours, then let each size fall back on a smaller one."""
    challengers = list(others) + [
        (problem.size, {market: (found.profit, found.rule.menu) for market, found in by_market.items()})
        for problem, by_market in solutions.items()
        if problem.budget_factor == 1
    ]
    starts: dict[Problem, dict[int, Array]] = {}
    for problem in (p for p in solutions if p.method == OURS and p.budget_factor == 1 and not solver.follows_paper(p)):
        for group in solver.groups:
            best = total_profit(solutions[problem], group)
            for size, rival in challengers:
                profit = sum(rival[market][0] if market in rival else -np.inf for market in group.markets)
                if size <= problem.size and profit > best and not np.isclose(profit, best, rtol=1e-12, atol=0):
                    menus = {market: problem.space.nearest(rival[market][1]) for market in group.markets}
                    best = profit
                    starts.setdefault(problem, {}).update({m: menu[~is_vacant(menu)] for m, menu in menus.items()})
    for problem, again in solver.solve(list(starts), starts).items():
        _keep_better(solutions[problem], again, solver.groups)

    ordered = sorted(solutions, key=lambda problem: (problem.method, problem.budget_factor, problem.size))
    for smaller, larger in pairwise(ordered):
        if (smaller.method, smaller.budget_factor) == (larger.method, larger.budget_factor):
            _keep_better(solutions[larger], solutions[smaller], solver.groups)


def _keep_better(kept: dict[int, Solution], other: Mapping[int, Solution], groups: Sequence[MarketGroup]) -> None:
    for group in groups:
        if total_profit(other, group) > total_profit(kept, group):
            kept.update({market: other[market] for market in group.markets})


def choose_size(auto: Auto, profits: Array, full_profit: float, markets: int, covariance: Array | None = None) -> int:
    """`profits` are those of 1, 2, ... offers in each of `markets` markets; `covariance` comes with held-out ones."""
    sizes = np.arange(1, len(profits) + 1)
    if covariance is None and auto.segment_cost is None:
        # Measured as a shortfall, which also makes sense when forced offers lose money.
        reached = full_profit - profits <= (1 - (auto.target_share or DEFAULT_TARGET_SHARE) + 1e-12) * abs(full_profit)
        return int(sizes[reached.argmax() if reached.any() else profits.argmax()])
    net = profits - markets * (auto.segment_cost or 0) * sizes ** (2 if auto.growth == "quadratic" else 1)
    best = int(net.argmax())
    if covariance is None:
        return int(sizes[best])
    # The smallest menu within a standard error of the best, as the best of noisy figures flatters itself.
    errors = np.sqrt(np.maximum(np.diag(covariance) + covariance[best, best] - 2 * covariance[best], 0))
    return int(sizes[(net >= net[best] - errors).argmax()])
