"""Cross-fitting inside Spark: train on bounded shards, and score every row with models that never saw it."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from statistics import mode
from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from coarse_spark.config.experiment import ExperimentSpec
from coarse_spark.config.schema import Forest, Learner
from coarse_spark.core import Design, Parameters
from coarse_spark.core.matrix import INTERNAL
from coarse_spark.core.strata import Strata
from coarse_spark.data.features import Features
from coarse_spark.errors import InputError
from coarse_spark.estimate.candidates.additive import ForestEstimator
from coarse_spark.estimate.fewer_rows import FewerRows, FitsBySize, with_smaller_fits
from coarse_spark.estimate.model import FirstStep
from coarse_spark.estimate.more_rows import Shards, added, partial_sums, refitted
from coarse_spark.estimate.rows import ROW_COLUMNS, Setup
from coarse_spark.estimate.scoring import PREDICTIONS, score_rows
from coarse_spark.estimate.shard import train_shard
from coarse_spark.estimate.shard_model import ShardModel
from coarse_spark.evaluate.doubts import Doubt
from coarse_spark.evaluate.learning import smaller_columns
from coarse_spark.evaluate.propensities import unadjusted_rows
from coarse_spark.evaluate.rows import OUT_OF_FOLD
from coarse_spark.evaluate.scores import paid_errors
from coarse_spark.spark.frames import internal, mapped, packed, selected, to_pandas, uniform, with_computed
from coarse_spark.spark.partitions import partition_keys
from coarse_spark.spark.session import is_connect

SHARD_ROWS = 300_000  # trains in about ten seconds
SHARD_CELLS = 15_000_000  # keeps a Python worker under 800 MB
_CELLS_PER_ARM = 3  # of those, in each row
_MESSAGE_BYTES = 100 * 2**20  # of the models; a Spark Connect message holds 128 MiB
_WEIGHT_WORTH_A_PASS = 0.2  # a candidate's noise reaches the curves in proportion to the square of its weight
_FEWEST_SHARD_ROWS = 15  # expected of each type and of the control group, so that no shard lacks one


@dataclass(frozen=True)
class Curves:
    """`rows` holds the customers with the model's curves, and the out-of-fold predictions that value a policy."""

    rows: DataFrame
    model: FirstStep


def setup_of(
    experiment: ExperimentSpec,
    design: Design,
    strata: Strata | None,
    covariates: Features,
    seed: int,
    clustered: bool,
    *,
    forest: Forest | None,
    learner: Learner | None,
    effort: str,
) -> Setup:
    """Gather what a shard needs to know in order to train.

    Args:
        experiment: How the experiment was run.
        design: Its arms.
        strata: Its strata, if it has any.
        covariates: The columns of `experiment.covariates`.
        seed: For the learners.
        clustered: Whether groups of rows were randomised together.
        forest: The forest's settings, if the user chose it.
        learner: The regressor that the user chose, if any.
        effort: `experiment.effort`, which says which candidates are trained, and for how long.

    Returns:
        The settings of every shard.

    Raises:
        InputError: If the configured estimator or learner cannot be used.
    """
    auto = tuple(d for d, offer in enumerate(experiment.offers.values()) if offer.response.shape == "auto")
    feature_count = len(experiment.model_features)
    return Setup(
        design,
        Features(covariates.specs[:feature_count]),
        context=Features(covariates.specs[feature_count:]),
        strata=strata,
        customers_repeat=bool(clustered and experiment.wave and experiment.id and not experiment.cluster),
        value=experiment.outcome.value,
        estimate_propensity=experiment.propensity.is_estimated,
        seed=seed,
        chosen=ForestEstimator(forest.trees, forest.min_leaf) if forest else None,
        regressor=check_learner(learner, uses_forest=forest is not None),
        clustered=clustered,
        auto=auto,
        effort=effort,
    )


