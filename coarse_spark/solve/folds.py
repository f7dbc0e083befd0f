"""Policies that can be valued honestly: each fold's, chosen on curves from models that never saw the fold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from coarse_spark.core import BUDGET, Array, AssignmentRule, Batch, Limits, MarketGroup, OfferSpace
from coarse_spark.core.prices.shadow_price import Allocation, allocate
from coarse_spark.core.rule import PRICE_JITTER
from coarse_spark.core.sample import pooled
from coarse_spark.evaluate.rows import HeldOutRows
from coarse_spark.evaluate.value import GivenMenu, Mixture
from coarse_spark.solve.limits.mixing import mix
from coarse_spark.solve.limits.search import full_rules, price_every_offer
from coarse_spark.solve.solver import OURS, Problem, Solver
from coarse_spark.spark.progress import Progress

_FOLD_SAMPLE_ROWS = 15_000  # what a larger sample would add to a menu is far below the noise in its value


@dataclass(frozen=True)
class Ideal:
    """Full personalisation at a shadow price."""

    price: float

    def offers(self, space: OfferSpace, batch: Batch) -> Array:
        """(N, D): each customer's ideal offer when spending is charged at the price."""
        offers, _ = space.at({BUDGET: self.price}).ideal(batch.deciding.unweighted.T)
        return offers


@dataclass(frozen=True)
class FoldPolicies:
    """One fold of one market: some rules, then the blanket offer and full personalisation.

    To keep within limits, the last two are each a mixture, with a chance for every component.

    Attributes:
        space: The offers that may be made.
        blanket: The blanket offer, as pairs of a chance and a (D,) offer.
        full: Full personalisation, as pairs of a chance and a policy.
        rules: The rules to value.
    """

    space: OfferSpace
    blanket: Sequence[tuple[float, Array]]
    full: Sequence[tuple[float, Ideal | AssignmentRule]]
    rules: Sequence[AssignmentRule | GivenMenu] = ()

    def __call__(self, batch: Batch) -> list[Mixture]:
        """For each policy in that order, the batch's (N, D) offers with their chances."""
        space = self.space
        matrix = batch.deciding.unweighted
        by_rule = [[(1.0, rule.offers(space, batch))] for rule in self.rules]
        blanket = [
            (chance, space.allowed(np.tile(offer, (matrix.shape[1], 1)), matrix))
            for chance, offer in self.blanket
            if chance
        ]
        full = [
            (chance, policy.offers(space.for_full_personalisation(), batch)) for chance, policy in self.full if chance
        ]
        return [*by_rule, blanket, full]


