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
    """Some of the bootstrap's draws. Given the rows of standard `errors`, there is one, which redraws every effect."""

    numbers: range
    space: OfferSpace
    errors: tuple[int, ...] = ()

    def matrix(self, matrix: Array, keys: Array) -> Array:
        """(W, N) -> the same, as these draws see it."""
        if not self.errors:
            return matrix
        matrix, noise = matrix.copy(), hashing.normal(keys, self.numbers.start, len(self.errors))
        matrix[self.space.layout.effects] += matrix[list(self.errors)] * noise
        return matrix

    def of(self, batch: Batch) -> tuple[Array, Array]:
        """A batch's matrix and its (N, draws) weights."""
        keys = batch.columns["unit"]
        return batch.shared(
            "draws", self.numbers, lambda: (self.matrix(batch.matrix, keys), hashing.poisson(keys, self.numbers))
        )


def draw_menu_sums(draws: Draws, scoring: Array, paper_space: OfferSpace | None, batch: Batch) -> Array:
    matrix, weights = draws.of(batch)
    return nearby_sums(scoring, with_ideal_levels(paper_space, matrix) if paper_space else matrix, weights)


def draw_full_totals(draws: Draws, valuation: Valuation, prices: Prices, batch: Batch) -> Array:
    """(3, draws): full personalisation's valuation and profit, then its profit net of the prices."""
    matrix, weights = draws.of(batch)
    rows = valuation.at_ideal(matrix)
    priced = draws.space.for_full_personalisation().at(prices)
    net = priced.ideal(matrix.T)[1] if any(prices.values()) else rows[1]
    return np.vstack([rows, net]) @ weights
