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
    """Customers in order of `rank`, a uniform draw divided by `importance`, so that every head is a sample too."""

    matrix: Array  # (W, N); the other arrays are (N,)
    importance: Array
    rank: Array
    cutoff: float  # the rank below which customers were taken; infinite when the sample is the whole market
    keys: Array  # the same within a cluster
    fingerprints: Array
    columns: dict[str, Array] = field(default_factory=dict)  # those that a tree may split on

    @classmethod
    def of(cls, batch: Batch, cutoff: float) -> "Sample":
        columns = batch.columns
        importance, kept = columns["importance"], {name: columns[name] for name in columns if name.startswith(SPLIT_ON)}
        return cls(batch.matrix, importance, columns["rank"], cutoff, columns["unit"], batch.fingerprints, kept)

    def __len__(self) -> int:
        return len(self.rank)

    @property
    def is_whole(self) -> bool:
        return self.cutoff == np.inf

    @cached_property
    def weights(self) -> Array:
        return 1 / np.minimum(1, self.cutoff * self.importance)

    @property
    def deciding(self) -> "Sample":
        """As for a `Batch`. A sample is drawn of those who decide."""
        return self

    def head(self, rows: int) -> "Sample":
        return self if rows >= len(self) else replace(self.at(np.arange(rows)), cutoff=float(self.rank[rows]))

    def thinned(self, chances: Array) -> "Sample":
        """With each customer's importance multiplied by their (N,) chance, of at most 1."""
        thinned = replace(self, importance=self.importance * chances, rank=self.rank / chances)
        return thinned.at(np.argsort(thinned.rank)[: np.count_nonzero(thinned.rank < self.cutoff)])

    def at(self, places: Array) -> "Sample":
        matrix, columns = self.matrix.take(places, axis=1), {name: self.columns[name][places] for name in self.columns}
        importance, rank, keys = self.importance[places], self.rank[places], self.keys[places]
        return Sample(matrix, importance, rank, self.cutoff, keys, self.fingerprints[places], columns)

    def with_copies_merged(self) -> "Sample":
        """Customers with one fingerprint can only move together, so those held for certain become one larger one."""
        certain = np.flatnonzero(self.weights == 1)
        firsts, sums = merged_copies(self.matrix[:, certain], self.fingerprints[certain])
        if len(firsts) == len(certain):
            return self
        matrix = self.matrix.copy()
        matrix[:, certain[firsts]] = sums
        return replace(self, matrix=matrix).at(np.union1d(certain[firsts], np.flatnonzero(self.weights != 1)))

    def sums(self, scoring: Array) -> Array:
        """An estimate of the whole market's `segment_sums`."""
        return segment_sums(scoring, self.matrix, None if self.is_whole else self.weights)

    def values(self, space: OfferSpace, menus: Array) -> Array:
        """An estimate of what each menu earns from the whole market: (M, L, D) -> (M,)."""
        return space.value(menus, self.sums(space.scoring(menus)))

    def best_profits(self, space: OfferSpace, menu: Array) -> Array:
        """(N,): each customer's profit from their best option on the menu."""
        return space.option_profits(menu, self.matrix).max(axis=0)


def merged_copies(matrix: Array, fingerprints: Array) -> tuple[Array, Array]:
    """The place of the first customer with each of the (N,) fingerprints, and the sums of their (W, N) columns."""
    _, firsts, copy_of = np.unique(fingerprints, return_index=True, return_inverse=True)
    return firsts, np.array([np.bincount(copy_of, row, len(firsts)) for row in matrix], dtype=float)


def pooled(samples: Sequence[Sample], rows: int) -> Array:
    """(about `rows`, W): customers of these markets, each scaled to stand for those like them."""
    heads = [sample.head(max(_FEWEST_POOLED, rows // len(samples))) for sample in samples]
    return np.concatenate([head.matrix * head.weights for head in heads], axis=1).T
