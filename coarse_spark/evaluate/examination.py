"""What can be told of an experiment before any model is fitted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from coarse_spark.config.columns import RowKeys
from coarse_spark.config.schema import Experiment
from coarse_spark.core import CONTROL, Array, Design
from coarse_spark.data.experiments.survey import LISTED_CLUSTERS, Survey
from coarse_spark.data.features import Features
from coarse_spark.evaluate import support
from coarse_spark.evaluate.copies import few_clusters, find_copies
from coarse_spark.evaluate.doubts import Doubt
from coarse_spark.evaluate.missing import missing_outcomes
from coarse_spark.evaluate.outliers import find_outliers
from coarse_spark.evaluate.rows import Sampling


@dataclass(frozen=True)
class Examination:
    design: Design  # with its gaps
    doubts: list[Doubt]
    sampling: Sampling
    copies_by_outcome: bool | None = None  # None without copies; see `find_copies`


def examine(
    survey: Survey,
    design: Design,
    features: Features,
    experiment: Experiment,
    keys: RowKeys,
    names: list[str],
    eligible: Sequence[Sequence[str]],
) -> Examination:
    """`names` and `eligible` give each offer type's name and columns."""
    sample, known = survey.sample[survey.sample["arm"] >= 0], bool(experiment.propensity.column)
    matrix, arm, doubts = features.matrix(sample), sample["arm"].to_numpy(), []
    clusters, cluster_size, copies = survey.cluster_count, survey.cluster_size, None
    if experiment.cluster and survey.clusters is not None:
        doubts += few_clusters(survey.clusters, design, names, experiment.cluster)
    elif not experiment.cluster and (copies := find_copies(survey.equal_rows, design, bool(keys.id), known)):
        groups = survey.equal_rows[survey.equal_rows["with_outcome"] == copies[0]]
        clusters, cluster_size = (
            LISTED_CLUSTERS + 1,
            1 + groups["groups"] @ (groups["size"] * (groups["size"] - 1)) / design.rows.sum(),
        )
        doubts.append(copies[1])
    doubts += missing_outcomes(survey.by_arm, experiment.outcome, sample, cluster_size)

    design = support.declared_gaps(design, features, eligible)
    leaks: list[str] = []
    if known and len(sample):
        design = support.targeted_arms(design, survey.by_arm, matrix)
    if keys.market:
        # Markets are judged on all their rows.
        cells, index = survey.by_arm[survey.by_arm["rows"] > 0], features.names.index(keys.market)
        markets = np.full((len(cells), len(features.names)), np.nan, dtype=np.float32)
        markets[:, index] = features.coded(keys.market, cells["market"].to_numpy())
        design, leaks = support.find_gaps(
            design, features, markets, cells["arm"].to_numpy(), cells["rows"].to_numpy() / cluster_size, [index]
        )
    if not known and len(sample):  # a known propensity may follow the features as closely as it likes
        independent = np.full(len(arm), 1 / (1 + (cluster_size - 1) * len(arm) / design.rows.sum()))
        tried = [index for index, name in enumerate(features.names) if name != keys.market]
        design, found = support.find_gaps(design, features, matrix, arm, independent, tried)
        leaks += found + ([] if clusters else support.randomised_whole(design, features, matrix, arm))
    doubts += support.support_doubts(design, features, names, leaks)
    if leaks:  # the gaps that go with a leak say nothing of customers
        design = replace(design, gaps=tuple(gap for gap in design.gaps if gap.declared or gap.feature is None))

    mean = survey.by_arm["total"].sum() / survey.by_arm["customers"].sum()
    nonzero = 1 - survey.by_arm["zeros"].sum() / design.rows.sum()
    sampling = Sampling(
        clusters, float(cluster_size), _event_rate(sample["outcome"].to_numpy(), nonzero), float(f"{mean:.9g}")
    )
    outliers = find_outliers(survey.extremes, survey.by_arm, sampling.event_rate, experiment.outcome.column)
    sampling = replace(sampling, outliers=outliers, control_chance=_control_chance(survey.by_arm))
    return Examination(design.freed(), doubts, sampling, copies[0] if copies else None)


def _control_chance(by_arm: pd.DataFrame) -> float | None:
    if by_arm["negatives"].any() or by_arm["largest"].max() > 1:
        return None
    control = by_arm[by_arm["arm"] == CONTROL]
    return float(control["total"].sum() / control["customers"].sum())


def _event_rate(outcomes: Array, nonzero: float) -> float:
    """The share of rows whose outcome is not the commonest one. Where that is 0, all rows have been counted."""
    values, counts = np.unique(outcomes, return_counts=True)
    if not len(values) or values[counts.argmax()] == 0:
        return float(nonzero)
    return float(1 - counts.max() / counts.sum())