def estimate(
    df: DataFrame, setup: Setup, folds: int, parameters: Callable[[Design], Parameters], fewer: FewerRows | None = None
) -> Curves:
    """Train a model without each fold, and score every row.

    Args:
        df: The experiment's rows, with their keys and folds.
        setup: The settings of every shard.
        folds: The number of folds.
        parameters: Gives the curves' columns for a design. The model's design may have freed some curves, which
            changes their columns.
        fewer: The learning curve's smaller fits, if it is wanted.

    Returns:
        The model, and the rows with their `scored_columns` and any `smaller_columns`, which Spark has yet to compute.

    Raises:
        InputError: If the control group or an offer type is too rare for a shard, or if the models are too large for
            Spark Connect.
    """
    names = ("key", "fold", *ROW_COLUMNS, *setup.paid_columns)
    inputs = setup.covariates.columns(df) | {name: internal(name) for name in names}
    inputs["outcome"] = internal("modelled_outcome")
    shards, smaller = _train(selected(df, inputs), setup, folds, fewer)
    model = first_step(setup, shards)
    curve_columns = parameters(model.design).curve_columns
    outputs = dict.fromkeys(scored_columns(model, curve_columns), "double")
    lean = [shard.for_executors() for shard in shards]
    score = partial(score_rows, setup, model, lean)
    if smaller:
        outputs |= {INTERNAL + name: "float" for size in smaller for name in smaller_columns(size, len(curve_columns))}
        score = partial(with_smaller_fits, score, model, smaller, len(curve_columns))
    if is_connect(df.sparkSession):
        _check_message_size(len(pickle.dumps(score)))
    return Curves(with_computed(df, score, inputs, outputs), model)


def _check_message_size(size: int) -> None:
    if size > _MESSAGE_BYTES:
        raise InputError(
            f"The fitted models take {size / 2**20:,.0f} MiB, and Spark Connect can send {_MESSAGE_BYTES // 2**20}. "
            "Lower experiment.folds or experiment.forest.trees, raise experiment.forest.min_leaf, or choose a "
            "smaller learner."
        )


def first_step(setup: Setup, shards: list[ShardModel]) -> FirstStep:
    """Combine the folds' models, one in each of `shards`, into the model that a policy keeps."""
    unadjusted = {}
    freed = []
    for shard in shards:
        for means in shard.outcome.groups:
            if means.unadjusted:
                unadjusted[setup.covariates.names[means.feature]] = means.unadjusted
        for d, curve in enumerate(setup.design.curves):
            if shard.fold.additive.fitted_curve(setup.design, d) != curve:
                freed.append(d)
    shards_using_features = sum(shard.propensity.uses_features for shard in shards)
    names = [estimator.name for estimator in setup.estimators]
    names += sorted({name for shard in shards for name in shard.weights} - set(names))  # one that stood alone
    mean_weights = np.mean([[shard.weights.get(name, 0.0) for name in names] for shard in shards], axis=0).tolist()
    return FirstStep(
        setup.features,
        setup.design.freed(freed),
        [shard.fold for shard in shards],
        arms_depend_on_features=shards_using_features > len(shards) / 2,
        unadjusted=unadjusted,
        value=setup.value,
        family=mode(shard.family for shard in shards),
        weights=dict(zip(names, mean_weights, strict=True)),
    )


def model_doubts(model: FirstStep) -> list[Doubt]:
    """List the doubts about rows that the confounders' fixed effects could not adjust."""
    doubts: list[Doubt] = []
    for name, unadjusted in model.unadjusted.items():
        doubts.extend(unadjusted_rows(name, unadjusted.share, np.array(unadjusted.bias)))
    return doubts


def scored_columns(model: FirstStep, curve_columns: list[str]) -> list[str]:
    """Name the columns that `score_rows` gives, in its order, for curves with these columns."""
    predictions = [
        *(f"r2_{d}" for d in range(len(model.design.curves))),
        *paid_errors(model.design).values(),
        *PREDICTIONS,
    ]
    out_of_fold = [OUT_OF_FOLD + name for name in curve_columns]
    return [*model.output_columns(curve_columns), *out_of_fold, *(INTERNAL + name for name in predictions)]


def check_learner(learner: Learner | None, uses_forest: bool) -> Any:
    """Show that the configured learner works, here rather than on an executor.

    Args:
        learner: The regressor that the user chose, if any.
        uses_forest: Whether the user chose the forest.

    Returns:
        The configured scikit-learn regressor, unfitted, or None if there is none.

    Raises:
        InputError: If the forest lacks EconML, or the learner cannot be imported, built or fitted as a regressor.
    """
    if uses_forest and find_spec("econml") is None:
        raise InputError(
            "experiment.estimator: the forest needs EconML. Install it with `pip install econml`, or `%pip install "
            "econml` in a notebook."
        )
    return _regressor(learner) if learner else None


