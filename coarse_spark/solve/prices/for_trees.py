"""The prices that trees are grown at, for any limits.

A leaf's customers all move together, so use jumps with the price and no price need clear a cap. The prices therefore
start from those of the unrestricted rules, and move by the augmented Lagrangian. After each round of growing,

    price = max(price + stiffness * (use - amount), 0),

where the *stiffness* is that method's penalty parameter. A cap is *passed* when its use is over its amount.
"""

from collections.abc import Callable, Sequence

import numpy as np

from coarse_spark.core import Array, AssignmentRule, Limits

_SETTLED = 0.03  # of each price: a round that moves none by more is the last
_PRESSURE_GROWTH = 2.5  # multiplies a cap's stiffness after each round in which it is passed
_BASE_PRICE = 0.3  # in money scales for a typical use; added to a price in its stiffness, so that it can rise from 0
_ZERO_CAP_SIZE = 0.1  # of all customers' typical use; it stands in for an amount of 0 in the stiffness
_SUM_ROUNDING = 1e-13  # of a cap's amount: the room left for rounding


class TreePrices:
    """The price of each of a group's caps, while its trees are grown. Floors have none.

    Args:
        limits: The group's limits.
        starts: Each market's unrestricted rule, with the prices that the group's `Pricing` found.
        blanket_uses: For each market, (k,) what a blanket offer would use of the k caps that it meets.
        market_sizes: Each market's customers.
        money_scale: As `money_scale_of` gives it.

    Attributes:
        amounts: (caps,) what each allows.
        values: (caps,) the current prices.
        room: (caps,) how far rounding may carry a use past its amount.
    """

    def __init__(
        self,
        limits: Limits,
        starts: Sequence[AssignmentRule],
        blanket_uses: Sequence[Array],
        market_sizes: Sequence[float],
        money_scale: float,
    ) -> None:
        self._limits = limits
        self._money_scale = money_scale
        self.amounts = np.array([cap.amount for cap in limits.caps])
        self.values = np.zeros(len(self.amounts))
        self._pressure = np.ones(len(self.amounts))  # grows while a cap stays passed
        self._customers = np.zeros(len(self.amounts))  # to whom each applies
        total_uses = np.zeros(len(self.amounts))
        for market, start in enumerate(starts):
            places = limits.places(market, size=0)  # with no slots, these are the caps alone
            self.values[places] = [start.prices.get(limits.caps[place].resource, 0.0) for place in places]
            total_uses[places] += blanket_uses[market]
            self._customers[places] += market_sizes[market]
        self._typical_use = np.where(total_uses > 0, total_uses / self._customers, 1)  # of one customer
        self.room = _SUM_ROUNDING * np.where(self.amounts == 0, self._typical_use * self._customers, self.amounts)

    def is_settled(self, uses: Array) -> bool:
        """Return whether trees with these (caps,) uses would leave the prices about where they are."""
        return bool((np.abs(self._next_values(uses) - self.values) <= _SETTLED * self.values).all())

    def update(self, uses: Array) -> None:
        """Move each price by how far the trees' (caps,) uses are from its cap."""
        self.values = self._next_values(uses)
        self._pressure = np.where(uses > self.amounts, _PRESSURE_GROWTH * self._pressure, self._pressure)

    def excess(self, uses: Array) -> float:
        """Return by how many typical customers these (caps,) uses pass the caps, in all."""
        # A tree may use up the room once, and adding up its uses again may round by as much.
        return float((np.maximum(uses - self.amounts - 2 * self.room, 0) / self._typical_use).sum())

    def charge(self, market: int, penalty: float | None) -> Callable[[Array], Array]:
        """Say what a market's tree pays for the k caps that it meets, at the current prices.

        Args:
            market: The market's place in the group.
            penalty: In money scales, what each typical customer over a cap costs on top of its price. With None, the
                charge is the augmented Lagrangian's, max(price + stiffness * overuse, 0)² / (2 * stiffness), without
                its constant term.

        Returns:
            A function from (..., k) overuse to the (...) charge.
        """
        places = self._limits.places(market, size=0)
        prices = self.values[places]
        if penalty is not None:
            fines = prices + penalty * self._money_scale / self._typical_use[places]
            return lambda overuse: np.maximum(overuse, 0) @ fines
        stiffness = self._stiffness()[places]
        return lambda overuse: (np.maximum(prices + stiffness * overuse, 0) ** 2 / (2 * stiffness)).sum(axis=-1)

    def _next_values(self, uses: Array) -> Array:
        return np.maximum(self.values + self._stiffness() * (uses - self.amounts), 0)

    def _stiffness(self) -> Array:
        """(caps,): how fast a price rises as its cap is passed."""
        cap_sizes = np.where(self.amounts > 0, self.amounts, _ZERO_CAP_SIZE * self._typical_use * self._customers)
        price_scales = _BASE_PRICE * self._money_scale / self._typical_use + self.values
        return self._pressure * price_scales / np.maximum(cap_sizes, self._typical_use)
