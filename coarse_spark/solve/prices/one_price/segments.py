"""The best offers for fixed segments within one budget, which may be infinite."""

from collections.abc import Sequence

import numpy as np

from coarse_spark.core import Array, OfferSpace
from coarse_spark.core.prices.shadow_price import Allocation, allocate
from coarse_spark.solve.prices.interface import Outcome, SegmentOffers

_LEAST_DIVISOR = 1e-300  # keeps a spend of 0 from being divided by


class AllocatedSegments(SegmentOffers):
    """Each segment gets its best offer at the budget's price. Markets beyond their budget get NaN.

    Args:
        space: The offer types and their curves.
        markets: The indices of the markets that share the budget.
        budget: What they may spend together.
        sums: For each of them, its segments' (S, W) sums.
        fixed: A (D,) offer. If it is given, it goes to the share of customers that the budget pays for.
    """

    def __init__(
        self, space: OfferSpace, markets: Sequence[int], budget: float, sums: Sequence[Array], fixed: Array | None
    ) -> None:
        self._space = space
        self._markets = markets
        self._budget = budget
        self._fixed = fixed
        self.outcomes = self._outcomes(sums)

    def drawn_profits(self, sums: Sequence[Array]) -> dict[int, Array]:
        """As `SegmentOffers.drawn_profits`. Each draw gets a price of its own."""
        return {market: profit for market, (profit, _, _) in self._outcomes(sums).items()}

    def _outcomes(self, sums: Sequence[Array]) -> dict[int, Outcome]:
        """By market, the (...) profit and cost and the (..., S, D) offers, from each market's (..., S, W) sums."""
        together = np.concatenate(sums, axis=-2)
        allocation = self._allocation(together)
        profit = allocation.profit(self._space, together)
        cost = allocation.cost(self._space, together)
        outcomes = {}
        start = 0
        for market, market_sums in zip(self._markets, sums, strict=True):
            segments = slice(start, start + market_sums.shape[-2])
            offers = allocation.dearer[..., segments, :]
            outcomes[market] = (profit[..., segments].sum(axis=-1), cost[..., segments].sum(axis=-1), offers)
            start = segments.stop
        return outcomes

    def _allocation(self, sums: Array) -> Allocation:
        """Offers for all the markets' (..., S, W) sums."""
        if self._fixed is None:
            return allocate(self._space, sums, self._budget)
        offers = np.broadcast_to(self._fixed, (*sums.shape[:-1], len(self._fixed)))
        spend = self._space.cost(offers, sums).sum(axis=-1)
        share = np.where(spend > self._budget, self._budget / np.maximum(spend, _LEAST_DIVISOR), 1)
        no_offers = np.full(offers.shape, np.nan)
        return Allocation(dearer=offers, cheaper=no_offers, share=np.asarray(share), price=np.zeros_like(spend))
