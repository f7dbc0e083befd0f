"""Learning from one bounded shard of an experiment, on an executor.

Shapes use N for rows and A for arms. `d` is an offer type's index.
"""

import pickle
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from coarse_spark.estimate.candidates.additive import AdditiveEstimator, AdditiveModel, AverageEstimator
from coarse_spark.estimate.candidates.effects import average_effect
from coarse_spark.estimate.candidates.families import Family
from coarse_spark.estimate.candidates.glm_estimator import GlmEstimator, GlmRefit, free_shapes
from coarse_spark.estimate.candidates.glm_fitting import fit_glm
from coarse_spark.estimate.candidates.interface import Candidate, CurveEstimator, Shard
from coarse_spark.estimate.candidates.stacking import stack
from coarse_spark.estimate.comparisons import comparisons_of
from coarse_spark.estimate.model import Fold, Member
from coarse_spark.estimate.outcome import fit_outcome
from coarse_spark.estimate.propensity import PropensityModel, kinds_of
from coarse_spark.estimate.rows import Rows, Setup, balancing_weights, effect_weights
from coarse_spark.estimate.shard_model import ShardModel
from coarse_spark.evaluate.outliers import training_range


def train_shard(setup: Setup, frame: pd.DataFrame) -> pd.DataFrame:
    """Fit one shard's frame for Spark, and return one row: the `model`'s number and its `pickled` `ShardModel`."""
    order = np.argsort(frame["key"].to_numpy())  # random, and the same however Spark delivered the rows
    model = fit_shard(setup, Rows.of(frame, setup).at(order))
    return pd.DataFrame({"model": [frame["model"].iloc[0]], "pickled": [pickle.dumps(model)]})


def fit_shard(setup: Setup, rows: Rows) -> ShardModel:
    """Fit the propensities, the outcome, the candidates and what costs are paid on.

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
    on_covariates = learner
    if setup.context.names:
        on_covariates = replace(learner, features=rows.covariates, categorical=setup.covariates.categorical)

    # Weight the rows by inverse propensity.
    propensity, chances = PropensityModel.fitted(setup, rows, on_covariates)
    weights = balancing_weights(setup, rows, chances)
    _, kind = kinds_of(design.untested(rows.features))  # (N,); rows of one kind could have got the same arms

    # Take off what the features predict of the outcome, and set each type beside the control group.
    may_stack = setup.has_candidates and len(arm) >= FEWEST_ROWS and bool(learner.terms)
    family = Family.of(rows.outcome) if may_stack else Family.continuous(rows.outcome)
    outcome = fit_outcome(setup, rows, learner, on_covariates, family, outcome_range, weights, kind)
    comparisons = comparisons_of(setup, rows, outcome.residual, weights, kind, clusters)
    shard = Shard(design, rows, learner, effect_weights(design, rows, weights), outcome, comparisons)

    # Fit the candidates and weight them. Only the additive learner allows for a confounder's many categories.
    if may_stack and all(comparison.has_both_groups for comparison in comparisons) and not outcome.has_confounder:
        candidates = {estimator.name: estimator.fit(shard) for estimator in setup.estimators}
        candidate_weights = _stacking_weights(shard, setup.estimators, candidates)
    else:
        estimator = setup.chosen or AdditiveEstimator()
        candidates = {estimator.name: estimator.fit(shard)}
        candidate_weights = {estimator.name: 1.0}

    average = AdditiveModel([average_effect(comparison) for comparison in comparisons])
    additive, members = _combined(candidates, candidate_weights, average)
    paid_refits = _fit_paid(shard)
    return ShardModel(
        fold=Fold(additive, members, [refit.fit.glm for refit in paid_refits]),
        family=family.name,
        weights=candidate_weights,
        propensity=propensity,
        outcome=outcome.model,
        average_effects=average.predict(design, rows.features[:1])[:, 0],
        refits={member.name: refit for member in members if (refit := candidates[member.name].refit)},
        paid_refits=paid_refits,
    )


def _stacking_weights(
    shard: Shard, estimators: Sequence[CurveEstimator], candidates: dict[str, Candidate]
) -> dict[str, float]:
    """Weight the estimators' candidates, by name."""
    left_out = []
    for name, candidate in candidates.items():
        if candidate.left_out is None or not all(np.isfinite(effects).all() for effects in candidate.left_out):
            raise ValueError(f"the estimator {name!r} cannot be stacked, as it gave no finite left-out effects")
        left_out.append(candidate.left_out)
    concentration = np.array([estimator.concentration for estimator in estimators])
    weights = stack(shard.comparisons, left_out, concentration, shard.outcome.precision, shard.learner.clusters)
    return dict(zip(candidates, weights.tolist(), strict=True))


def _combined(
    candidates: dict[str, Candidate], weights: dict[str, float], average: AdditiveModel
) -> tuple[AdditiveModel, list[Member]]:
    """Split the weighted candidates into a `Fold`'s additive model and its members, dropping those without weight."""
    members = [
        Member(name, weights[name], candidate.model)
        for name, candidate in candidates.items()
        if weights[name] and name not in (AdditiveEstimator.name, AverageEstimator.name)
    ]
    members.sort(key=lambda member: member.name != GlmEstimator.name)  # as they are stored, so that sums round alike
    additive = candidates[AdditiveEstimator.name].model if AdditiveEstimator.name in candidates else average
    assert isinstance(additive, AdditiveModel)
    # The additive model holds the average curve too, so that curve gets all the weight that the members do not.
    average_weight = 1 - sum(member.weight for member in members)
    return additive.weighted(average_weight, weights.get(AdditiveEstimator.name, 0.0)), members


def _fit_paid(shard: Shard) -> list[GlmRefit]:
    """Fit a GLM for each column that a cost is paid on. A user's regressor is for the outcome alone."""
    learner = shard.learner if shard.learner.regressor is None else replace(shard.learner, regressor=None)
    shapes = free_shapes(shard.comparisons, shard.design)
    refits = []
    for place, paid in enumerate(shard.rows.paid.T):
        paid_range = training_range(paid)
        paid = paid.clip(*paid_range)
        fit, _ = fit_glm(shard.design, learner, Family.of(paid), shard.rows.arm, paid, shard.weights, shapes)
        refits.append(GlmRefit(fit, paid_range, place))
    return refits
