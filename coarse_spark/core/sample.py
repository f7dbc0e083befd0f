"""A weighted sample of one market's customers."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from coarse_spark.core.curves import Array
from coarse_spark.core.matrix import SPLIT_ON, Batch
from coarse_spark.core.offers import OfferSpace
from coarse_spark.core.sums import segment_sums

_FEWEST_POOLED = 50  # from each market, so that none stands on a handful


@dataclass(frozen=True)
class Sample:
    """Customers in order of `rank`, so that the first few of them, however many, are a sample too.

    Attributes:
        matrix: The (W, N) customer matrix.
        importance: (N,) what each customer's chance of being drawn is proportional to, until it reaches 1.
        rank: (N,) a uniform draw divided by `importance`.
        cutoff: The rank below which customers were taken. It is infinite when the sample is the whole market.
        keys: (N,) keys, which are the same within a cluster.
        fingerprints: (N,) the hashes that break ties.
        columns: The (N,) columns that a tree may split on.
        tie_breakers: (N,) what says who explores, where the customers carry it.
        market_customers: The whole market's customers, if they were counted. The weights only estimate them.
    """

    matrix: Array
    importance: Array
    rank: Array
    cutoff: float
    keys: Array
    fingerprints: Array
    columns: dict[str, Array] = field(default_factory=dict)
    tie_breakers: Array | None = None
    market_customers: float | None = None

    @classmethod
    def of(cls, batch: Batch, cutoff: float, market_customers: float | None = None) -> "Sample":
        """Make a sample of the customers that were drawn.

        Args:
            batch: Those customers in order of rank, with the columns `importance`, `rank` and `unit`.
            cutoff: The rank below which they were taken.
            market_customers: How many customers they were drawn from.

        Returns:
            The sample.
        """
        columns = batch.columns
        return cls(
            matrix=batch.matrix,
            importance=columns["importance"],
            rank=columns["rank"],
            cutoff=cutoff,
            keys=columns["unit"],
            fingerprints=batch.fingerprints,
            columns={name: columns[name] for name in columns if name.startswith(SPLIT_ON)},
            tie_breakers=columns.get("tie_breaker"),
            market_customers=market_customers,
        )

    def __len__(self) -> int:
        return len(self.rank)

    @property
    def is_whole(self) -> bool:
        """Whether it holds every customer of the market."""
        return self.cutoff == np.inf

    @cached_property
    def weights(self) -> Array:
        """(N,) the inverse of each customer's chance of being drawn."""
        return 1 / np.minimum(1, self.cutoff * self.importance)

    @property
    def deciding(self) -> "Sample":
        """As for a `Batch`. A sample is drawn of those who decide."""
        return self

    def head(self, rows: int) -> "Sample":
        """Return the smaller sample of the first `rows` customers, or this one if it has no more."""
        if rows >= len(self):
            return self
        return replace(self.at(np.arange(rows)), cutoff=float(self.rank[rows]))

    def thinned(self, chances: Array) -> "Sample":
        """Draw a smaller sample from this one.

        Args:
            chances: (N,) factors of at most 1, which multiply each customer's importance.

        Returns:
            The customers whose new rank is still below the cutoff, in its order.
        """
        thinned = replace(self, importance=self.importance * chances, rank=self.rank / chances)
        kept = np.count_nonzero(thinned.rank < self.cutoff)
        return thinned.at(np.argsort(thinned.rank)[:kept])

    def at(self, places: Array) -> "Sample":
        """Return the customers at these indices, with the same cutoff."""
        return Sample(
            matrix=self.matrix.take(places, axis=1),
            importance=self.importance[places],
            rank=self.rank[places],
            cutoff=self.cutoff,
            keys=self.keys[places],
            fingerprints=self.fingerprints[places],
            columns={name: self.columns[name][places] for name in self.columns},
            tie_breakers=None if self.tie_breakers is None else self.tie_breakers[places],
            market_customers=self.market_customers,
        )

    def with_copies_merged(self) -> "Sample":
        """Return the sample with customers who share a fingerprint merged into one larger customer.

        Such customers can only move together. Only those who were certain to be drawn are merged.
        """
        certain = np.flatnonzero(self.weights == 1)
        firsts, sums = merged_copies(self.matrix[:, certain], self.fingerprints[certain])
        if len(firsts) == len(certain):
            return self
        matrix = self.matrix.copy()
        matrix[:, certain[firsts]] = sums
        kept = np.union1d(certain[firsts], np.flatnonzero(self.weights != 1))
        return replace(self, matrix=matrix).at(kept)

    def sums(self, scoring: Array) -> Array:
        """Estimate the whole market's (M, L + 1, W) `segment_sums`, from `OfferSpace.scoring` of M menus."""
        return segment_sums(scoring, self.matrix, None if self.is_whole else self.weights)

    def values(self, space: OfferSpace, menus: Array) -> Array:
        """Estimate the (M,) profits that (M, L, D) menus earn from the whole market."""
        return space.value(menus, self.sums(space.scoring(menus)))

    def best_profits(self, space: OfferSpace, menu: Array) -> Array:
        """Return each customer's profit from their best option on an (L, D) menu, as (N,)."""
        return space.option_profits(menu, self.matrix).max(axis=0)


def merged_copies(matrix: Array, fingerprints: Array) -> tuple[Array, Array]:
    """Add up the customers who share a fingerprint.

    Args:
        matrix: The (W, N) customer matrix.
        fingerprints: (N,) hashes, of which U are distinct.

    Returns:
        The (U,) index of the first customer with each fingerprint, and the (W, U) sums of the columns that have it.
    """
    _, firsts, copy_of = np.unique(fingerprints, return_index=True, return_inverse=True)
    return firsts, np.array([np.bincount(copy_of, weights=row, minlength=len(firsts)) for row in matrix], dtype=float)


def pooled(samples: Sequence[Sample], rows: int) -> Array:
    """Pool the customers of several markets.

    Args:
        samples: Each market's sample.
        rows: About how many customers to take in all.

    Returns:
        (customers, W) their columns of the matrix, each scaled to stand for those like them.
    """
    subsamples = [sample.head(max(_FEWEST_POOLED, rows // len(samples))) for sample in samples]
    return np.concatenate([subsample.matrix * subsample.weights for subsample in subsamples], axis=1).T
