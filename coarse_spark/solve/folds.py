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
        return space.at({BUDGET: self.price}).ideal(batch.deciding.unweighted.T)[0]


@dataclass(frozen=True)
class FoldPolicies:
    """One fold of one market: some rules, then the blanket offer and full personalisation.

    To keep within limits, the last two are each a mixture, with a chance for every part.
    """

    space: OfferSpace
    blanket: Sequence[tuple[float, Array]]
    full: Sequence[tuple[float, Ideal | AssignmentRule]]
    rules: Sequence[AssignmentRule | GivenMenu] = ()

    def __call__(self, batch: Batch) -> list[Mixture]:
        space, matrix = self.space, batch.deciding.unweighted
        return [
            *([(1.0, rule.offers(space, batch))] for rule in self.rules),
            [
                (chance, space.allowed(np.tile(offer, (matrix.shape[1], 1)), matrix))
                for chance, offer in self.blanket
                if chance
            ],
            [
                (chance, policy.offers(space.for_full_personalisation(), batch))
                for chance, policy in self.full
                if chance
            ],
        ]


class Folds:
    """`groups` are of markets; this solves for each fold of each, which gets its customers' share of the budget."""

    def __init__(
        self, rows: HeldOutRows, groups: Sequence[MarketGroup], method: str, seed: int, progress: Progress
    ) -> None:
        self.groups = []
        for group in groups:
            cells = rows.cells_of(group.markets)
            for fold in np.unique(rows.fold_of[cells]):
                members = cells[rows.fold_of[cells] == fold]
                share = rows.customers[members].sum() / rows.customers[cells].sum()
                if group.limits:
                    markets = rows.market_of[members].tolist()
                    shares = (rows.customers / np.bincount(rows.market_of, rows.customers)[rows.market_of])[members]
                    self.groups.append(
                        MarketGroup(
                            tuple(members.tolist()), limits=group.limits.for_part(markets, shares.tolist(), share)
                        )
                    )
                else:
                    self.groups.append(MarketGroup(tuple(members.tolist()), group.budget).scaled(share))
        self.solver = Solver(rows.cells.deciding, self.groups, method, seed, progress, _FOLD_SAMPLE_ROWS)
        self._space = rows.cells.space

    def rules(self, sizes: Sequence[int]) -> list[list[AssignmentRule]]:
        """By cell and then size."""
        tracked = self.solver.progress.track(sizes, "Folds' menus")
        return list(
            map(list, zip(*(self.solver.search(Problem(OURS, size, self._space)) for size in tracked), strict=True))
        )

    def profit(self, cell: int, rule: AssignmentRule) -> float:
        """By the cell's curves."""
        sample = self.solver.samples[cell]
        return float(sample.weights @ self._space.profit(rule.offers(self._space, sample), sample.matrix.T))

    def full_profit(self, group: MarketGroup) -> float:
        if group.limits:
            return price_every_offer(self._space, self.solver.samples_of(group), group.limits).value
        everyone = pooled(self.solver.samples_of(group), _FOLD_SAMPLE_ROWS)
        space = self._space.for_full_personalisation()
        return float(allocate(space, everyone, group.budget).profit(space, everyone).sum())

    def references(self) -> list[FoldPolicies]:
        """By cell, with no rules yet."""
        policies: dict[int, FoldPolicies] = {}
        for group in self.groups:
            sums = np.array([sample.matrix @ sample.weights for sample in self.solver.samples_of(group)])
            found = self._under_limits(group, group.limits, sums) if group.limits else self._under_budget(group, sums)
            policies |= dict(zip(group.markets, found, strict=True))
        return [policies[cell] for cell in range(len(policies))]

    def _under_budget(self, group: MarketGroup, sums: Array) -> list[FoldPolicies]:
        space = self._space
        blankets, full = allocate(space, sums, group.budget), self.solver.full_allocation(group)
        if np.isnan(blankets.share):  # even the cheapest is beyond the budget, so it goes to a random part
            affordable = (group.budget or 0) / space.cost(blankets.cheaper, sums).sum()
            blankets = Allocation(blankets.cheaper, space.vacant(len(sums)), affordable, blankets.price)
        share, price, full_share = float(blankets.share), float(full.price), float(np.nan_to_num(full.share))
        ideals = [(full_share, Ideal(price * (1 - PRICE_JITTER))), (1 - full_share, Ideal(price))]
        pairs = zip(blankets.dearer, blankets.cheaper, strict=True)
        return [FoldPolicies(space, [(share, dearer), (1 - share, cheaper)], ideals) for dearer, cheaper in pairs]

    def _under_limits(self, group: MarketGroup, limits: Limits, sums: Array) -> list[FoldPolicies]:
        space, by_market = self._space, list(sums[:, None])
        mixes = mix(space, by_market, limits) or mix(replace(space, allow_no_offer=True), by_market, limits)
        assert mixes
        return [
            FoldPolicies(space, list(zip(own.shares[:, 0].tolist(), own.offers, strict=True)), [(1.0, rule)])
            for own, rule in zip(mixes, full_rules(space, self.solver.samples_of(group), limits)[0], strict=True)
        ]
