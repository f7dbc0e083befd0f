"""One offer type's curves as a function of the features, fitted on its arms and the control group."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from coarse_spark.core.curves import Array, Curve, FreeCurve, dot, fit_curves, r_squared
from coarse_spark.estimate.regression.groups import group_average
from coarse_spark.estimate.regression.predictors import Pickled, Predictor
from coarse_spark.estimate.regression.terms import expand

if TYPE_CHECKING:
    from coarse_spark.estimate.regression.learners import Fit, Learner

_ALPHA_EVIDENCE = 2.5  # a z-score; short of it, customers are taken to differ in beta alone, as in the paper
_SHAPE_LEVEL = 1e-3  # of the test of the log; low, as a free curve is noisier and every fold makes the test
_FEWEST_UNITS = 10  # in an arm, for its variance to be known well enough for that test


@dataclass(frozen=True)
class Comparison:
    """One type's rows and the control group's, weighted so that arms do not depend on features. Most are (N,)."""

    curve: Curve
    places: Array  # among the shard's rows
    outcome: Array  # less what the features predict of it
    weights: Array
    arm: Array  # 0 for control, else 1, 2, ... among the type's open arms
    response: Array  # the curve's response at the row's level; 0 for control
    kind: Array  # the same for customers who could have got the same arms
    arm_responses: Array  # (arms of the type,)
    share_of_all: float  # the type's, of the experiment's customers

    @property
    def treated(self) -> Array:
        return self.arm > 0

    def centred(self, values: Array) -> Array:
        return values - group_average(values, self.kind, self.weights)

    def at_arms(self, coefficients: Array) -> Array:
        """(K, N) -> (arms of the type, N)."""
        return dot(coefficients.T, self.curve.basis_at_response(self.arm_responses[:, None]))

    def arm_effects(self) -> Array:
        """Each arm's mean less the control group's; NaN for an arm with no rows."""
        totals, sizes = (
            np.bincount(self.arm, self.weights * v, len(self.arm_responses) + 1) for v in (self.outcome, 1)
        )
        means = totals / np.where(sizes > 0, sizes, np.nan)
        return means[1:] - means[0]


@dataclass
class Effect:
    """The average curve, and how customers depart from it.

    `deviation` is a customer's extra effect at the average tested response, `centre`. `alpha_share` of it lies in
    alpha and the rest in beta. `alpha_shift` moves more between the two, leaving the effect at `centre` as it is.
    A `forest` gives effects per arm instead.
    """

    alpha: float
    beta: float
    centre: float
    deviation: Predictor = field(default_factory=Predictor)
    alpha_share: float = 0.0
    alpha_shift: Predictor = field(default_factory=Predictor)
    forest: Pickled | None = None
    arm_responses: tuple[float, ...] = ()

    @property
    def average(self) -> list[float]:
        return [self.alpha, self.beta]

    @property
    def predictors(self) -> list[Predictor]:
        return [self.deviation, self.alpha_shift]

    def weighted(self, average: float, deviations: float) -> "Effect":
        deviation, shift = (Predictor().plus(predictor, deviations) for predictor in self.predictors)
        return replace(
            self, alpha=average * self.alpha, beta=average * self.beta, deviation=deviation, alpha_shift=shift
        )

    def curves(self, curve: Curve, features: Array) -> Array:
        """(K + 1, N): the coefficients, which may yet fall, then the R² of a forest's curves."""
        if self.forest:
            effects, responses = self.forest(features).T, np.array(self.arm_responses)
            return np.vstack([fit_curves(curve, effects, responses), r_squared(curve, effects, responses)])
        coefficients = self.coefficients(self.deviation(features), self.alpha_shift(features))
        return np.vstack([coefficients, np.full(len(features), np.nan)])

    def coefficients(self, deviation: Array, alpha_shift: Array) -> Array:
        in_alpha = self.alpha_share * deviation + alpha_shift
        return np.array([self.alpha + in_alpha, self.beta + (deviation - in_alpha) / self.centre])


