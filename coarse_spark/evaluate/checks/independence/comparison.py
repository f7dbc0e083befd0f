"""Whether the arms depend on a column, and how far adjusting for it moves their mean outcomes.

N is the sample's rows, A the arms, and K the contrasts: the ways of comparing arms that are tested.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from coarse_spark.core import Array, Design
from coarse_spark.evaluate.checks.independence.variables import Variable

_MOST_SINGLE_ARMS = 12  # with no more, each arm is a contrast of its own
_ROWS_PER_CELL = 200  # on average, for two groupings to be crossed; smaller cells would often lack an arm
_SWEEPS = 6  # of backfitting; groupings that overlap heavily need a few
_LARGEST_WEIGHT = 20  # a row's chance of its arm counts as at least the arm's share over this
_LEAST_VARIANCE = 1e-9  # below it a contrast does not vary, whatever rounding leaves
_LEAST_GROUP_VARIANCE = 0.5  # added to a group's, so that one in which an arm is barely expected counts less
_NOISE_Z = 2  # standard errors of a correction to an effect that are put down to chance


@dataclass(frozen=True, eq=False)
class Comparison:
    """An experiment's arms, compared within groups of like rows.

    Attributes:
        design: The arms.
        arm: (N,) each row's arm.
        outcome: (N,) its outcome in money.
        weights: (N,) its weight, over its propensity if that is known. Their mean is 1.
        given: Each is (N,) group numbers. Arms are compared within the first, and the others are adjusted for.
        inflation: How much rows that are not independent multiply a variance.
    """

    design: Design
    arm: Array
    outcome: Array
    weights: Array
    given: tuple[Array, ...]
    inflation: float = 1.0

    @property
    def is_control(self) -> Array:
        """(N,): whether each row is in the arm that the others are compared with."""
        return self.arm == self.design.baseline

    def adjusted_for(self, variable: Variable) -> "Comparison":
        """The comparison among rows that are also alike in this column. Groups of one row are pooled."""
        groups = variable.groups
        groups = np.where(np.bincount(groups)[groups] > 1, groups, 0)
        cells, *others = self.given
        crossed, distinct = pd.factorize(cells * (groups.max() + 1) + groups)
        if not cells.any() or _ROWS_PER_CELL * len(distinct) <= len(groups):
            return replace(self, given=(crossed, *others))
        return replace(self, given=(*self.given, groups))

    def residuals(self, values: Array) -> Array:
        """(N, columns) values less their weighted least-squares fit on the groups that are given."""
        sweeps = _SWEEPS if len(self.given) > 1 else 1
        for groups in self.given * sweeps:
            values = values - self._group_means(groups, values)
        return values

    def _group_means(self, groups: Array, values: Array) -> Array:
        """(N, columns): for each row, its group's weighted mean of the (N, columns) values."""
        totals = group_sums(groups, self.weights[:, None] * values)
        return (totals / np.maximum(np.bincount(groups, self.weights), _LEAST_VARIANCE)[:, None])[groups]

    @cached_property
    def _contrast_residuals(self) -> Array:
        """(N, K): each row's contrasts, less what the given groups lead one to expect. The first is being treated."""
        return self.residuals(_contrasts(self.design)[self.arm])

    @cached_property
    def _residual_powers(self) -> Array:
        """(N, 3K): the weighted residuals of the contrasts, their squares and their fourth powers."""
        weighted = self.weights[:, None] * self._contrast_residuals
        return np.hstack([weighted, weighted**2, (weighted**2) ** 2])

    def strength(self, variable: Variable) -> float:
        """Test whether the arms depend on a column, by its groups and by its trend.

        Args:
            variable: The column.

        Returns:
            Minus the logarithm of the p-value, which allows for the number of tests.
        """
        from scipy.special import log_ndtr  # executors import this package, and need not wait for SciPy

        scores = [self._group_scores(variable.groups)]
        if variable.kind != "text":
            scores.append(np.abs(self.trend_scores(variable)))
        z = np.concatenate(scores)
        return float(-log_ndtr(-z.max()) - np.log(2 * len(z)))

    def trend_scores(self, variable: Variable) -> Array:
        """(K,) z-scores of each contrast's trend in a column's rank. Gaps take no part."""
        shares = np.bincount(variable.groups, self.weights) / self.weights.sum()
        ranks = (shares.cumsum() - shares / 2)[variable.groups]
        ranks = np.where(variable.is_gap, (1 + shares[0]) / 2, ranks)
        ranks = self.residuals(ranks[:, None])[:, 0]
        weighted, squares, _ = np.split(self._residual_powers, 3, axis=1)
        # The rows' own squares understate the variance where an arm is lacking, and their mean where it abounds.
        variance = np.maximum(ranks**2 @ squares, (ranks * self.weights) ** 2 @ self._variances)
        return ranks @ weighted / np.sqrt(self.inflation * variance + _LEAST_VARIANCE)

    @cached_property
    def _variances(self) -> Array:
        """(N, K): each contrast's variance in the row's group of the design."""
        return self._group_means(self.given[0], self._contrast_residuals**2)

    def _group_scores(self, groups: Array) -> Array:
        """(K,) z-scores of whether the contrasts' residuals are alike within groups.

        The statistic sums over pairs of rows, so it holds for groups of any size. It is scaled to a chi-squared one
        (Satterthwaite).
        """
        is_shared = np.bincount(groups) > 1
        total, squares, fourths = np.split(group_sums(groups, self._residual_powers)[is_shared], 3, axis=1)
        # The scale must not depend on which arms a group's rows got.
        expected = group_sums(groups, self.weights[:, None] ** 2 * self._variances)[is_shared]
        scale = 1 / (expected + _LEAST_GROUP_VARIANCE)  # (groups, K)
        pairs = np.sum(scale * (total**2 / self.inflation - squares), axis=0)
        spread = np.sqrt(np.maximum(2 * np.sum(scale**2 * (squares**2 - fourths), axis=0), 0) + _LEAST_VARIANCE)
        freedom = np.sum(scale * squares, axis=0) ** 2 / (np.sum((scale * squares) ** 2, axis=0) + _LEAST_VARIANCE)
        freedom = np.maximum(freedom, 1)
        ratio = np.maximum(1 + np.sqrt(2 / freedom) * pairs / spread, 0)  # the statistic over its mean
        # Where an arm is nearly absent from a group, its rows' residuals are small and alike, and `spread` says
        # nothing of chance. So the statistic may not exceed Pearson's.
        pearson = np.sum(scale * total**2, axis=0) / self.inflation
        ratio = np.minimum(ratio, 1 + pearson / freedom)
        return normal_score(ratio, freedom)

    @cached_property
    def _fit(self) -> tuple[Array, Array]:
        """The (A,) doubly robust effects, and the (N,) errors of the regression behind them."""
        arms = len(self.design.arms)
        indicators = np.eye(arms)[self.arm]
        residuals = self.residuals(np.column_stack([indicators, self.outcome]))
        treated = residuals[:, :arms][:, self.design.is_treated]
        weighted = self.weights[:, None] * treated
        slopes = np.linalg.solve(weighted.T @ treated + _LEAST_VARIANCE * len(self.arm) * np.eye(arms - 1), weighted.T)
        effects = np.zeros(arms)
        effects[self.design.is_treated] = slopes @ residuals[:, -1]
        errors = residuals[:, -1] - residuals[:, :arms] @ effects

        # The regression favours the groups whose arms are most even. Its errors, weighted, undo that.
        shares = self.weights @ indicators / self.weights.sum()
        chances = 1 - residuals[np.arange(len(self.arm)), self.arm]
        inverse = self.weights / np.maximum(chances, shares[self.arm] / _LARGEST_WEIGHT)
        totals = np.maximum(inverse @ indicators, _LEAST_VARIANCE)
        corrections = (inverse * errors) @ indicators / totals
        # Each arm's errors add up to 0, so only the spread of its inverse chances makes noise.
        spread = inverse - self.weights * (totals / np.maximum(self.weights @ indicators, _LEAST_VARIANCE))[self.arm]
        noise = _NOISE_Z * np.sqrt((spread * errors) ** 2 @ indicators) / totals
        effects = effects + corrections * np.maximum(1 - noise**2 / np.maximum(corrections**2, _LEAST_VARIANCE), 0)
        return self.design.effects(effects), errors

    @property
    def effects(self) -> Array:
        """(A,): each arm's mean outcome less the control group's, adjusted for the given groups."""
        return self._fit[0]

    @property
    def errors(self) -> Array:
        """(N,): what the arms and the given groups leave of each outcome."""
        return self._fit[1]

    def standard_errors(self) -> Array:
        """(A,): about those of the `effects`, were all the experiment's rows used."""
        variance = np.mean((self.weights * self.errors) ** 2)
        return np.sqrt(variance * (1 / self.design.rows + 1 / self.design.rows[self.design.baseline]))

    def by_group(self, groups: Array) -> pd.DataFrame:
        """For each group that has rows: their number as `rows` and as a `share`, and the share that are `controls`."""
        weight = np.bincount(groups, self.weights)
        present = np.flatnonzero(weight)
        controls = np.bincount(groups, self.weights * self.is_control)[present] / weight[present]
        rows = weight[present] ** 2 / np.bincount(groups, self.weights**2)[present]  # the effective number
        return pd.DataFrame({"rows": rows, "share": weight[present] / weight.sum(), "controls": controls}, present)


