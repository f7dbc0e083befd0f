"""The expected outcome in every arm, as a product of generalised linear models on a boosted baseline."""

from dataclasses import dataclass, field

import numpy as np

from coarse_spark.core import Array
from coarse_spark.estimate.candidates.families import Family, mean_of, score_and_information
from coarse_spark.estimate.regression.predictors import Predictor
from coarse_spark.estimate.regression.terms import Term, expand, expand_by_column

OWN_TERMS = 3  # before the features': a constant, the baseline and its square
WIDEST = 4.0  # standard deviations of the baseline, beyond which its terms stop growing


@dataclass
class Curvature:
    """How customers differ in one type's response beyond a linear term: by the square of that term, and by trees.

    `index` gives the term from a factor's columns, standardised. Each arm gets the sum times its number in `pattern`.
    """

    pattern: list[float]
    index: list[float]
    square: float
    boosted: Predictor

    def squared(self, columns: Array) -> Array:
        return np.clip(columns @ np.array(self.index), -WIDEST, WIDEST) ** 2 - 1

    def __call__(self, features: Array, columns: Array) -> Array:
        """(A, N)."""
        return np.outer(self.pattern, self.square * self.squared(columns) + self.boosted(features))


@dataclass
class Factor:
    """On its link's scale: a baseline for all arms, plus each arm's `coefficients` on the `columns`, plus any
    `curvatures`.

    The baseline is `slopes` on the features' terms, plus `boosted`. It has the mean `centre` and the spread `scale`.
    """

    distribution: str
    slopes: list[float]
    boosted: Predictor
    centre: float
    scale: float
    coefficients: list[list[float]]
    curvatures: list[Curvature] = field(default_factory=list)

    def baseline(self, features: Array, expanded: Array) -> Array:
        return expanded @ np.array(self.slopes) + self.boosted(features)

    def columns(self, baseline: Array, expanded: Array) -> Array:
        """(N, T)."""
        standard = np.clip((baseline - self.centre) / self.scale, -WIDEST, WIDEST)
        columns = np.empty_like(expanded, float, shape=(len(baseline), OWN_TERMS + expanded.shape[1]))
        columns[:, 0], columns[:, 1], columns[:, 2] = 1, standard, (standard**2 - 1) / 2**0.5
        columns[:, OWN_TERMS:] = expanded
        return columns

    def offsets(self, features: Array, baseline: Array, columns: Array) -> Array:
        """(A, N): all but the linear term."""
        everyone = np.broadcast_to(baseline, (len(self.coefficients), len(baseline)))
        return sum((curvature(features, columns) for curvature in self.curvatures), everyone)

    def means(self, offsets: Array, columns: Array) -> Array:
        """(A, N)."""
        return mean_of(self.distribution, offsets + np.array(self.coefficients) @ columns.T)

    def sums(self, offset: Array, columns: Array, arm: Array, target: Array, weights: Array) -> Array:
        """(A, T, T + 1): by arm, what a step of Newton's method from the `coefficients` needs of these rows.

        `offset` is (N,), each row's in its own arm.
        """
        sums = np.zeros((len(self.coefficients), columns.shape[1], columns.shape[1] + 1))
        for place in np.unique(arm):
            rows = np.flatnonzero(arm == place)
            block = columns[rows]
            linear = block @ self.coefficients[place]
            score, information = score_and_information(self.distribution, target[rows], offset[rows] + linear)
            sums[place, :, -1] = (weights[rows] * (score + information * linear)) @ block
            block *= np.sqrt(weights[rows] * information)[:, None]
            sums[place, :, :-1] = block.T @ block
        return sums


@dataclass
class Glm:
    family: Family
    terms: list[Term]
    factors: list[Factor]

    def __call__(self, features: Array) -> Array:
        """(N, features) -> (A, N)."""
        expanded, product = expand_by_column(self.terms, features), np.array(self.family.unit)
        for factor in self.factors:
            baseline = factor.baseline(features, expanded)
            columns = factor.columns(baseline, expanded)
            product = product * factor.means(factor.offsets(features, baseline, columns), columns)
        return self.family.origin + product

    def sums(self, features: Array, arm: Array, outcome: Array, weights: Array) -> Array:
        """(factors, A, T, T + 1): `Factor.sums` of rows that the baselines were not fitted on."""
        expanded, sums = expand(self.terms, features, np.float64), []
        for factor, (target, has_one) in zip(self.factors, self.family.targets(outcome), strict=True):
            baseline = factor.baseline(features[has_one], expanded[has_one])
            columns = factor.columns(baseline, expanded[has_one])
            offset = factor.offsets(features[has_one], baseline, columns)[arm[has_one], np.arange(len(baseline))]
            sums.append(factor.sums(offset, columns, arm[has_one], target[has_one], weights[has_one]))
        return np.array(sums)