@dataclass
class FreeEffect:
    """The average effect at each knot of a free curve, plus each of the `predictors` times its pattern over them."""

    average: list[float]
    patterns: list[list[float]] = field(default_factory=list)
    predictors: list[Predictor] = field(default_factory=list)
    forest: Pickled | None = None  # gives effects per arm instead, each with a pattern

    def weighted(self, average: float, deviations: float) -> "FreeEffect":
        predictors = [Predictor().plus(predictor, deviations) for predictor in self.predictors]
        return replace(self, average=[average * effect for effect in self.average], predictors=predictors)

    def curves(self, curve: Curve, features: Array) -> Array:
        if self.forest:
            effects = np.array(self.patterns).T @ self.forest(features).T
        else:
            effects = np.tile(np.array(self.average)[:, None], len(features))
            for pattern, predictor in zip(self.patterns, self.predictors, strict=True):
                effects += np.outer(pattern, predictor(features))
        return np.vstack([effects, np.full(len(features), np.nan)])


Learnt = tuple[Effect | FreeEffect, Array | None]  # with the rows' (K, N) coefficients as if each had been left out


def average_effect(rows: Comparison) -> Effect:
    """The same curve for everyone, by weighted least squares."""
    treated, weights = rows.treated, rows.weights
    effects = rows.outcome[treated] - np.average(rows.outcome[~treated], weights=weights[~treated])
    alpha, beta = fit_curves(rows.curve, effects, rows.response[treated], weights[treated]).tolist()
    return Effect(alpha, beta, float(np.average(rows.response[treated], weights=weights[treated])))


def learn_effect(rows: Comparison, learner: "Learner") -> Learnt:
    """An R-learner on the curve's coefficients, which pools all the type's arms and serves continuous levels."""
    if isinstance(rows.curve, FreeCurve):
        return _learn_free_effect(rows, learner)
    effect, treated, weights = average_effect(rows), rows.treated, rows.weights
    residual = rows.centred(rows.outcome - treated * (effect.alpha + effect.beta * rows.response))
    multiplier = rows.centred(rows.response / effect.centre)
    effect.deviation, deviation = _learn_multiplier(learner, rows.places, residual, multiplier, weights)
    if np.ptp(rows.response[treated]) == 0:
        effect.alpha_share = 1.0  # one level shows no slope
        return effect, effect.coefficients(deviation, np.zeros(len(deviation)))

    shift = treated * (1 - rows.response / effect.centre)  # what moving a unit from beta to alpha does to a row
    columns = np.column_stack([multiplier * deviation, shift * deviation])
    if deviation.any():
        inverse = np.linalg.pinv((columns.T * weights) @ columns)
        scale, in_alpha = inverse @ (columns.T @ (weights * residual))
        noise = np.linalg.norm((columns @ inverse[1]) * weights * (residual - columns @ [scale, in_alpha]))
        if scale > 0 and abs(in_alpha) > _ALPHA_EVIDENCE * noise:
            effect.deviation, effect.alpha_share = Predictor().plus(effect.deviation, scale), float(in_alpha / scale)
            columns, deviation = columns * [scale, in_alpha], scale * deviation
        else:
            columns = columns[:, :1]
    parts = rows.places, residual - columns.sum(axis=1), shift, weights
    shifts = np.zeros(len(treated))
    effect.alpha_shift, shifts[treated] = _learn_multiplier(learner, *(part[treated] for part in parts))
    if effect.alpha_shift.parts:
        shifts[~treated] = effect.alpha_shift(learner.features[rows.places[~treated]])
    return effect, effect.coefficients(deviation, shifts)


def _free_average(rows: Comparison) -> Array:
    measured = rows.arm_effects()
    return rows.curve.projection(rows.arm_responses[~np.isnan(measured)]) @ measured[~np.isnan(measured)]


