"""The best offers for fixed segments under several limits, where a segment may be split among offers at random.

Shapes: S segments, J options with no offer first, D offer types, and W rows of the customer matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coarse_spark.core import Array, Limits, OfferSpace, included, is_vacant
from coarse_spark.core.menus.candidates import every_offer, offer_grid
from coarse_spark.core.offers import LAST_RESORT
from coarse_spark.core.rule import options_of
from coarse_spark.solve.prices.dual.highs import maximise

_ROUNDS = 4  # of adding each segment's best offer at the prices so far
_GRID_LEVELS = 5  # of each type, to start from where the levels are not listed
_NOBODY = 1e-6  # an offer with no more takers than this is not made
_FLOOR_TOLERANCE = 1e-9  # of a floor, by which an offer may miss it
_OPTIMALITY_GAP = 1e-4  # of the profit, which the integer programme may give up


@dataclass(frozen=True)
class Mix:
    """One market's offers, and the share of each of its S segments that gets each.

    Attributes:
        offers: (J, D), with no offer first.
        shares: (J, S).
        prices: Those of the limits' caps.
    """

    offers: Array
    shares: Array
    prices: Array

    def totals(self, space: OfferSpace, sums: Array) -> tuple[float, float]:
        """Profit and cost, from the segments' (S, W) sums."""
        by_offer = self.shares @ sums
        return float(space.profit(self.offers, by_offer).sum()), float(space.cost(self.offers, by_offer).sum())


def mix(space: OfferSpace, sums: Sequence[Array], limits: Limits, fixed: Array | None = None) -> list[Mix] | None:
    """Share fixed segments among offers for the most profit within the limits, by a linear programme.

    Args:
        space: The offer types and their curves.
        sums: For each market, its segments' (S, W) sums.
        limits: The limits to keep.
        fixed: A (D,) offer. If it is given, there is no other.

    Returns:
        A mix for each market, or None if the limits cannot hold.
    """
    listed = every_offer(space) if fixed is None else fixed[None]
    first_menu = offer_grid(space, _GRID_LEVELS) if listed is None else listed
    menus = [first_menu] * len(sums)
    prices = np.zeros(len(limits.caps))
    for _ in range(_ROUNDS if listed is None else 1):
        if listed is None:
            for market, market_sums in enumerate(sums):
                priced_space = space.with_prices(limits.priced(market, prices))
                ideals = priced_space.feasible(priced_space.best_levels(market_sums), market_sums)[0]
                menus[market] = np.concatenate([menus[market], ideals[~is_vacant(ideals)]])
        programme = _Programme(space, sums, limits, menus)
        solved = programme.relaxed()
        if solved is None:
            return None
        relaxed, prices = solved

    shares = programme.with_floors(relaxed)
    if shares is None:
        return None
    variables = [(len(menu) + 1) * len(market_sums) for menu, market_sums in zip(menus, sums, strict=True)]
    by_market = np.split(shares, np.cumsum(variables))
    return [
        Mix(options_of(menu), market_shares.reshape(len(menu) + 1, -1), prices)
        for menu, market_shares in zip(menus, by_market, strict=False)
    ]


def _reached(space: OfferSpace, options: Array, scored: Array) -> Array:
    """(J, S): how many of each segment would get each of the (J, D) options, from the segments' (W, S) sums.

    Those who may not have an offer get nothing.
    """
    reached = np.tile(scored[space.layout.count], (len(options), 1))
    for d, rows in enumerate(space.layout.restricted):  # d is the type's index
        if rows:
            is_only_this_type = included(options[:, d]) & (included(options).sum(axis=1) == 1)
            reached -= np.outer(is_only_this_type, scored[rows.start])
    return reached


