"""Means for each value of a feature that has too many for trees or terms, such as a postcode."""

from collections.abc import Container, Iterator
from dataclasses import dataclass

import numpy as np

from coarse_spark.core import Array

_FEWEST_VALUES = 30  # up to this many, each value gets a term
_EVIDENCE = 4.0  # the z-score at which values are taken to differ
_CONFOUNDING_EVIDENCE = 3.0  # lower, as needless fixed effects only cost some precision
_BACKFITS = 30  # rounds of fitting arms' and groups' means in turn; they settle in a few


@dataclass(frozen=True)
class Unadjusted:
    """What a confounder's fixed effects cannot reach."""

    share: float  # of the rows, which have no others of their value
    bias: tuple[float, ...]  # (A,): what the confounder adds to each arm's mean outcome


@dataclass
class GroupMeans:
    feature: int
    values: Array  # ascending
    means: Array  # (values, K)
    unadjusted: Unadjusted | None = None

    def __call__(self, features: Array) -> Array:
        """(N, K); 0 for a value that was not seen."""
        found = np.minimum(np.searchsorted(self.values, features[:, self.feature]), len(self.values) - 1)
        return self.means[found] * (self.values[found] == features[:, self.feature])[:, None]


def group_average(values: Array, group: Array, weights: Array) -> Array:
    """For each row, the weighted mean of its group."""
    return (np.bincount(group, weights * values) / np.maximum(np.bincount(group, weights), 1e-300))[group]


def two_way_means(outcome: Array, arm: Array, group: Array, weights: Array) -> tuple[Array, Array]:
    """For each row, its arm's mean within groups, and what its group adds to that."""
    by_arm, by_group = group_average(outcome, arm, weights), np.zeros(len(arm))
    for _ in range(_BACKFITS if group.any() else 0):
        by_group = group_average(outcome - by_arm, group, weights)
        by_arm = group_average(outcome - by_group, arm, weights)
    return by_arm, by_group


def _groupings(features: Array) -> Iterator[tuple[int, Array, Array, Array]]:
    """Each feature with many repeated values: its index, the rows that have it, its values and each such row's
    place."""
    for feature, column in enumerate(features.T):
        if (np.nan_to_num(column[:100]) % 1).any():  # codes and ids are whole numbers
            continue
        rows = np.flatnonzero(~np.isnan(column))
        if (column[rows] == np.rint(column[rows])).all():
            values, group = np.unique(column[rows], return_inverse=True)
            if _FEWEST_VALUES < len(values) < len(rows):
                yield feature, rows, values, group


def _sums(group: Array, values: Array) -> Array:
    return np.column_stack([np.bincount(group, part) for part in values.T])


def fit_group_means(
    features: Array, errors: Array, weights: Array, tried: Container[int] | None = None
) -> tuple[list[GroupMeans], Array]:
    """Random effects in (N, K) errors, a feature at a time; and their (N, K) sum with each row left out of its own."""
    found, left_out, weights = [], np.zeros_like(errors), weights / weights.mean()
    for feature, rows, values, group in _groupings(features):
        if tried is not None and feature not in tried:
            continue
        residual = (errors - left_out)[rows]
        weighted = weights[rows, None] * (residual - np.average(residual, axis=0, weights=weights[rows]))
        sums, sizes = _sums(group, weighted), np.bincount(group, weights[rows])
        squares, weight_squares = np.bincount(group, (weighted**2).sum(axis=1)), np.bincount(group, weights[rows] ** 2)
        # The products of different rows of a group estimate the variance among groups. Large groups must not swamp it.
        pairs, damping = sizes**2 - weight_squares, 1 / sizes
        between = damping @ ((sums**2).sum(axis=1) - squares) / (damping @ pairs)
        total = squares.sum() / weight_squares.sum()
        noise = total * np.sqrt(2 * (damping**2 @ pairs) / max(errors.shape[1] - 1, 1)) / (damping @ pairs)
        if between > _EVIDENCE * noise:
            prior_rows = max(total / between - 1, 0.1) * weight_squares.sum() / sizes.sum()
            found.append(GroupMeans(feature, values, sums / (sizes + prior_rows)[:, None]))
            left_out[rows] += (sums[group] - weighted) / (sizes[group] - weights[rows] + prior_rows)[:, None]
    return found, left_out


def fit_confounders(
    features: Array, outcome: Array, arm: Array, arms: int, weights: Array
) -> tuple[list[GroupMeans], Array]:
    """Fixed effects for the features whose groups differ in both arm and outcome; and their (N,) left-out sum.

    Shrunken means would leave part of that confounding in, and with few rows to a group so would the propensities.
    """
    found, left_out = [], np.zeros(len(arm))
    for feature, rows, values, group in _groupings(features):
        residual, got, weight = (outcome - left_out)[rows], arm[rows], weights[rows]
        across = group_average(residual, got, weight)
        errors, received = weight * (residual - across), np.eye(arms)[got]
        departures = weight[:, None] * (received - np.average(received, axis=0, weights=weight))
        sizes = np.bincount(group, weight)
        pairs = _sums(group, departures) * np.bincount(group, errors)[:, None]
        products = (pairs - _sums(group, departures * errors[:, None])) / sizes[:, None]
        if not (np.abs(products.sum(axis=0)) > _CONFOUNDING_EVIDENCE * np.linalg.norm(products, axis=0)).any():
            continue
        within, _ = two_way_means(residual, got, group, weight)
        within += np.average(residual - within, weights=weight)
        weighted = weight * (residual - within)
        sums, is_alone = np.bincount(group, weighted), np.bincount(group)[group] == 1
        left_out[rows] += np.where(is_alone, 0, sums[group] - weighted) / np.where(is_alone, 1, sizes[group] - weight)
        # A new row's group is unseen about as often as a row here is alone in its own.
        unseen = 1 - np.count_nonzero(~is_alone) / len(arm)
        bias = np.bincount(got, weight * (across - within), arms) / np.maximum(np.bincount(got, weight, arms), 1e-300)
        found.append(GroupMeans(feature, values, (sums / sizes)[:, None], Unadjusted(unseen, tuple(bias.tolist()))))
    return found, left_out
