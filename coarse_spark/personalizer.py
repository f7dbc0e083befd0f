"""The estimator, in the manner of `pyspark.ml`."""

import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any, Literal

from pyspark.sql import DataFrame

from coarse_spark.arguments import require_spark_frame
from coarse_spark.config.loading import validated
from coarse_spark.config.settings import Settings
from coarse_spark.config.unused import unused_key_warnings
from coarse_spark.pipeline import inputs, results
from coarse_spark.pipeline.experiment import Experiment
from coarse_spark.pipeline.fit import fit
from coarse_spark.pipeline.rules import rule_inputs
from coarse_spark.policy import Policy
from coarse_spark.spark.frames import cached
from coarse_spark.spark.progress import Progress


class CoarsePersonalizer:
    """Picks each market's offers and who gets which. The arguments are the config's keys; see docs/configuration.md.

    Args:
        offers: Each offer type by name, such as `{"coupon": {"max": 5, "cost": 1}}`. Required.
        segments: The most offers in a menu, or "auto" to choose that by the rules in `auto`.
        id: The column of unique ids.
        market: The column whose values each get a menu.
        experiment: The columns of an experiment to estimate curves from. Without it, the rows hold their curves.
        allow_no_offer: Whether a customer may get nothing.
        budget: A cap on expected cost, or `{"per_market": ...}`.
        bundles: Whether an offer may combine several types.
        method: "paper" runs the paper's Algorithm 1 as printed.
        seed: Fixes samples and folds.
        weight: The column that says how many customers each row stands for.
        explore: The share of customers who get a random tested arm or control.
        limits: Any of `max_offered`, `min_customers` and `min_return`, over all markets together.
        same_offer_within: The column whose rows with one value all get one offer, such as a household.
        rules: A `depth` and `features`, to make the policy a small tree on those columns.
    """

    def __init__(
        self,
        *,
        offers: Mapping[str, Mapping[str, Any]] | None = None,
        segments: int | Literal["auto"] = 5,
        id: str | None = None,
        market: str | None = None,
        experiment: Mapping[str, Any] | None = None,
        allow_no_offer: bool = True,
        budget: float | Mapping[str, Any] | None = None,
        bundles: bool = False,
        auto: Mapping[str, Any] | None = None,
        method: Literal["exact", "paper"] = "exact",
        seed: int = 0,
        weight: str | None = None,
        explore: float | None = None,
        limits: Mapping[str, float] | None = None,
        same_offer_within: str | None = None,
        rules: Mapping[str, Any] | None = None,
        **misspelt: object,  # so that each gets an InputError with a suggestion
    ) -> None:
        given = {key: value for key, value in locals().items() if key in Settings.model_fields and value is not None}
        self._settings = validated(Settings, given | misspelt, "CoarsePersonalizer's arguments")

    def fit(self, df: DataFrame) -> Policy:
        """Solve for the customers of `df`, in its SparkSession. Doubts are raised as Python warnings."""
        require_spark_frame(df, "fit")
        settings = self._settings
        df, stored = inputs.with_needed_fields(df, settings.needs())
        checked, columns = inputs.checked_input(df, settings, "the DataFrame")
        specs, misread = inputs.column_specs(checked, settings, stored)
        if columns or settings.same_offer_within:
            inputs.check_offers(checked.good, settings, specs)
        with ExitStack() as cleanup:
            rows, model, evidence = checked.good, None, None
            rules = rule_inputs(rows, settings, specs)
            if columns:
                experiment = Experiment(checked, columns, settings, specs)
                curves = experiment.curves()
                rows, model = cleanup.enter_context(cached(curves.rows)), curves.model
                evidence = experiment.evidence(curves, cleanup, rules.carried(rows) if rules else {})
            found = fit(rows, model, evidence, settings, specs, None, Progress(), cleanup, rules)
            by_market = results.results_of(found)
        for doubt in [*results.warnings_of(found, by_market), *misread, *unused_key_warnings(settings)]:
            warnings.warn(doubt, stacklevel=2)
        return Policy(results.policy_content(found, by_market))
