"""An experiment on its way to curves and evidence: examined, folded, estimated and checked."""

import operator
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from coarse_spark.config.schema import Offer
from coarse_spark.config.settings import Settings
from coarse_spark.core import CONTROL, ConcaveCurve, Design, FreeCurve
from coarse_spark.core.matrix import INTERNAL, curve_columns
from coarse_spark.data.checks import Checked
from coarse_spark.data.drift import profile_of
from coarse_spark.data.experiments import survey
from coarse_spark.data.experiments.columns import ExperimentColumns
from coarse_spark.data.features import Features
from coarse_spark.data.specs import ColumnSpecs
from coarse_spark.data.within import holds_clusters, were_randomised_whole
from coarse_spark.estimate.crossfit import Curves, estimate, model_doubts, setup_of
from coarse_spark.evaluate.doubts import Doubt
from coarse_spark.evaluate.evidence import Evidence
from coarse_spark.evaluate.examination import examine
from coarse_spark.evaluate.rows import HeldOutRows, cells_of
from coarse_spark.pipeline.inputs import exploration_of, market_of, within_of
from coarse_spark.spark.frames import column, internal, to_pandas, with_columns

_PROPENSITY_BINS = 50  # as fine as the report's chart can show


class Experiment:
    """Making one runs the checks that need no model, so `doubts` and `design` are known before estimating.

    Of the bookkeeping columns that the input may have from an earlier job, only those `kept` remain.
    """

    def __init__(
        self,
        checked: Checked,
        columns: ExperimentColumns,
        settings: Settings,
        specs: ColumnSpecs,
        kept: tuple[str, ...] = (),
    ) -> None:
        self._specs = specs
        self._settings, self._keys = settings, columns.experiment
        rows, design = checked.good, columns.design(checked.good)
        group = settings.same_offer_within
        if group and not self._keys.cluster and were_randomised_whole(rows, group, columns.assigned_arm(design)):
            self._keys = columns.experiment = self._keys.model_copy(update={"cluster": group})
        parameters, markets = settings.parameters(design), [settings.market] if settings.market else []
        flags, costs = parameters.eligible_columns, parameters.cost_columns
        self._features = features = Features.of(specs, [*self._keys.features, *markets, *flags])
        rows = survey.keyed_rows(rows, columns, design, features, settings.row_keys(), kept)
        found = survey.take_survey(
            rows, checked.rows - checked.rejected, features, costs, settings.row_keys(), bool(self._keys.cluster)
        )
        names, eligible = [part.name for part in parameters.types], [part.eligible for part in parameters.types]
        examination = examine(found, design, features, self._keys, settings.row_keys(), names, eligible)
        if examination.copies_by_outcome is not None:
            rows = survey.with_copies_as_units(rows, features, examination.copies_by_outcome)
        self._rows, self._sample = survey.with_folds(rows, self._keys.folds, found.clusters), found.sample
        if (
            group
            and group != self._keys.cluster
            and (not self._keys.cluster or holds_clusters(checked.good, group, self._keys.cluster))
        ):
            self._rows = survey.with_groups_in_folds(self._rows, self._keys.folds, group, settings.seed)
        self.design, self.doubts, self.sampling = examination.design, examination.doubts, examination.sampling
        self.doubts += _undeclared_negative_levels(self.design, settings.offers)
        exploration_of(settings, self.design)  # what it would refuse is found now

    def curves(self) -> Curves:
        """With an id to join on, they carry only the columns that the config names."""
        settings, rows, parameters = self._settings, self._rows, self._settings.parameters(self.design)
        if settings.id:
            needed = settings.needs().all
            rows = rows.select(*(column(name) for name in rows.columns if name in needed or name.startswith(INTERNAL)))
        shapes = [offer.response.shape for offer in settings.offers.values()]
        setup = setup_of(self._keys, self.design, self._features, settings.seed, bool(self.sampling.clusters), shapes)
        curves = estimate(rows, setup, self._keys.folds, settings.parameters)
        costs = {
            name: self._sample[f"cost_{place}"].to_numpy(float) for place, name in enumerate(parameters.cost_columns)
        }
        profile = profile_of(self._features, self._sample, costs)
        rows = _with_log_curves(curves.rows, curves.model.design, list(settings.offers))
        return Curves(rows, replace(curves.model, profile=profile, mean_outcome=self.sampling.mean_outcome))

    def evidence(self, curves: Curves, cleanup: ExitStack, more: Mapping[str, Column] | None = None) -> Evidence:
        """Jobs on its rows may also ask for the columns in `more`."""
        settings, design, model = self._settings, curves.model.design, curves.model
        carried = (
            self._features.columns(curves.rows)
            | ({"tie_breaker": internal("key")} if settings.is_limited else {})
            | dict(more or {})
        )
        cells = cells_of(
            curves.rows,
            design,
            settings.space(design),
            settings.parameters(design),
            market_of(curves.rows, settings, self._specs),
            carried,
            within_of(curves.rows, settings, self._specs, cleanup),
        )
        rows = HeldOutRows(cells, design, self.sampling)
        return Evidence(
            rows,
            self._keys,
            self._features,
            self._sample,
            self.doubts + model_doubts(model),
            model.arms_depend_on_features,
        )

    def tables(self, curves: Curves, evidence: Evidence) -> dict[str, pd.DataFrame]:
        """The evidence's, with each arm's lowest propensity, a histogram of the chance of any offer, and a forest's
        fit."""
        place = F.least(F.floor(internal("any_offer") * _PROPENSITY_BINS), F.lit(_PROPENSITY_BINS - 1))
        fits = [F.sum(internal(f"r2_{d}")).alias(f"r2_{d}") for d in range(len(self.design.curves))]
        bins = curves.rows.where(internal("arm") >= 0).groupBy(
            internal("arm").alias("arm"), ((place + 0.5) / _PROPENSITY_BINS).alias("score")
        )
        cells = to_pandas(
            bins.agg(
                F.count("*").alias("rows"), F.min(internal(evidence.rows.scorer.propensity)).alias("lowest"), *fits
            )
        )

        arms, curve_fit = evidence.tables["arms"].copy(), evidence.tables["curve_fit"].copy()
        arms.insert(len(arms.columns) - 1, "min_propensity", cells.groupby("arm")["lowest"].min())
        # A forest's curves are judged against each customer's arm effects, the default's against the average ones.
        by_customer = cells.filter(like="r2_").astype(float).sum(skipna=False).to_numpy() / cells["rows"].sum()
        curve_fit.loc[~np.isnan(by_customer), "basis"] = "customers"
        curve_fit["r2"] = curve_fit["r2"].where(np.isnan(by_customer + curve_fit["r2"]), by_customer)
        cells["group"] = np.where(cells["arm"] == CONTROL, "control", "treated")
        model, learner = curves.model, self._keys.learner
        chosen = "forest" if self._keys.estimator == "forest" else learner.name if learner else "additive"
        candidates = [chosen if name == "additive" else name for name in model.weights]
        first_step = pd.DataFrame(
            {"model": candidates, "weight": list(model.weights.values()), "outcome": model.family}
        )
        return evidence.tables | {
            "first_step": first_step[first_step["weight"] > 0].sort_values("weight", ascending=False),
            "arms": arms,
            "curve_fit": curve_fit,
            "propensities": cells.groupby(["group", "score"], as_index=False)["rows"].sum(),
        }