def _regressor(learner: Learner) -> Any:
    from sklearn.base import BaseEstimator, clone, is_regressor

    module, _, name = learner.name.rpartition(".")
    try:
        estimator_class = getattr(import_module(module), name)
        if not (isinstance(estimator_class, type) and issubclass(estimator_class, BaseEstimator)):
            raise TypeError("it is not a scikit-learn estimator")
        regressor = estimator_class(**learner.params)
        if not is_regressor(regressor):
            raise TypeError("it is not a regressor")
        toy = np.random.default_rng(0).normal(size=(100, 4))
        clone(regressor).fit(toy[:, 1:], toy[:, 0])
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"experiment.learner: cannot use {learner.name!r}: {error}. Name a regressor's class in full, such as "
            "sklearn.ensemble.RandomForestRegressor, and check its params."
        ) from None
    return regressor


def shard_rows(setup: Setup) -> int:
    """Return the most rows that a shard may hold, which is fewer with many features or arms."""
    # Text travels as doubles, and numbers as floats, so a feature of text counts twice.
    width = len(setup.covariates.names) + len(setup.covariates.categories) + _CELLS_PER_ARM * len(setup.design.arms)
    return min(SHARD_ROWS, SHARD_CELLS // width)


def _train(rows: DataFrame, setup: Setup, folds: int, fewer: FewerRows | None) -> tuple[list[ShardModel], FitsBySize]:
    """For each fold, the model of a shard drawn from the other folds, and then of the rest of their rows.

    The learning curve's smaller fits are further tasks of the same stage, which fill the cores that it leaves idle.
    """
    design = setup.design
    capacity = shard_rows(setup)
    share_that_fits = float(capacity * folds / (folds - 1) / design.rows.sum())  # of the other folds' rows
    shards = Shards(folds, width=min(1.0, share_that_fits))
    type_shares = np.bincount(design.offer_types + 1, design.shares)  # the control group's comes first
    if capacity * type_shares.min() < _FEWEST_SHARD_ROWS:
        raise InputError(
            f"The control group or an offer type is too small a share of the rows to appear in a training shard of "
            f"{capacity:,}. Estimate on a sample that keeps all its rows and fewer of the others."
        )

    # Copy each row once for each model that trains on it, and give each model a partition to itself.
    rows = rows.where(F.col("arm") >= 0).withColumn("draw", uniform(F.col("key")))
    wanted = [F.when((F.col("fold") != fold) & shards.holds(fold, F.col("draw")), fold) for fold in range(folds)]
    trainers = [train_shard] * folds
    if fewer:
        unit_draw = uniform(F.col("unit"))
        wanted += [F.when(fewer.holds(fold, F.col("fold"), unit_draw), folds + fold) for fold in range(folds)]
        trainers += [fewer.train] * folds
    sent, unpack = packed(rows)
    copies = sent.withColumn("model", F.explode(F.array(*wanted))).dropna(subset="model").drop("fold", "draw")
    keys = F.expr(f"array({', '.join(map(str, partition_keys(len(wanted))))})[model]")
    grouped = (
        copies.withColumn("partition_key", keys).repartition(len(wanted), "partition_key").groupBy("partition_key")
    )
    trained = grouped.applyInPandas(
        lambda frame: trainers[frame["model"].iloc[0]](setup, unpack(frame)), "model long, pickled binary"
    ).collect()
    results = [pickle.loads(row["pickled"]) for row in sorted(trained, key=lambda row: row["model"])]
    models = results[:folds]
    smaller = fewer.by_size(results[folds:], models) if fewer else {}

    # One more pass lets the models that can do so learn from the rows that their shards had no room for.
    refitted_weight = np.mean([model.refitted_weight for model in models])
    is_worth_a_pass = refitted_weight >= _WEIGHT_WORTH_A_PASS or any(model.paid_refits for model in models)
    if shards.width < 1 and is_worth_a_pass:
        schema = "fold long, fit long, piece long, sums binary"
        lean = [model.for_executors() for model in models]
        sums = mapped(rows, partial(partial_sums, setup, shards, lean), schema)
        totals = sums.groupBy("fold", "fit", "piece").applyInPandas(added, schema)
        return refitted(models, to_pandas(totals)), smaller
    return models, smaller
