"""Learning from one bounded shard of an experiment, on an executor.

Shapes use N for rows and A for arms. `d` is an offer type's index.
"""

import pickle
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from coarse_spark.core import CONTROL, Array, Design, FreeCurve
from coarse_spark.core.curves import fit_curves
from coarse_spark.estimate.candidates.effects import Comparison, Effect, FreeEffect, Learnt, rejects_shape
from coarse_spark.estimate.candidates.families import Family
from coarse_spark.estimate.candidates.glm_fitting import fit_glm
from coarse_spark.estimate.candidates.stacking import stack
from coarse_spark.estimate.model import Fold
from coarse_spark.estimate.propensity import PropensityModel, kinds_of
from coarse_spark.estimate.regression.groups import (
    GroupMeans,
    fit_confounders,
    fit_group_means,
    group_average,
    two_way_means,
)
from coarse_spark.estimate.regression.predictors import Predictor
from coarse_spark.estimate.rows import Rows, Setup, balancing_weights, glm_weights
from coarse_spark.estimate.shard_model import ShardModel
from coarse_spark.evaluate.outliers import training_range

if TYPE_CHECKING:
    from coarse_spark.estimate.regression.learners import Learner

_ADDITIVE_ALONE = (0.0, 1.0, 0.0)  # the weights of the GLM, the additive model and the average, without stacking
_TINY = 1e-300  # keeps a divisor above 0


def train_shard(setup: Setup, frame: pd.DataFrame) -> pd.DataFrame:
    """Fit one shard's frame for Spark, and return one row: the `model`'s number and its `pickled` `ShardModel`."""
    order = np.argsort(frame["key"].to_numpy())  # random, and the same however Spark delivered the rows
    model = fit_shard(setup, Rows.of(frame, setup).at(order))
    return pd.DataFrame({"model": [frame["model"].iloc[0]], "pickled": [pickle.dumps(model)]})


def fit_shard(setup: Setup, rows: Rows) -> ShardModel:
    """Fit the propensities, the outcome, each type's effects and what costs are paid on.

    "Estimating curves" in docs/method.md describes the steps.

    Args:
        setup: The settings of every shard.
        rows: The shard, which must be in random order.

    Returns:
        What one fold learns.
    """
    from coarse_spark.estimate.regression.learners import (  # spares the driver LightGBM and scikit-learn
        FEWEST_ROWS,
        Learner,
    )

    design = setup.design
    arm = rows.arm
    outcome_range = training_range(rows.outcome)
    rows = rows._replace(outcome=rows.outcome.clip(*outcome_range))
    clusters = np.unique(rows.unit, return_inverse=True)[1] if setup.clustered else None
    learner = Learner(rows.features, setup.features.categorical, setup.seed, setup.regressor, clusters)

    # Weight the rows by inverse propensity.
    propensity, chances = PropensityModel.fitted(design, learner, arm, rows.weight)
    weights = balancing_weights(setup, rows, propensity.shares(design, rows.features), chances)
    _, kind = kinds_of(design.untested(rows.features))
    weights_for_glm = glm_weights(design, rows, weights)

    # Predict the outcome from the features, and take the prediction off.
    has_glm = setup.has_candidates and len(arm) >= FEWEST_ROWS and bool(learner.terms)
    family = Family.of(rows.outcome) if has_glm else Family.continuous(rows.outcome)
    predictor = Predictor()
    glm_fit = None
    at_arms = None  # (A, N): the GLM's left-out outcomes
    if family.name == "continuous":
        arm_means, _ = two_way_means(rows.outcome, arm, kind, weights)
        predictor, predicted = learner.fit(np.arange(len(arm)), rows.outcome - arm_means, weights)
    else:
        shapes = _shapes(_comparisons(setup, rows, rows.outcome, weights, kind, clusters), design)
        glm_fit, at_arms = fit_glm(design, learner, family, arm, rows.outcome, weights_for_glm, shapes)
        predicted = design.shares @ at_arms
    groups, residual = _group_means(setup, rows, rows.outcome - predicted)
    control_mean = _control_mean(residual, arm, weights)
    # Kinds of customer differ in their arms, so whatever the features missed of them would pass for an effect.
    residual -= two_way_means(residual, arm, kind, weights)[1]

    # Fit each type's effects against the control group.
    comparisons = _comparisons(setup, rows, residual, weights, kind, clusters)
    learnt = [_fit_effect(setup, comparison, learner) for comparison in comparisons]
    fold = Fold([effect for effect, _ in learnt])
    mix = np.array(_ADDITIVE_ALONE)
    shapes = _shapes(comparisons, design)

    # Weight the candidates. Only the additive learner allows for a confounder's many categories.
    has_confounder = any(means.unadjusted for means in groups)
    if has_glm and all(map(_has_treated_and_control, comparisons)) and not has_confounder:
        if glm_fit is None or at_arms is None:
            baseline = (predictor, predicted)
            glm_fit, at_arms = fit_glm(design, learner, family, arm, rows.outcome, weights_for_glm, shapes, baseline)
        candidates = [
            (comparison, _left_out(design, d, comparison, learnt[d], at_arms))
            for d, comparison in enumerate(comparisons)
        ]
        mix = stack(candidates, _precision(family, design.shares @ at_arms), clusters)
        glm_weight, additive_weight, _ = mix
        # The additive model holds the average curve too, so that curve gets all the weight that the GLM does not.
        effects = [effect.weighted(1 - glm_weight, additive_weight) for effect in fold.effects]
        fold = Fold(effects, glm_fit.glm if glm_weight else None, float(glm_weight))

    # Each column that a cost is paid on gets a GLM.
    paid_fits = []
    default_learner = learner if setup.regressor is None else replace(learner, regressor=None)
    for paid in rows.paid.T:
        paid_range = training_range(paid)
        paid = paid.clip(*paid_range)
        paid_fit = fit_glm(design, default_learner, Family.of(paid), arm, paid, weights_for_glm, shapes)[0]
        paid_fits.append((paid_fit, paid_range))
    fold.paid = [paid_fit.glm for paid_fit, _ in paid_fits]

    average_effects = np.zeros(len(design.arms))
    for d, (comparison, (effect, _)) in enumerate(zip(comparisons, learnt, strict=True)):
        average_effects[design.open_arms(d)] = comparison.at_arms(np.array(effect.average)[:, None])[:, 0]
    return ShardModel(
        fold=fold,
        family=family.name,
        weights=mix,
        propensity=propensity,
        outcome=predictor.plus(Predictor(control_mean), 1),
        outcome_groups=groups,
        outcome_glm=glm_fit,
        average_effects=average_effects,
        outcome_range=outcome_range,
        paid_fits=paid_fits,
    )


