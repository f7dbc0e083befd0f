"""Learning from one bounded shard of an experiment, on an executor."""

import pickle
from dataclasses import replace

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


def train_shard(setup: Setup, frame: pd.DataFrame) -> pd.DataFrame:
    order = np.argsort(frame["key"].to_numpy())  # random, and the same however Spark delivered the rows
    model = fit_shard(setup, Rows.of(frame, setup).at(order))
    return pd.DataFrame({"model": [frame["model"].iloc[0]], "pickled": [pickle.dumps(model)]})


def fit_shard(setup: Setup, rows: Rows) -> ShardModel:
    """The rows must be in random order."""
    from coarse_spark.estimate.regression.learners import (  # spares the driver LightGBM and scikit-learn
        FEWEST_ROWS,
        Learner,
    )

    design, arm, outcome_range = setup.design, rows.arm, training_range(rows.outcome)
    rows = rows._replace(outcome=rows.outcome.clip(*outcome_range))
    clusters = np.unique(rows.unit, return_inverse=True)[1] if setup.clustered else None
    learner = Learner(rows.features, setup.features.categorical, setup.seed, setup.regressor, clusters)
    propensity, chances = PropensityModel.fitted(design, learner, arm, rows.weight)
    weights = balancing_weights(setup, rows, propensity.shares(design, rows.features), chances)
    kind, used = kinds_of(design.untested(rows.features))[1], glm_weights(design, rows, weights)

    has_glm = setup.has_candidates and len(arm) >= FEWEST_ROWS and bool(learner.terms)
    family = Family.of(rows.outcome) if has_glm else Family.continuous(rows.outcome)
    predictor, fit, at_arms = Predictor(), None, None
    if family.name == "continuous":
        arm_means, _ = two_way_means(rows.outcome, arm, kind, weights)
        predictor, predicted = learner.fit(np.arange(len(arm)), rows.outcome - arm_means, weights)
    else:
        shapes = _shapes(_comparisons(setup, rows, rows.outcome, weights, kind, clusters), design)
        fit, at_arms = fit_glm(design, learner, family, arm, rows.outcome, used, shapes)
        predicted = design.shares @ at_arms
    groups, residual = _group_means(setup, rows, rows.outcome - predicted)
    constant = float(weights @ (residual * (arm == CONTROL)) / (weights @ (arm == CONTROL) or np.inf))
    # Kinds of customer differ in their arms, so whatever the features missed of them would pass for an effect.
    residual -= two_way_means(residual, arm, kind, weights)[1]

    comparisons = _comparisons(setup, rows, residual, weights, kind, clusters)
    learnt = [setup.fit_effect(c, learner) if _has_both(c) else (_no_effect(c), None) for c in comparisons]
    fold, mix, shapes = Fold([effect for effect, _ in learnt]), np.array([0.0, 1, 0]), _shapes(comparisons, design)
    # Only the additive learner allows for a confounder's many categories.
    if has_glm and all(map(_has_both, comparisons)) and not any(means.unadjusted for means in groups):
        if fit is None or at_arms is None:
            fit, at_arms = fit_glm(design, learner, family, arm, rows.outcome, used, shapes, (predictor, predicted))
        left_out = [_left_out(design, d, c, learnt[d], at_arms) for d, c in enumerate(comparisons)]
        mix = stack(
            list(zip(comparisons, left_out, strict=True)), _precision(family, design.shares @ at_arms), clusters
        )
        effects = [effect.weighted(1 - mix[0], mix[1]) for effect in fold.effects]
        fold = Fold(effects, fit.glm if mix[0] else None, float(mix[0]))

    paid_fits, default_learner = [], learner if setup.regressor is None else replace(learner, regressor=None)
    for paid in rows.paid.T:
        ends = training_range(paid)
        paid_family = Family.of(paid := paid.clip(*ends))
        paid_fits.append((fit_glm(design, default_learner, paid_family, arm, paid, used, shapes)[0], ends))
    fold.paid = [paid_fit.glm for paid_fit, _ in paid_fits]
    averages = np.zeros(len(design.arms))
    for d, (comparison, (effect, _)) in enumerate(zip(comparisons, learnt, strict=True)):
        averages[design.open_arms(d)] = comparison.at_arms(np.array(effect.average)[:, None])[:, 0]
    outcome = predictor.plus(Predictor(constant), 1)
    return ShardModel(fold, family.name, mix, propensity, outcome, groups, fit, averages, outcome_range, paid_fits)


