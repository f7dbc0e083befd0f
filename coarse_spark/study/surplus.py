"""Who gains from a short menu: changes in consumer and producer surplus against full personalisation."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from coarse_spark.core import Array, AssignmentRule, Batch, OfferSpace
from coarse_spark.core.rule import options_of
from coarse_spark.core.sums import sums_by_label


@dataclass(frozen=True)
class Valuation:
    """What offers are worth to customers."""

    space: OfferSpace
    rates: slice  # the matrix's rows that hold each type's worth per unit of level
    exponents: tuple[float | None, ...]  # None for a type that is worth what is paid out

    def __call__(self, offers: Array, sums: Array) -> Array:
        is_paid, powers = np.array([e is None for e in self.exponents]), np.array([e or 1 for e in self.exponents])
        worth = (sums[..., self.rates] * np.abs(np.nan_to_num(offers)) ** powers * ~is_paid).sum(axis=-1)
        return worth + self.space.cost(np.where(is_paid, offers, np.nan), sums) if is_paid.any() else worth

    def at_ideal(self, matrix: Array) -> Array:
        """(2, N): under full personalisation, each customer's valuation and then the firm's profit."""
        offers, _ = self.space.for_full_personalisation().ideal(matrix.T)
        return np.array([self(offers, matrix.T), self.space.profit(offers, matrix.T)])


def surplus_sums(valuation: Valuation, rule: AssignmentRule, batch: Batch) -> Array:
    """(L + 1, 5): customers, the changes in consumer and producer surplus, and who gains as consumer and in total."""
    space, matrix = valuation.space, batch.matrix
    segments = rule.segments(space, batch)
    offers, ideal = options_of(rule.menu)[segments], batch.shared("ideal", None, lambda: valuation.at_ideal(matrix))
    changes = np.array([valuation(offers, matrix.T), space.profit(offers, matrix.T)]) - ideal
    # A menu's levels are rounded, which is no change for a customer whose ideal offer is on it.
    consumer, producer = np.where(np.abs(changes) > np.array([[1e-7], [1e-13]]) * np.abs(ideal), changes, 0)
    rows = [
        batch.weights,
        consumer,
        producer,
        batch.weights * (consumer > 0),
        batch.weights * (consumer + producer > 0),
    ]
    return sums_by_label(segments, len(rule.menu) + 1, np.array(rows))


def surplus_records(sums: Array) -> Iterator[dict[str, float]]:
    """All customers, then each segment that has any, from `surplus_sums`."""
    for segment, (customers, consumer, producer, gainers, total_gainers) in [(np.nan, sums.sum(0)), *enumerate(sums)]:
        if customers:
            yield {
                "segment": segment,
                "customers": round(customers),
                "consumer": consumer,
                "producer": producer,
                "total": consumer + producer,
                "consumer_gain_share": gainers / customers,
                "total_gain_share": total_gainers / customers,
            }