def _undeclared_negative_levels(design: Design, offers: Mapping[str, Offer]) -> list[Doubt]:
    """They may be a code for something else, such as a level that is unknown."""
    doubts = []
    for d, (name, offer) in enumerate(offers.items()):
        lowest = design.arms[design.arms_of(d)[0]].low
        if lowest < 0 and offer.response.shape == "auto" and not offer.is_signed:
            text = (
                f"{name!r} has levels down to {lowest:g}, which are taken for offers that were tested. If they are, "
                f"set offers.{name}.response: free. If they are a code, such as for unknown, make them empty."
            )
            doubts.append(Doubt(text, decisive=False))
    return doubts


def _with_log_curves(rows: DataFrame, design: Design, names: list[str]) -> DataFrame:
    """Beside each free curve the nearest log curve, for programs that read alpha and beta."""
    for d, (name, curve) in enumerate(zip(names, design.curves, strict=False)):
        if isinstance(curve, FreeCurve) and not curve.signed:
            log, effects = ConcaveCurve(), list(map(column, curve_columns(name, curve)))
            projection = log.projection(np.array(curve.knots), design.shares[design.open_arms(d)]).tolist()
            alpha, beta = (sum(map(operator.mul, row, effects), F.lit(0.0)) for row in projection)
            rising = alpha + F.least(beta, F.lit(0.0)) * design.centre(d), F.greatest(beta, F.lit(0.0))
            rows = with_columns(rows, dict(zip(curve_columns(name, log), rising, strict=True)))
    return rows