def _learn_free_effect(rows: Comparison, learner: "Learner") -> Learnt:
    """Customers may differ in the strength of the average curve, and in a slope along the levels."""
    average = _free_average(rows)
    effect, left_out = FreeEffect(average.tolist()), np.tile(average[:, None], len(rows.arm))
    residual, sizes = rows.centred(rows.outcome - np.append(0, average)[rows.arm]), np.abs(rows.arm_responses)
    # The level's own pattern first, as it owes nothing to noise; then what the average curve has besides.
    slope = rows.arm_responses / sizes.mean()
    first, second = (rows.centred(np.append(0, pattern)[rows.arm]) for pattern in (slope, average))
    rest = average - slope * (rows.weights @ (first * second)) / (rows.weights @ first**2)
    for pattern in [slope, rest / np.abs(rest).mean()] if len(average) > 1 and rest.any() else [slope]:
        multiplier = rows.centred(np.append(0, pattern)[rows.arm])
        predictor, values = _learn_multiplier(learner, rows.places, residual, multiplier, rows.weights)
        residual, left_out = residual - multiplier * values, left_out + np.outer(pattern, values)
        effect.patterns.append(pattern.tolist())
        effect.predictors.append(predictor)
    return effect, left_out


def _learn_multiplier(learner: "Learner", rows: Array, outcome: Array, multiplier: Array, weights: Array) -> "Fit":
    """The function f that best fits `outcome = f(features) * multiplier`, and its out-of-sample values."""
    floor = 1e-3 * np.abs(multiplier).max()
    multiplier = np.where(np.abs(multiplier) < floor, floor, multiplier)
    return learner.fit(rows, outcome / multiplier, weights * multiplier**2)


def grow_forest(rows: Comparison, learner: "Learner", trees: int, min_leaf: int) -> Learnt:
    """The paper's first step: an honest causal forest gives each arm's effect, and curves are fitted to those."""
    from econml.grf import CausalForest

    effect = FreeEffect(_free_average(rows).tolist()) if isinstance(rows.curve, FreeCurve) else average_effect(rows)
    if not learner.linear_terms:
        return effect, None
    arms = np.unique(rows.arm[rows.treated])
    received = (rows.arm[:, None] == arms).astype(float)
    forest = CausalForest(trees, min_samples_leaf=min_leaf, inference=False, n_jobs=1, random_state=learner.seed)
    columns = expand(learner.linear_terms, learner.features[rows.places])
    forest.fit(columns, received, rows.outcome, sample_weight=rows.weights)
    effect.forest = Pickled.of(learner.linear_terms, forest)
    if isinstance(effect, FreeEffect):
        effect.patterns = rows.curve.projection(rows.arm_responses[arms - 1]).T.tolist()
    else:
        effect.arm_responses = tuple(float(rows.response[rows.arm == arm].mean()) for arm in arms)
    return effect, None


def rejects_shape(rows: Comparison, clusters: Array | None) -> bool:
    """Whether the arms' means depart from the rising curve that fits them best by more than chance would explain."""
    from scipy.special import chdtrc

    arms = len(rows.arm_responses) + 1
    errors = rows.weights * (rows.outcome - group_average(rows.outcome, rows.arm, rows.weights))
    units = np.arange(len(errors)) if clusters is None else clusters[rows.places]
    cells, cell = np.unique(units * arms + rows.arm, return_inverse=True)
    counts = np.bincount(cells % arms, minlength=arms)
    tested = np.flatnonzero(counts[1:] >= _FEWEST_UNITS)
    if len(tested) < 2:
        return False
    # An arm with few events understates its own variance, so none counts as less noisy than all of them together.
    squares = np.bincount(cells % arms, np.bincount(cell, errors) ** 2, arms)
    weight_squares = np.bincount(rows.arm, rows.weights**2, arms)
    squares = np.maximum(squares, squares.sum() / weight_squares.sum() * weight_squares)[1:][tested]
    precision = np.bincount(rows.arm, rows.weights, arms)[1:][tested] ** 2 / np.maximum(squares, 1e-18)
    effects, responses = rows.arm_effects()[tested], rows.arm_responses[tested]
    fitted = dot(fit_curves(rows.curve, effects, responses, precision), rows.curve.basis_at_response(responses))
    return bool(chdtrc(max(len(tested) - 2, 1), precision @ (effects - fitted) ** 2) < _SHAPE_LEVEL)