class Folds:
    """Solves for each fold of each group of markets. A fold gets its customers' share of the budget or limits.

    Args:
        rows: The experiment's rows, with their out-of-fold curves.
        groups: The markets that share a budget or limits.
        method: The config's method, as for `Solver`.
        seed: The seed of the solver's random starts.
        progress: Where to show how far the search is.

    Attributes:
        groups: A group of cells for each fold of each group of markets. A cell is one fold of one market.
        solver: A solver whose markets are the cells.
    """

    def __init__(
        self, rows: HeldOutRows, groups: Sequence[MarketGroup], method: str, seed: int, progress: Progress
    ) -> None:
        self.groups: list[MarketGroup] = []
        for group in groups:
            cells = rows.cells_of(group.markets)
            for fold in np.unique(rows.fold_of[cells]):
                self.groups.append(_fold_group(rows, group, cells, fold))
        self.solver = Solver(rows.cells.deciding, self.groups, method, seed, progress, _FOLD_SAMPLE_ROWS)
        self._space = rows.cells.space

    def rules(self, sizes: Sequence[int]) -> list[list[AssignmentRule]]:
        """Search each cell's sample for its best rule at each size.

        Args:
            sizes: The numbers of offers, L.

        Returns:
            The rules, by cell and then size.
        """
        tracked = self.solver.progress.track(sizes, "Folds' menus")
        by_size = [self.solver.search(Problem(OURS, size, self._space)) for size in tracked]
        return [list(cell_rules) for cell_rules in zip(*by_size, strict=True)]

    def profit(self, cell: int, rule: AssignmentRule) -> float:
        """What a rule earns in a cell, by the curves of the cell's sample."""
        sample = self.solver.samples[cell]
        offers = rule.offers(self._space, sample)
        return float(sample.weights @ self._space.profit(offers, sample.matrix.T))

    def full_profit(self, group: MarketGroup) -> float:
        """What full personalisation earns in a group of cells, by their curves and within its budget or limits."""
        if group.limits:
            return price_every_offer(self._space, self.solver.samples_of(group), group.limits).value
        everyone = pooled(self.solver.samples_of(group), _FOLD_SAMPLE_ROWS)
        space = self._space.for_full_personalisation()
        allocation = allocate(space, everyone, group.budget)
        return float(allocation.profit(space, everyone).sum())

    def references(self) -> list[FoldPolicies]:
        """By cell, the blanket offer and full personalisation, with no rules yet."""
        by_cell: dict[int, FoldPolicies] = {}
        for group in self.groups:
            sums = np.array([sample.matrix @ sample.weights for sample in self.solver.samples_of(group)])
            if group.limits:
                policies = self._under_limits(group, group.limits, sums)
            else:
                policies = self._under_budget(group, sums)
            by_cell |= dict(zip(group.markets, policies, strict=True))
        return [by_cell[cell] for cell in range(len(by_cell))]

    def _under_budget(self, group: MarketGroup, sums: Array) -> list[FoldPolicies]:
        """The references of a group with a budget, or with none, from its (cells, W) sums."""
        space = self._space
        blankets = allocate(space, sums, group.budget)
        full = self.solver.full_allocation(group)
        if np.isnan(blankets.share):  # even the cheapest is beyond the budget, so it goes to a random part
            affordable = (group.budget or 0) / space.cost(blankets.cheaper, sums).sum()
            blankets = Allocation(blankets.cheaper, space.vacant(len(sums)), affordable, blankets.price)
        blanket_share = float(blankets.share)
        price = float(full.price)
        full_share = float(np.nan_to_num(full.share))
        ideals = [(full_share, Ideal(price * (1 - PRICE_JITTER))), (1 - full_share, Ideal(price))]
        return [
            FoldPolicies(space, [(blanket_share, dearer), (1 - blanket_share, cheaper)], ideals)
            for dearer, cheaper in zip(blankets.dearer, blankets.cheaper, strict=True)
        ]

    def _under_limits(self, group: MarketGroup, limits: Limits, sums: Array) -> list[FoldPolicies]:
        """The references of a group with several limits, from its (cells, W) sums."""
        space = self._space
        sums_by_cell = list(sums[:, None])  # each (1, W): a blanket offer has one segment
        mixes = mix(space, sums_by_cell, limits)
        if not mixes:
            mixes = mix(replace(space, allow_no_offer=True), sums_by_cell, limits)
        assert mixes
        rules, _ = full_rules(space, self.solver.samples_of(group), limits)
        policies = []
        for cell_mix, rule in zip(mixes, rules, strict=True):
            blanket = list(zip(cell_mix.shares[:, 0].tolist(), cell_mix.offers, strict=True))
            policies.append(FoldPolicies(space, blanket, [(1.0, rule)]))
        return policies


def _fold_group(rows: HeldOutRows, group: MarketGroup, cells: Array, fold: int) -> MarketGroup:
    """Those of a group's `cells` that are in one fold, with their customers' share of its budget or limits."""
    members = cells[rows.fold_of[cells] == fold]
    share_of_group = rows.customers[members].sum() / rows.customers[cells].sum()
    if not group.limits:
        return MarketGroup(tuple(members.tolist()), group.budget).scaled(share_of_group)
    markets = rows.market_of[members].tolist()
    market_customers = np.bincount(rows.market_of, rows.customers)
    shares_of_market = rows.customers / market_customers[rows.market_of]
    limits = group.limits.for_part(markets, shares_of_market[members].tolist(), share_of_group)
    return MarketGroup(tuple(members.tolist()), limits=limits)
