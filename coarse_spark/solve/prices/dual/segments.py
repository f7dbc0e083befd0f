"""What fixed segments earn within any limits, on all customers and in the bootstrap's draws."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from coarse_spark.core import Array, MarketGroup, OfferSpace
from coarse_spark.solve.prices.dual.mixing import mix
from coarse_spark.solve.prices.interface import SegmentOffers


class MixedSegments(SegmentOffers):
    """Each segment gets a mix of offers. There are no outcomes if the limits cannot hold.

    In an outcome, a segment's offer is the one that most of it gets, leaving no offer aside.

    Args:
        space: The offer types and their curves.
        group: The markets and their limits.
        sums: For each of those markets, its segments' (S, W) sums.
        fixed: A (D,) offer. If it is given there is no other, and it may always go to only a part.
    """

    def __init__(self, space: OfferSpace, group: MarketGroup, sums: Sequence[Array], fixed: Array | None) -> None:
        self._space = space
        self._group = group
        self._sums = sums
        self._fixed = fixed
        mixing_space = space if fixed is None else replace(space, allow_no_offer=True)
        self._mixes = mix(mixing_space, sums, group.limits, fixed) or []
        self.outcomes = {}
        for place, market_mix in enumerate(self._mixes):
            profit, cost = market_mix.totals(space, sums[place])
            commonest = 1 + market_mix.shares[1:].argmax(axis=0)
            self.outcomes[group.markets[place]] = (np.asarray(profit), np.asarray(cost), market_mix.offers[commonest])

    def drawn_profits(self, sums: Sequence[Array]) -> dict[int, Array]:
        """As `SegmentOffers.drawn_profits`. Each draw keeps the limits' prices, and its profit is adjusted at those."""
        profits = {}
        for place, market_mix in enumerate(self._mixes):
            priced_space = self._space.with_prices(self._group.limits.priced(place, market_mix.prices))
            original_and_drawn = np.concatenate([self._sums[place][None], sums[place]])  # (1 + draws, S, W)
            if self._fixed is None:
                _, by_segment = priced_space.ideal(original_and_drawn)
                net_profits = by_segment.sum(axis=-1)
            else:
                by_offer = priced_space.profit(market_mix.offers, market_mix.shares @ original_and_drawn)
                net_profits = by_offer.sum(axis=-1)
            market = self._group.markets[place]
            original_profit, _, _ = self.outcomes[market]
            profits[market] = original_profit + net_profits[1:] - net_profits[0]
        return profits