def _control_mean(values: Array, arm: Array, weights: Array) -> float:
    """Find the control group's weighted mean of (N,) values, or 0 if it has no rows."""
    is_control = arm == CONTROL
    return float(weights @ (values * is_control) / (weights @ is_control or np.inf))


def _group_means(setup: Setup, rows: Rows, residual: Array) -> tuple[list[GroupMeans], Array]:
    """What features with many values add to the outcome's model, and the residual after that."""
    groups: list[GroupMeans] = []
    if setup.clustered:  # the rows of a new cluster would gain nothing
        return groups, residual
    if setup.estimate_propensity:
        groups, fixed = fit_confounders(rows.features, residual, rows.arm, len(setup.design.arms), rows.weight)
        residual = residual - fixed
    errors = residual - group_average(residual, rows.arm, rows.weight)
    confounders = {means.feature for means in groups}
    others = [index for index in range(rows.features.shape[1]) if index not in confounders]
    shrunken, random_effects = fit_group_means(rows.features, errors[:, None], rows.weight, others)
    return groups + shrunken, residual - random_effects[:, 0]


def _comparisons(
    setup: Setup, rows: Rows, outcome: Array, weights: Array, kind: Array, clusters: Array | None
) -> list[Comparison]:
    """Select each type's rows and the control group's, with the curve that its arms allow. The arrays are (N,)."""
    design = setup.design
    arm = rows.arm
    comparisons = []
    available = design.available(design.untested(rows.features))
    for d, curve in enumerate(design.curves):
        arms = design.open_arms(d)
        is_compared = np.isin(arm, [CONTROL, *arms]) & available[np.arange(len(arm)), arm]
        chosen = np.flatnonzero(is_compared & available[:, arms].any(axis=1))
        comparison = Comparison(
            curve=curve,
            places=chosen,
            outcome=outcome[chosen],
            weights=weights[chosen],
            arm=np.searchsorted([CONTROL, *arms], arm[chosen]),
            response=curve.response(rows.level[chosen]),
            kind=kind[chosen],
            arm_responses=design.responses[arms],
            share_of_all=design.shares[arms].sum(),
        )
        may_be_freed = d in setup.auto and not isinstance(curve, FreeCurve)
        if may_be_freed and _has_treated_and_control(comparison) and rejects_shape(comparison, clusters):
            comparison = replace(comparison, curve=design.freed([d]).curves[d])
        comparisons.append(comparison)
    return comparisons


def _has_treated_and_control(rows: Comparison) -> bool:
    return bool(0 < rows.treated.sum() < len(rows.arm))


def _fit_effect(setup: Setup, rows: Comparison, learner: "Learner") -> Learnt:
    """Fit one type's effect. It is zero if the shard has nothing to compare."""
    if _has_treated_and_control(rows):
        return setup.fit_effect(rows, learner)
    if isinstance(rows.curve, FreeCurve):
        return FreeEffect([0.0] * len(rows.arm_responses)), None
    return Effect(alpha=0.0, beta=0.0, centre=1.0), None


def _shapes(comparisons: list[Comparison], design: Design) -> dict[int, Array]:
    """Find the (A,) average effects of each type with a free curve and over two arms. Other types' arms get 0."""
    shapes = {}
    for d, rows in enumerate(comparisons):
        if isinstance(rows.curve, FreeCurve) and _has_treated_and_control(rows) and len(rows.arm_responses) > 2:
            shapes[d] = np.zeros(len(design.arms))
            shapes[d][design.open_arms(d)] = np.nan_to_num(rows.arm_effects())
    return shapes


def _left_out(design: Design, d: int, rows: Comparison, learnt: Learnt, at_arms: Array) -> Array:
    """Find each candidate's left-out effects, (candidates, arms of the type, rows), as `stack` takes them."""
    effect, additive = learnt
    assert additive is not None
    arms = design.open_arms(d)
    glm_effects = at_arms[arms][:, rows.places] - at_arms[CONTROL, rows.places]
    by_glm = fit_curves(rows.curve, glm_effects, rows.arm_responses, design.shares[arms])
    by_additive = rows.curve.restricted(additive, design.centre(d))
    by_average = np.broadcast_to(np.array(effect.average)[:, None], additive.shape)
    return np.array([rows.at_arms(coefficients) for coefficients in (by_glm, by_additive, by_average)])


def _precision(family: Family, mean: Array) -> Array:
    """Roughly one over each outcome's variance, tempered so that the customers who spend most still count."""
    if family.name == "continuous":
        return np.ones(len(mean))
    size = np.abs(mean - family.origin)
    return 1 / (size + size.mean() + _TINY)
