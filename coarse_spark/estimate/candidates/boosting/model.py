"""The expected outcome in every arm, from boosted trees for the baseline and for each pattern over the arms.

Shapes use N for rows and A for arms.
"""

from dataclasses import dataclass

import numpy as np

from coarse_spark.core import Array, Design, reading
from coarse_spark.core.reading import Json
from coarse_spark.estimate.candidates.families import FACTORS, Family, mean_of, mean_slope
from coarse_spark.estimate.candidates.interface import CurveModel
from coarse_spark.estimate.regression.predictors import PICKLE_LIBRARIES, Predictor


@dataclass(frozen=True)
class Response:
    """Adds a `pattern` of A numbers, times a `coefficient` that is predicted from what `with_baseline` gives."""

    pattern: list[float]
    coefficient: Predictor

    def to_json(self) -> Json:
        """Return the stored form."""
        return {"pattern": self.pattern, "coefficient": self.coefficient.to_json()}

    @classmethod
    def from_json(cls, stored: Json) -> "Response":
        """Read what `to_json` gave."""
        return cls(reading.numbers(stored["pattern"]), Predictor.from_json(stored["coefficient"]))


@dataclass(frozen=True)
class BoostedFactor:
    """One factor of the outcome's mean: `mean + scale * (constants + responses)`.

    Attributes:
        baseline: Gives the mean over all arms, on the link's scale.
        power: The scale is the slope of that mean in the baseline, to this power. At 0 an offer adds an amount, and at
            1 it moves the odds or multiplies.
        constants: One for each arm.
        responses: How customers depart from those.
    """

    baseline: Predictor
    power: float
    constants: list[float]
    responses: list[Response]

    def means(self, distribution: str, features: Array) -> Array:
        """Predict the factor in every arm: (N, features) -> (A, N)."""
        baseline = self.baseline(features)
        mean = mean_of(distribution, baseline)
        inputs = with_baseline(features, baseline)
        departures = np.tile(np.array(self.constants)[:, None], len(features))
        if self.responses:
            patterns = np.array([response.pattern for response in self.responses])
            departures += patterns.T @ np.array([response.coefficient(inputs) for response in self.responses])
        return mean + mean_slope(distribution, mean) ** self.power * departures

    def to_json(self) -> Json:
        """Return the stored form."""
        return {
            "baseline": self.baseline.to_json(),
            "power": self.power,
            "constants": self.constants,
            "responses": [response.to_json() for response in self.responses],
        }

    @classmethod
    def from_json(cls, stored: Json) -> "BoostedFactor":
        """Read what `to_json` gave."""
        return cls(
            baseline=Predictor.from_json(stored["baseline"]),
            power=reading.number(stored["power"]),
            constants=reading.numbers(stored["constants"]),
            responses=reading.each(Response.from_json, stored["responses"]),
        )


@dataclass(frozen=True)
class BoostedModel(CurveModel):
    """The expected outcome in each arm, averaged over one or more `fits`. Each has the family's factors."""

    family: Family
    fits: list[list[BoostedFactor]]

    def predict(self, design: Design, features: Array) -> Array:
        """Predict the outcome in every arm: (N, features) -> (A, N)."""
        total = np.zeros((len(design.arms), len(features)))
        for factors in self.fits:
            pairs = zip(factors, FACTORS[self.family.name], strict=True)
            total += np.prod([factor.means(distribution, features) for factor, distribution in pairs], axis=0)
        return self.family.origin + self.family.unit * total / len(self.fits)

    @property
    def libraries(self) -> list[str]:
        """None as it is fitted, but a file could hold a pickle in any of its predictors."""
        factors = [factor for factors in self.fits for factor in factors]
        predictors = [factor.baseline for factor in factors]
        predictors += [response.coefficient for factor in factors for response in factor.responses]
        return PICKLE_LIBRARIES if any(predictor.holds_pickle for predictor in predictors) else []

    def to_json(self) -> Json:
        """Return the stored form."""
        return {"family": self.family.to_json(), "fits": [[factor.to_json() for factor in fit] for fit in self.fits]}

    @classmethod
    def from_json(cls, stored: Json) -> "BoostedModel":
        """Read what `to_json` gave."""
        fits = [reading.each(BoostedFactor.from_json, fit) for fit in stored["fits"]]
        return cls(Family.from_json(stored["family"]), fits)


def with_baseline(features: Array, baseline: Array) -> Array:
    """Append the (N,) baseline to (N, features), in single precision. The effect often depends on it."""
    inputs = np.empty((len(features), features.shape[1] + 1), dtype=np.float32, order="F")
    inputs[:, :-1] = features
    inputs[:, -1] = baseline
    return inputs
