"""Customers as the bootstrap's draws see them."""

from dataclasses import dataclass

import numpy as np

from coarse_spark.core import Array, Batch, OfferSpace, hashing
from coarse_spark.core.menus.lloyd import with_ideal_levels
from coarse_spark.core.offers import Prices
from coarse_spark.core.sums import nearby_sums
from coarse_spark.study.surplus import Valuation


@dataclass(frozen=True)
class Draws:
    """Some of the bootstrap's draws. Each weights the customers by Poisson counts that come from their keys.

    Attributes:
        numbers: Which draws these are.
        space: The offers that may be made.
        errors: The customer matrix's rows of standard errors. If any are given there is one draw, which also redraws
            every effect.
    """

    numbers: range
    space: OfferSpace
    errors: tuple[int, ...] = ()

    def matrix(self, matrix: Array, keys: Array) -> Array:
        """The customer matrix as these draws see it.

        Args:
            matrix: (W, N): the customer matrix, which is left as it is.
            keys: (N,): the keys of the customers' units.

        Returns:
            (W, N): the matrix, with normal noise on the effects' coefficients if there are standard errors.
        """
        if not self.errors:
            return matrix
        redrawn = matrix.copy()
        noise = hashing.normal(keys, self.numbers.start, len(self.errors))
        redrawn[self.space.layout.effects] += redrawn[list(self.errors)] * noise
        return redrawn

    def of(self, batch: Batch) -> tuple[Array, Array]:
        """A batch's (W, N) matrix as these draws see it, and its (N, draws) weights."""
        keys = batch.columns["unit"]

        def matrix_and_weights() -> tuple[Array, Array]:
            return self.matrix(batch.matrix, keys), hashing.poisson(keys, self.numbers)

        return batch.shared("draws", self.numbers, matrix_and_weights)


def draw_menu_sums(draws: Draws, scoring: Array, paper_space: OfferSpace | None, batch: Batch) -> Array:
    """The assignment step for each draw's menu, with that draw's weights.

    Args:
        draws: The draws.
        scoring: (draws, L + 1, scored rows): `OfferSpace.scoring` of their menus.
        paper_space: For Algorithm 1, the space in which to sum the customers' D ideal levels too.
        batch: The customers to assign.

    Returns:
        The segments' sums: (draws, L + 1, W), or (draws, L + 1, W + D) for Algorithm 1.
    """
    matrix, weights = draws.of(batch)
    if paper_space:
        matrix = with_ideal_levels(paper_space, matrix)
    return nearby_sums(scoring, matrix, weights)


def draw_full_totals(draws: Draws, valuation: Valuation, prices: Prices, batch: Batch) -> Array:
    """Full personalisation's totals in each draw.

    Args:
        draws: The draws.
        valuation: What offers are worth to customers.
        prices: Full personalisation's shadow prices.
        batch: The customers to sum over.

    Returns:
        (3, draws): the ideal offers' valuation and profit, then the profit net of the prices of those ideal at them.
    """
    matrix, weights = draws.of(batch)
    valuation_and_profit = valuation.at_ideal(matrix)
    if any(prices.values()):
        net_profit = draws.space.for_full_personalisation().with_prices(prices).ideal(matrix.T)[1]
    else:
        net_profit = valuation_and_profit[1]
    return np.vstack([valuation_and_profit, net_profit]) @ weights
