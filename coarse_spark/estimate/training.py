"""Training a model without each fold: on a shard, then on the rest of the rows, and then weighting its candidates."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from coarse_spark.estimate import all_rows, more_rows
from coarse_spark.estimate.fewer_rows import FewerRows, FitsBySize
from coarse_spark.estimate.plan import TrainingPlan
from coarse_spark.estimate.rows import Setup
from coarse_spark.estimate.shard import train_shard
from coarse_spark.estimate.shard_model import ShardModel
from coarse_spark.estimate.tasks import Frames, Runner, Task
from coarse_spark.estimate.validation import validated_weights

_WEIGHT_WORTH_A_PASS = 0.2  # a candidate's noise reaches the curves in proportion to the square of its weight


class Trained(NamedTuple):
    """The finished model of each fold, and the learning curve's smaller fits."""

    models: list[ShardModel]
    smaller: FitsBySize


class _Stages(NamedTuple):
    """One fold's model as it stood after its shard, and after all its rows."""

    on_shard: ShardModel
    on_all: ShardModel


def train(runner: Runner, setup: Setup, plan: TrainingPlan, fewer: FewerRows | None = None) -> Trained:
    """Train every fold's model. It takes one pass, or up to three where a fold's rows are shared among tasks.

    Args:
        runner: Holds the rows.
        setup: The settings of every shard.
        plan: Which rows serve for what.
        fewer: The learning curve's smaller fits, if it is wanted. They fill the cores that the folds leave idle.
    """
    folds = range(plan.folds)
    tasks = [_first_task(setup, plan, fold) for fold in folds]
    if fewer and fewer.sizes:
        tasks += [Task([partial(fewer.holds, fold)], partial(fewer.train, setup)) for fold in folds]
    results = runner.run(tasks)
    stages: list[_Stages] = results[: plan.folds]
    on_shards = [each.on_shard for each in stages]

    if not plan.validation_rows:
        finished = _with_sums(runner, setup, plan, on_shards)
    elif any(model.trainers for model in on_shards):
        if plan.tasks > 1:
            stages = _validated(runner, setup, plan, _with_all_rows(runner, setup, plan, on_shards))
        on_shards = [each.on_shard for each in stages]
        finished = [each.on_all for each in stages]
    else:  # the rows showed that only the additive learner may be used, and it should have a whole shard
        finished = train(runner, setup, TrainingPlan.of(setup, plan.folds, may_stream=False)).models
    smaller = fewer.by_size(results[plan.folds :], on_shards) if fewer else {}
    return Trained([model.for_scoring() for model in finished], smaller)


def _first_task(setup: Setup, plan: TrainingPlan, fold: int) -> Task:
    """The task that fits a fold's shard. Where one task is to stream the fold's rows, it goes on to do all the rest."""
    in_shard = partial(plan.in_shard, fold)
    if plan.tasks != 1:
        return Task([in_shard], partial(_train_on_shard, setup, plan))
    parts = [in_shard, partial(plan.in_task, fold, 0), partial(plan.in_validation, fold)]
    return Task(parts, partial(_train_on_all, setup, plan, fold))


def _train_on_shard(setup: Setup, plan: TrainingPlan, shard: Frames) -> _Stages:
    """A fold's stages so far, in which the shard is all that it has seen."""
    model = train_shard(setup, shard, is_validated=plan.validation_rows > 0)
    return _Stages(model, model)


def _train_on_all(
    setup: Setup, plan: TrainingPlan, fold: int, shard: Frames, streamed: Frames, validation: Frames
) -> _Stages:
    """Take one fold through every stage, on an executor."""
    on_shard = train_shard(setup, shard, is_validated=True)
    learnt = all_rows.learn(setup, plan, on_shard, fold, 0, streamed)
    stages = _Stages(on_shard.for_executors(), all_rows.combined(setup, on_shard, [learnt]))
    return _weighted(stages, validated_weights(setup, stages, validation))


def _with_sums(runner: Runner, setup: Setup, plan: TrainingPlan, models: list[ShardModel]) -> list[ShardModel]:
    """Let the models that can do so learn from sums of the rows that their shards had no room for."""
    refitted_weight = np.mean([model.refitted_weight for model in models])
    is_worth_a_pass = refitted_weight >= _WEIGHT_WORTH_A_PASS or any(model.paid_refits for model in models)
    if not (plan.has_more_rows and is_worth_a_pass):
        return models
    lean = [model.for_executors() for model in models]
    return more_rows.refitted(models, runner.add_up(partial(more_rows.partial_sums, setup, plan, lean)))


def _with_all_rows(runner: Runner, setup: Setup, plan: TrainingPlan, models: list[ShardModel]) -> list[_Stages]:
    """Show each fold's trainers all its rows but the validation rows, and take the sums on the way."""
    tasks = []
    for fold, model in enumerate(models):
        lean = replace(model.for_executors(), candidates={})
        for task in range(plan.tasks):
            work = partial(all_rows.learn, setup, plan, lean, fold, task)
            tasks.append(Task([partial(plan.in_task, fold, task)], work))
    results = runner.run(tasks)
    by_fold = [results[start : start + plan.tasks] for start in range(0, len(results), plan.tasks)]
    return [
        _Stages(model.for_executors(), all_rows.combined(setup, model, learnt))
        for model, learnt in zip(models, by_fold, strict=True)
    ]


def _validated(runner: Runner, setup: Setup, plan: TrainingPlan, by_fold: list[_Stages]) -> list[_Stages]:
    """Weight the candidates of each fold's stages on its validation rows, which none of them has seen."""
    tasks = [
        Task([partial(plan.in_validation, fold)], partial(validated_weights, setup, stages))
        for fold, stages in enumerate(by_fold)
    ]
    return [_weighted(stages, weights) for stages, weights in zip(by_fold, runner.run(tasks), strict=True)]


def _weighted(stages: _Stages, weights: list[dict[str, float]] | None) -> _Stages:
    """The stages with what `validated_weights` gave. Without that, they keep the shard's weights."""
    if weights is None:
        return stages
    on_shard, on_all = weights
    return _Stages(replace(stages.on_shard, weights=on_shard), replace(stages.on_all, weights=on_all))
