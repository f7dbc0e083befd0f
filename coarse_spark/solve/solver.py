"""The solver: search on samples, then finish on all customers, with every problem and market in the same passes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np

from coarse_spark.core import BUDGET, Array, AssignmentRule, MarketGroup, OfferSpace, Sample
from coarse_spark.core.menus.lloyd import paper_starts
from coarse_spark.core.menus.search import Effort, search_markets
from coarse_spark.core.offers import padded
from coarse_spark.core.prices.budget_search import search_under_budget
from coarse_spark.core.prices.shadow_price import HIGHEST_SEARCH_PRICE, Allocation, allocate
from coarse_spark.core.sample import pooled
from coarse_spark.solve.budget_passes import PriceSearch, find_prices
from coarse_spark.solve.limits.menu_search import MenuSearch
from coarse_spark.solve.limits.passes import LimitedMenus, keep_limits
from coarse_spark.solve.limits.search import limited_menus, search_under_limits
from coarse_spark.solve.lloyd_passes import LloydRun, PaperRun, Solution, converge
from coarse_spark.spark.customers import Customers
from coarse_spark.spark.progress import Progress

SAMPLE_ROWS = 50_000  # of each market: enough to land within two passes of the optimum
SAMPLE_TOTAL = 500_000  # bounds the driver's memory
_POOLED_ROWS = 20_000  # to guess full personalisation's shadow price
OURS = "coarse"  # as the summary's tables name it; executors cannot import it from there
_MARKETS_SEARCHED_TOGETHER = 25  # spreads NumPy's overhead, and bounds the candidates' profits in memory


@dataclass(frozen=True)
class Problem:
    """The best menu of `size` offers from `space`, with the budgets multiplied by `budget_factor`."""

    method: str
    size: int
    space: OfferSpace = field(compare=False)
    budget_factor: float = 1.0
    is_delivered: bool = field(default=False, compare=False)  # known to be the menu that will be tidied


# By problem and market. Markets are left out where no menu keeps within their budget.
Solutions = dict[Problem, dict[int, Solution]]
Starts = Mapping[Problem, Mapping[int, Array]]


@dataclass
class _Task:
    """One problem for one group, on its way through the solver."""

    problem: Problem
    group: MarketGroup
    rules: list[AssignmentRule] = field(default_factory=list)  # under a budget, the samples' best
    runs: list[LloydRun] = field(default_factory=list)
    searches: list[PriceSearch] = field(default_factory=list)
    menus: MenuSearch | None = None  # under limits
    limited: LimitedMenus | None = None

    def price(self, samples: Sequence[Sample]) -> None:
        """Lloyd at a fixed price can leave the best menu within a budget, so it is priced before and after."""
        if self.group.budget is not None:
            options = [self.rules, [run.solution.rule for run in self.runs]]
            samples = [samples[market] for market in self.group.markets]
            self.searches = [PriceSearch(self.problem.space, self.group, rules, samples) for rules in options if rules]

    def solutions(self) -> list[Solution]:
        if self.limited:
            return self.limited.solutions or []
        if self.group.budget is None:
            return [run.solution for run in self.runs]
        within = [search.solutions for search in self.searches if search.solutions]
        return max(within, key=lambda found: sum(solution.profit for solution in found), default=[])


class Solver:
    def __init__(
        self,
        customers: Customers,
        groups: Sequence[MarketGroup],
        method: str,
        seed: int,
        progress: Progress,
        sample_rows: int = SAMPLE_ROWS,
    ) -> None:
        self.customers, self.groups, self.method, self.seed, self.progress = customers, groups, method, seed, progress
        self.samples = customers.sample(sample_rows, SAMPLE_TOTAL)
        # Of profit. A smaller sample steers less exactly, and would chase a tight tolerance for many passes.
        self._tolerance = min(2e-5, 0.2 / max(map(len, self.samples)))

    def sharpen(self) -> None:
        """Converge to within the bootstrap's noise, or its draws would drift away from the menu."""
        self._tolerance = min(self._tolerance, 0.1 / max(market.rows for market in self.customers.markets))

    def solve(self, problems: Sequence[Problem], starts: Starts | None = None) -> Solutions:
        """With `starts`, only the groups that have one are solved, and from there as well."""
        tasks = [
            _Task(problem, group.scaled(problem.budget_factor))
            for problem in problems
            for group in self.groups
            if starts is None or group.markets[0] in starts[problem]
        ]
        self._search(tasks, starts or {})
        for task in tasks:
            self._begin_budgeted(task)
        converge(self.customers, [run for task in tasks for run in task.runs], self._tolerance)
        for task in tasks:
            task.price(self.samples)
        find_prices(self.customers, [search for task in tasks for search in task.searches])
        for task in tasks:
            task.limited = limited_menus(task.menus, task.group, self.samples_of(task.group)) if task.menus else None
        keep_limits(self.customers, [task.limited for task in tasks if task.limited])

        solutions: Solutions = {problem: {} for problem in problems}
        for task in tasks:
            for market, solution in zip(task.group.markets, task.solutions(), strict=False):
                solutions[task.problem][market] = solution.without_empty_segments(task.problem.space)
        return solutions

    def search(self, problem: Problem) -> list[AssignmentRule]:
        """Each market's best rule as far as the samples show, with no pass."""
        tasks = [_Task(problem, group) for group in self.groups]
        rules: dict[int, AssignmentRule] = {}
        self._search(tasks, {}, is_rough=True)
        for task in tasks:
            task.rules = task.menus.rules(self.samples_of(task.group)) if task.menus else task.rules
            rules |= dict(zip(task.group.markets, task.rules or [run.sampled_rule() for run in task.runs], strict=True))
        return [rules[market] for market in range(len(self.samples))]

    def samples_of(self, group: MarketGroup) -> list[Sample]:
        return [self.samples[market] for market in group.markets]

    def full_allocation(self, group: MarketGroup) -> Allocation:
        """Full personalisation of a sample of the group, within its budget."""
        everyone = pooled(self.samples_of(group), _POOLED_ROWS)
        return allocate(self.customers.space.for_full_personalisation(), everyone, group.budget)

    def follows_paper(self, problem: Problem) -> bool:
        """The paper searches the tested arms exhaustively, not by Algorithm 1."""
        return self.method == "paper" and problem.method != "tested_arms"

    def _search(self, tasks: Sequence[_Task], starts: Starts, is_rough: bool = False) -> None:
        """Give each task its menus under limits, its rules under a budget, and otherwise its run."""
        batches: list[list[_Task]] = []
        for _, alike in groupby(tasks, key=lambda task: task.problem):
            pending = list(alike)
            step = 1 if pending[0].group.budget is not None or pending[0].group.limits else _MARKETS_SEARCHED_TOGETHER
            batches += [pending[start : start + step] for start in range(0, len(pending), step)]
        for batch in self.progress.track(batches, "Searching"):
            problem, budget = batch[0].problem, batch[0].group.budget
            space, size, markets = problem.space, problem.size, [m for task in batch for m in task.group.markets]
            samples = [self.samples[market] for market in markets]
            seeds = [starts.get(problem, {}).get(market) for market in markets]
            if limits := batch[0].group.limits:
                batch[0].menus = search_under_limits(space, samples, size, limits, seeds, is_rough)
            elif budget is not None:
                batch[0].rules = search_under_budget(space, samples, size, budget, self._effort(problem, 4), seeds)
            elif self.follows_paper(problem):
                for task, market, sample in zip(batch, markets, samples, strict=True):
                    task.runs = [PaperRun(market, space, sample, paper_starts(space, sample.matrix, size, self.seed))]
            else:
                found = search_markets(space, samples, size, self._effort(problem), seeds)
                for task, market, menus, seed in zip(batch, markets, found, seeds, strict=True):
                    menus = menus if seed is None else np.concatenate([menus, padded(seed, size)[None]])
                    task.runs = [LloydRun(market, space, self.samples[market], menus, problem.is_delivered)]

    def _begin_budgeted(self, task: _Task) -> None:
        if task.rules and not all(self.samples[market].is_whole for market in task.group.markets):
            priced = task.problem.space.at({BUDGET: min(task.rules[0].shadow_price, HIGHEST_SEARCH_PRICE)})
            task.runs = [
                LloydRun(market, priced, self.samples[market], rule.menu[None])
                for market, rule in zip(task.group.markets, task.rules, strict=True)
            ]

    def _effort(self, problem: Problem, searches: int = 1) -> Effort:
        effort = Effort().shared_among(searches * len(self.samples))
        # Proving a baseline's menu, on a fine grid and for every L, would take longer than all the rest.
        return effort if problem.method == OURS else replace(effort, proof=effort.proof / 20)