class _Programme:
    """The linear programme. Its variables are the shares, by market, option and segment."""

    def __init__(self, space: OfferSpace, sums: Sequence[Array], limits: Limits, menus: Sequence[Array]) -> None:
        from scipy import sparse

        self._amounts = np.array([cap.amount for cap in limits.caps])
        gains = []
        uses = []  # a row for each cap
        share_totals = []  # a row for each segment, whose shares add up to 1
        takers = []  # a row for each offer
        floors = []
        for market, (menu, market_sums) in enumerate(zip(menus, sums, strict=True)):
            scored = market_sums[:, space.layout.scored].T
            options = options_of(menu)
            reached = _reached(space, options, scored)
            profits = space.terms(options) @ scored
            profits[0] = 0 if space.allow_no_offer else LAST_RESORT
            gains.append(profits.ravel())

            market_uses = np.zeros((len(limits.caps), reached.size))
            for place in limits.places(market, size=0):  # its caps, without any floors
                terms = space.use_terms(limits.caps[place].resource, options)
                use_per_customer = terms[:, space.layout.count, None]
                # The terms count a whole segment, so those who may not have the offer are taken off.
                barred = reached[0] - reached
                market_uses[place] = (terms @ scored - use_per_customer * barred).ravel()
            uses.append(sparse.csr_array(market_uses))
            share_totals.append(sparse.kron(np.ones((1, len(options))), sparse.eye(len(market_sums))))
            takers.append(sparse.block_diag(list(reached[:, None])).tocsr()[1:])
            floor = limits.floors[market] if limits.floors else 0.0
            floors += [floor] * len(menu)

        all_gains = np.concatenate(gains)
        self._is_open = all_gains > LAST_RESORT
        self._gains = np.where(self._is_open, all_gains, 0)
        self._uses = sparse.hstack(uses).tocsr()
        self._share_totals = sparse.block_diag(share_totals).tocsr()
        self._takers = sparse.block_diag(takers).tocsr()
        self._floors = np.array(floors)

    def relaxed(self) -> tuple[Array, Array] | None:
        """The shares and the caps' prices, with no floors; None if the caps cannot hold."""
        from scipy.optimize import linprog

        has_caps = len(self._amounts) > 0
        result = linprog(
            -self._gains,
            A_ub=self._uses if has_caps else None,
            b_ub=self._amounts if has_caps else None,
            A_eq=self._share_totals,
            b_eq=np.ones(self._share_totals.shape[0]),
            bounds=np.column_stack([np.zeros(len(self._gains)), self._is_open]),
        )
        if not result.success:
            return None
        return result.x.clip(0, 1), np.maximum(-result.ineqlin.marginals, 0)

    def with_floors(self, relaxed: Array) -> Array | None:
        """The best shares that keep the floors too, or None. Further variables, 0 or 1, say which offers are made."""
        from scipy import sparse

        takers = self._takers @ relaxed
        misses_floor = (takers > _NOBODY) & (takers < self._floors * (1 - _FLOOR_TOLERANCE))
        if not misses_floor.any():
            return relaxed

        offer_count = len(self._floors)
        segment_count = self._share_totals.shape[0]
        everyone = self._takers @ np.ones(len(relaxed))
        # Each has the coefficients of the shares, those of the further variables, and its two bounds.
        blocks = [
            (self._uses, sparse.csr_array((len(self._amounts), offer_count)), -np.inf, self._amounts),
            (self._share_totals.multiply(self._is_open), sparse.csr_array((segment_count, offer_count)), 1, 1),
            (self._takers, sparse.diags(-self._floors), 0, np.inf),  # an offer that is made reaches its floor
            (self._takers, sparse.diags(-everyone), -np.inf, 0),  # one that is not has no takers
        ]
        constraints = [
            (sparse.hstack((of_shares, of_offers)), low, high)
            for of_shares, of_offers, low, high in blocks
            if of_shares.shape[0] > 0
        ]
        is_whole = np.arange(len(relaxed) + offer_count) >= len(relaxed)
        values = maximise(np.append(self._gains, np.zeros(offer_count)), constraints, is_whole, _OPTIMALITY_GAP)
        if values is None:
            return None
        return values[: len(relaxed)].clip(0, 1) * self._is_open
