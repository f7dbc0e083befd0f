"""The expected outcome in every arm, as a product of generalised linear models on a boosted baseline.

Shapes use N for rows, A for arms and T for a factor's columns. `expanded` is the (N, terms) values of the features'
terms.
"""

from dataclasses import dataclass, field

import numpy as np

from coarse_spark.core import Array, Design, reading
from coarse_spark.core.reading import Json
from coarse_spark.estimate.candidates.families import Family, mean_of, score_and_information
from coarse_spark.estimate.candidates.interface import CurveModel
from coarse_spark.estimate.regression.predictors import PICKLE_LIBRARIES, Predictor
from coarse_spark.estimate.regression.terms import Term, expand, expand_by_column

BASELINE_TERMS = 3  # before the features': a constant, the baseline and its square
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
        """Square the standardised linear term, and take off 1 to centre it: (N, T) -> (N,)."""
        return np.clip(columns @ np.array(self.index), -WIDEST, WIDEST) ** 2 - 1

    def __call__(self, features: Array, columns: Array) -> Array:
        """Return what this adds to each row's linear predictor in each arm, (A, N)."""
        return np.outer(self.pattern, self.square * self.squared(columns) + self.boosted(features))

    def to_json(self) -> Json:
        """Return the stored form."""
        return {"pattern": self.pattern, "index": self.index, "square": self.square, "boosted": self.boosted.to_json()}

    @classmethod
    def from_json(cls, stored: Json) -> "Curvature":
        """Read what `to_json` gave."""
        return cls(
            pattern=reading.numbers(stored["pattern"]),
            index=reading.numbers(stored["index"]),
            square=reading.number(stored["square"]),
            boosted=Predictor.from_json(stored["boosted"]),
        )


@dataclass
class Factor:
    """One generalised linear model, whose mean is a factor of the outcome's.

    On its link's scale it is a baseline for all arms, plus each arm's `coefficients` on the `columns`, plus any
    `curvatures`. The baseline is `slopes` on the features' terms, plus `boosted`. It has the mean `centre` and the
    spread `scale`.
    """

    distribution: str
    slopes: list[float]
    boosted: Predictor
    centre: float
    scale: float
    coefficients: list[list[float]]
    curvatures: list[Curvature] = field(default_factory=list)

    def baseline(self, features: Array, expanded: Array) -> Array:
        """Return the (N,) part of the linear predictor that all arms share."""
        return expanded @ np.array(self.slopes) + self.boosted(features)

    def columns(self, baseline: Array, expanded: Array) -> Array:
        """Build the (N, T) columns: a constant, the standardised (N,) baseline, its square, then `expanded`."""
        standard = np.clip((baseline - self.centre) / self.scale, -WIDEST, WIDEST)
        columns = np.empty_like(expanded, float, shape=(len(baseline), BASELINE_TERMS + expanded.shape[1]))
        columns[:, 0] = 1
        columns[:, 1] = standard
        columns[:, 2] = (standard**2 - 1) / 2**0.5  # has mean 0 and variance 1 if the baseline is normal
        columns[:, BASELINE_TERMS:] = expanded
        return columns

    def offsets(self, features: Array, baseline: Array, columns: Array) -> Array:
        """Return the (A, N) baseline plus curvatures: all of the linear predictor but the `coefficients`' term."""
        everyone = np.broadcast_to(baseline, (len(self.coefficients), len(baseline)))
        return sum((curvature(features, columns) for curvature in self.curvatures), everyone)

    def means(self, offsets: Array, columns: Array) -> Array:
        """Return each row's mean in each arm, (A, N), from the (A, N) offsets and (N, T) columns."""
        return mean_of(self.distribution, offsets + np.array(self.coefficients) @ columns.T)

    def sums(self, offset: Array, columns: Array, arm: Array, target: Array, weights: Array) -> Array:
        """Sum what a step of Newton's method from the `coefficients` needs of these rows.

        Args:
            offset: (N,) each row's offset in the arm that it got.
            columns: (N, T).
            arm: (N,) each row's arm.
            target: (N,) observed values.
            weights: (N,) the rows' weights.

        Returns:
            (A, T, T + 1) each arm's information matrix X'WX, with its working score X'Wz as a last column.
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

    def to_json(self) -> Json:
        """Return the stored form."""
        return {
            "distribution": self.distribution,
            "slopes": self.slopes,
            "boosted": self.boosted.to_json(),
            "centre": self.centre,
            "scale": self.scale,
            "coefficients": self.coefficients,
            "curvatures": [curvature.to_json() for curvature in self.curvatures],
        }

    @classmethod
    def from_json(cls, stored: Json) -> "Factor":
        """Read what `to_json` gave."""
        return cls(
            distribution=reading.text(stored["distribution"]),
            slopes=reading.numbers(stored["slopes"]),
            boosted=Predictor.from_json(stored["boosted"]),
            centre=reading.number(stored["centre"]),
            scale=reading.number(stored["scale"]),
            coefficients=reading.each(reading.numbers, stored["coefficients"]),
            curvatures=reading.each(Curvature.from_json, stored.get("curvatures", [])),
        )


@dataclass
class Glm(CurveModel):
    """The expected outcome: the family's origin, plus its unit times the product of the factors' means."""

    family: Family
    terms: list[Term]
    factors: list[Factor]

    def predict(self, design: Design, features: Array) -> Array:
        """Predict the outcome in every arm: (N, features) -> (A, N)."""
        expanded = expand_by_column(self.terms, features)
        product = np.array(self.family.unit)
        for factor in self.factors:
            baseline = factor.baseline(features, expanded)
            columns = factor.columns(baseline, expanded)
            product = product * factor.means(factor.offsets(features, baseline, columns), columns)
        return self.family.origin + product

    def sums(self, features: Array, arm: Array, outcome: Array, weights: Array) -> Array:
        """Find each factor's `Factor.sums` of rows that the baselines were not fitted on.

        Args:
            features: (N, features).
            arm: (N,) each row's arm.
            outcome: (N,) observed outcomes.
            weights: (N,) the rows' weights.

        Returns:
            (factors, A, T, T + 1) sums.
        """
        expanded = expand(self.terms, features, np.float64)
        sums = []
        for factor, (target, has_target) in zip(self.factors, self.family.targets(outcome), strict=True):
            baseline = factor.baseline(features[has_target], expanded[has_target])
            columns = factor.columns(baseline, expanded[has_target])
            offset = factor.offsets(features[has_target], baseline, columns)[arm[has_target], np.arange(len(baseline))]
            sums.append(factor.sums(offset, columns, arm[has_target], target[has_target], weights[has_target]))
        return np.array(sums)

    @property
    def libraries(self) -> list[str]:
        """None as it is fitted, but a file could hold a pickle in any of its predictors."""
        predictors = [factor.boosted for factor in self.factors]
        predictors += [curvature.boosted for factor in self.factors for curvature in factor.curvatures]
        return PICKLE_LIBRARIES if any(predictor.holds_pickle for predictor in predictors) else []

    def to_json(self) -> Json:
        """Return the stored form."""
        return {
            "family": self.family.to_json(),
            "terms": [term.to_json() for term in self.terms],
            "factors": [factor.to_json() for factor in self.factors],
        }

    @classmethod
    def from_json(cls, stored: Json) -> "Glm":
        """Read what `to_json` gave."""
        return cls(
            family=Family.from_json(stored["family"]),
            terms=reading.each(Term.from_json, stored["terms"]),
            factors=reading.each(Factor.from_json, stored["factors"]),
        )
