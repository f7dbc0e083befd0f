"""What kind of outcome a column holds, and the factors whose product models its mean."""

from dataclasses import dataclass

import numpy as np

from coarse_spark.core import Array

_MANY_ZEROS = 0.05  # of the rows; with as many, whether a customer bought is worth a model of its own
_FEW_REFUNDS = 0.05  # of the other rows; with more, a mean may well be negative, which a log link rules out
_SKEWED = 1.0  # a positive outcome less skewed than this is as well served by the plain model
_FEWEST_EVENTS = 30  # to model a basket from
_LARGEST_LOG = 30.0  # bounds a linear predictor, so that nothing overflows

# Each family's factors, by the distribution whose mean and variance they assume.
FACTORS = {
    "binary": ("bernoulli",),
    "count": ("poisson",),
    "spend": ("bernoulli", "gamma"),
    "positive": ("gamma",),
    "continuous": ("normal",),
}


@dataclass(frozen=True)
class Family:
    """The outcome is `origin + unit * y`, where the mean of y is the product of the factors' means."""

    name: str
    origin: float = 0.0
    unit: float = 1.0

    @classmethod
    def of(cls, outcome: Array) -> "Family":
        size = np.abs(outcome).mean()
        outcome = np.where(np.abs(outcome) > 1e-6 * size, outcome, 0)  # a cost that was added back leaves a trace
        values, counts = np.unique(outcome.astype(np.float32), return_counts=True)
        if len(values) == 2:
            origin, other = values[np.argsort(np.abs(values))].tolist()
            return cls("binary", origin, other - origin)
        sign, events = np.sign(outcome.sum()), outcome[outcome != 0]
        if len(values) > 2 and sign and np.mean(sign * events < 0) <= _FEW_REFUNDS:
            commonest = float(values[np.where(values == 0, 0, counts).argmax()])
            multiples = values / commonest
            if multiples.min() == 0 and np.allclose(multiples, multiples.round(), 0, 1e-3):
                return cls("count", 0.0, commonest)
            if len(events) >= _FEWEST_EVENTS and len(events) <= (1 - _MANY_ZEROS) * len(outcome):
                return cls("spend", 0.0, float(events.mean()))
            if sign * np.mean((outcome - outcome.mean()) ** 3) > _SKEWED * outcome.std() ** 3:
                return cls("positive", 0.0, float(outcome.mean()))
        return cls.continuous(outcome)

    @classmethod
    def continuous(cls, outcome: Array) -> "Family":
        return cls("continuous", float(outcome.mean()), float(outcome.std()) or 1.0)

    def targets(self, outcome: Array) -> list[tuple[Array, Array]]:
        """For each factor, its (N,) target and which rows have one."""
        y, everyone = (outcome - self.origin) / self.unit, np.ones(len(outcome), dtype=bool)
        if self.name == "spend":
            bought = np.abs(y) > 1e-6
            return [(1.0 * bought, everyone), (y, bought)]
        return [(1.0 * (y > 0.5) if self.name == "binary" else y, everyone)]


def mean_of(distribution: str, linear: Array) -> Array:
    if distribution == "normal":
        return linear
    odds = np.exp(np.clip(linear, -_LARGEST_LOG, _LARGEST_LOG))
    return odds / (1 + odds) if distribution == "bernoulli" else odds


def link_of(distribution: str, mean: Array) -> Array:
    if distribution == "normal":
        return mean
    mean = np.maximum(mean, 1e-9)
    return np.log(mean / np.maximum(1 - mean, 1e-9)) if distribution == "bernoulli" else np.log(mean)


def score_and_information(distribution: str, target: Array, linear: Array) -> tuple[Array, Array]:
    """Each row's slope of the quasi-likelihood in its linear predictor, and its expected curvature."""
    mean = mean_of(distribution, linear)
    if distribution in ("normal", "gamma"):
        return target - mean if distribution == "normal" else target / mean - 1, np.ones(len(mean))
    return target - mean, mean * (1 - mean) if distribution == "bernoulli" else mean