def normal_score(ratio: Array, freedom: Array) -> Array:
    """The z-score of a chi-squared statistic that is `ratio` times its mean; 0 below that. It errs a little high."""
    ratio = np.maximum(ratio, 1)
    return np.sqrt(freedom * (ratio - 1 - np.log(ratio)) + np.log(ratio))


def group_sums(groups: Array, values: Array) -> Array:
    """(groups, columns): the sums of (N, columns) values, by the (N,) numbers of their rows' groups."""
    from scipy.sparse import csc_matrix

    count = len(groups)
    return csc_matrix((np.ones(count), groups, np.arange(count + 1)), shape=(groups.max() + 1, count)) @ values


def _contrasts(design: Design) -> Array:
    """(A, K): being treated; with more arms, each type, the rank of its level, and, if they are few, each arm."""
    arms = len(design.arms)
    contrasts = [design.is_treated]
    for d in range(len(design.curves)):
        is_of_type = design.offer_types == d
        if len(design.curves) > 1:
            contrasts.append(is_of_type)
        if is_of_type.sum() > 1:
            contrasts.append(is_of_type * is_of_type.cumsum() / is_of_type.sum())
    if len(design.curves) + 1 < arms <= _MOST_SINGLE_ARMS:
        contrasts += list(np.eye(arms)[design.is_treated])
    return np.column_stack(contrasts).astype(float)