def _group_means(setup: Setup, rows: Rows, residual: Array) -> tuple[list[GroupMeans], Array]:
    """What features with many values add to the outcome's model, and the residual after that."""
    groups: list[GroupMeans] = []
    if setup.clustered:  # the rows of a new cluster would gain nothing
        return groups, residual
    if setup.estimate_propensity:
        groups, fixed = fit_confounders(rows.features, residual, rows.arm, len(setup.design.arms), rows.weight)
        residual = residual - fixed
    errors = residual - group_average(residual, rows.arm, rows.weight)
    others = [index for index in range(rows.features.shape[1]) if all(index != g.feature for g in groups)]
    shrunken, random = fit_group_means(rows.features, errors[:, None], rows.weight, others)
    return groups + shrunken, residual - random[:, 0]


def _comparisons(
    setup: Setup, rows: Rows, outcome: Array, weights: Array, kind: Array, clusters: Array | None
) -> list[Comparison]:
    """For each type, with the curve that its arms allow."""
    design, arm, comparisons = setup.design, rows.arm, []
    available = design.available(design.untested(rows.features))
    for d, curve in enumerate(design.curves):
        arms = design.open_arms(d)
        is_compared = np.isin(arm, [CONTROL, *arms]) & available[np.arange(len(arm)), arm]
        chosen = np.flatnonzero(is_compared & available[:, arms].any(axis=1))
        within_type, response = np.searchsorted([CONTROL, *arms], arm[chosen]), curve.response(rows.level[chosen])
        columns = outcome[chosen], weights[chosen], within_type, response, kind[chosen]
        comparison = Comparison(curve, chosen, *columns, design.responses[arms], design.shares[arms].sum())
        if (
            d in setup.auto
            and not isinstance(curve, FreeCurve)
            and _has_both(comparison)
            and rejects_shape(comparison, clusters)
        ):
            comparison = replace(comparison, curve=design.freed([d]).curves[d])
        comparisons.append(comparison)
    return comparisons


def _has_both(rows: Comparison) -> bool:
    return bool(0 < rows.treated.sum() < len(rows.arm))


def _no_effect(rows: Comparison) -> Effect | FreeEffect:
    return FreeEffect([0.0] * len(rows.arm_responses)) if isinstance(rows.curve, FreeCurve) else Effect(0.0, 0.0, 1.0)


def _shapes(comparisons: list[Comparison], design: Design) -> dict[int, Array]:
    shapes = {}
    for d, rows in enumerate(comparisons):
        if isinstance(rows.curve, FreeCurve) and _has_both(rows) and len(rows.arm_responses) > 2:
            shapes[d] = np.zeros(len(design.arms))
            shapes[d][design.open_arms(d)] = np.nan_to_num(rows.arm_effects())
    return shapes


def _left_out(design: Design, d: int, rows: Comparison, learnt: Learnt, at_arms: Array) -> Array:
    """Each candidate's effects, as `stack` takes them."""
    (effect, additive), arms = learnt, design.open_arms(d)
    assert additive is not None
    effects = at_arms[arms][:, rows.places] - at_arms[CONTROL, rows.places]
    by_glm = fit_curves(rows.curve, effects, rows.arm_responses, design.shares[arms])
    average = np.broadcast_to(np.array(effect.average)[:, None], additive.shape)
    return np.array(
        [rows.at_arms(part) for part in (by_glm, rows.curve.restricted(additive, design.centre(d)), average)]
    )


def _precision(family: Family, mean: Array) -> Array:
    """Roughly one over each outcome's variance, tempered so that the customers who spend most still count."""
    if family.name == "continuous":
        return np.ones(len(mean))
    size = np.abs(mean - family.origin)
    return 1 / (size + size.mean() + 1e-300)
