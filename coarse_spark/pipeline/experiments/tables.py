"""The report's tables of an experiment: its arms, its models and its propensities."""

import numpy as np
import pandas as pd
from pyspark.sql import functions as F

from coarse_spark.config.schema import Experiment
from coarse_spark.estimate.crossfit import Curves
from coarse_spark.estimate.model import FirstStep
from coarse_spark.evaluate.evidence import Evidence
from coarse_spark.spark.frames import internal, to_pandas

_PROPENSITY_BINS = 50  # as fine as the report's chart can show


def experiment_tables(curves: Curves, evidence: Evidence, keys: Experiment) -> dict[str, pd.DataFrame]:
    """The evidence's tables by name, with what one more scan of the rows adds to them. docs/formats.md has each."""
    bins = _propensity_bins(curves, evidence.rows.scorer.propensity)
    arms = evidence.tables["arms"].copy()
    arms.insert(len(arms.columns) - 1, "min_propensity", bins.groupby("arm")["lowest"].min())
    bins["group"] = np.where(bins["arm"] == curves.model.design.baseline, "control", "treated")
    return evidence.tables | {
        "first_step": _model_weights(curves.model, keys),
        "arms": arms,
        "curve_fit": _curve_fit(evidence.tables["curve_fit"], bins),
        "propensities": bins.groupby(["group", "score"], as_index=False)["rows"].sum(),
    }


def _propensity_bins(curves: Curves, propensity: str) -> pd.DataFrame:
    """By `arm` and `score`, the binned chance of any offer: the `rows`, their `lowest` propensity, and sums of R²."""
    place = F.least(F.floor(internal("any_offer") * _PROPENSITY_BINS), F.lit(_PROPENSITY_BINS - 1))
    score = (place + 0.5) / _PROPENSITY_BINS
    fits = [F.sum(internal(f"r2_{d}")).alias(f"r2_{d}") for d in range(len(curves.model.design.curves))]
    bins = curves.rows.where(internal("arm") >= 0).groupBy(internal("arm").alias("arm"), score.alias("score"))
    return to_pandas(bins.agg(F.count("*").alias("rows"), F.min(internal(propensity)).alias("lowest"), *fits))


def _curve_fit(by_arms: pd.DataFrame, bins: pd.DataFrame) -> pd.DataFrame:
    """A forest's curves are judged against each customer's arm effects, and the default's against the average ones."""
    table = by_arms.copy()
    by_customers = bins.filter(like="r2_").astype(float).sum(skipna=False).to_numpy() / bins["rows"].sum()
    is_forest = ~np.isnan(by_customers)
    table.loc[is_forest, "basis"] = "customers"
    table["r2"] = table["r2"].mask(is_forest & table["r2"].notna(), by_customers)
    return table


def _model_weights(model: FirstStep, keys: Experiment) -> pd.DataFrame:
    """A forest or a custom learner takes the place of the additive model."""
    additive = "additive"
    if keys.estimator == "forest":
        additive = "forest"
    elif keys.learner:
        additive = keys.learner.name
    names = [additive if name == "additive" else name for name in model.weights]
    table = pd.DataFrame({"model": names, "weight": list(model.weights.values()), "outcome": model.family})
    return table[table["weight"] > 0].sort_values("weight", ascending=False)
