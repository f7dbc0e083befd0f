"""The `evaluate` job: what a saved policy earns, by the outcomes of a later experiment."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from coarse_spark.config.loading import validated
from coarse_spark.config.offers import offer_keys
from coarse_spark.config.settings import Config, Settings
from coarse_spark.config.unused import unused_key_warnings
from coarse_spark.core import Array, Design, Limits, MarketGroup, OfferSpace
from coarse_spark.core.matrix import INTERNAL, untested_column
from coarse_spark.data.checks import Checked
from coarse_spark.data.names import folded
from coarse_spark.data.sources.reading import read_input
from coarse_spark.data.specs import ColumnSpecs
from coarse_spark.data.storage.formats import VERSIONS
from coarse_spark.errors import InputError, counted
from coarse_spark.estimate.crossfit import Curves
from coarse_spark.evaluate.doubts import Doubt
from coarse_spark.evaluate.rows import HeldOutRows
from coarse_spark.evaluate.value import GivenMenu, Values
from coarse_spark.evaluate.verdict import ASSUMPTION, CHOSEN, judge, warnings_on
from coarse_spark.pipeline import inputs
from coarse_spark.pipeline.environment import checked_environment
from coarse_spark.pipeline.experiment import Experiment
from coarse_spark.pipeline.publishing import input_check
from coarse_spark.policy import on_spark
from coarse_spark.policy.content import Content
from coarse_spark.solve.folds import Folds
from coarse_spark.spark.frames import cached, internal, text
from coarse_spark.spark.progress import Progress
from coarse_spark.summary import Evaluated, HeldOut, MarketTotals
from coarse_spark.tracking.tracker import Tracker
from coarse_spark.version import __version__

SEGMENT = f"{INTERNAL}segment"
_SAME_CUSTOMERS = 0.02  # how nearly an arm's rows must stand for those whom the policy gives it, to be its doing


def evaluate_job(content: Content, name: str, config: Config, spark: SparkSession, progress: Progress) -> Evaluated:
    """`name` says where the policy came from. Writes nothing but the MLflow run."""
    if not config.experiment:
        raise InputError("The config has no `experiment`, so there are no outcomes to value the policy by. Add one.")
    if config.market and content.market and folded(config.market) != folded(content.market):
        raise InputError(f"market: the policy's markets are in {content.market!r}. Name that column, or drop the key.")
    # Only the experiment and the offers' terms bear on the value. The other keys say how to fit, and nothing is fitted.
    keys = config.model_dump(
        include={"id", "market", "weight", "seed", "offers", "experiment", "allow_no_offer"}, exclude_none=True
    )
    keys |= {"bundles": config.bundles or content.assigner.space.bundles} | (
        {"market": content.market} if content.market else {}
    )
    settings = validated(Settings, keys | {"same_offer_within": content.within}, "the config")
    with Tracker(config.mlflow, config.input.name, config.model_dump(mode="json", exclude_none=True)) as tracker:
        with progress.stage("read"), checked_environment(spark, config, None):
            df = read_input(
                spark,
                config.input,
                settings.needs() | content.possible_needs(),
                config.bad_rows == "reject",
                optional=True,
            )
        found = _evaluated(content, df, settings, config.input.name, config.bad_rows == "reject", progress)
        found.warnings += unused_key_warnings(config, only="experiment")
        found.policy, found.run_id, found.seconds = name, tracker.run_id, dict(progress.seconds)
        tracker.log(found)
    progress.note_tracking(tracker.warnings, tracker.ui_command)
    return found


def evaluate_frame(content: Content, df: DataFrame, experiment: Mapping[str, Any], weight: str | None) -> Evaluated:
    """With the offers' terms that the policy holds."""
    df, _ = inputs.with_needed_fields(df, content.possible_needs())
    space, given = content.assigner.space, content.needs(df.columns)
    offers = {
        part.name: offer_keys(part)
        for part, offer_type in zip(content.assigner.parameters.types, space.types, strict=True)
        if not offer_type.parts
    }
    features = content.model.features.names if content.model else []
    experiment = {"features": [name for name in features if name in given.features], **experiment}
    keys = {"id": given.id, "market": content.market, "weight": weight or given.weight, "bundles": space.bundles}
    keys["same_offer_within"] = content.within
    # A type that is on no menu need not have been tested again.
    used = {name for rule in content.assigner.rules.values() for offer in rule.menu for name in space.levels_of(offer)}
    if used and isinstance(label := experiment.get("offer"), str) and label in df.columns:
        labels = {folded(value) for (value,) in df.select(text(df, label)).dropna().distinct().limit(1_000).collect()}
        used |= {name for name in offers if folded(name) in labels}
    offers = {name: offer for name, offer in offers.items() if name in used} or offers
    settings = validated(Settings, keys | {"offers": offers, "experiment": experiment}, "Policy.evaluate's arguments")
    df, _ = inputs.with_needed_fields(df, settings.needs())
    found = _evaluated(content, df, settings, "the DataFrame", None, Progress())
    found.warnings += unused_key_warnings(settings, only="experiment")
    return found


def _evaluated(
    content: Content, df: DataFrame, settings: Settings, source: str, reject: bool | None, progress: Progress
) -> Evaluated:
    with progress.stage("estimate"):
        checked, columns = inputs.checked_input(df, settings, source, reject)
        assert columns
        content = content.given(checked.good.columns)
        specs, misread = _column_specs(content, checked, settings)
        inputs.check_offers(checked.good, settings, specs)
        rows, drift = on_spark.checked(content, checked.good, source)
        with_segments = replace(checked, good=on_spark.with_segments(content, rows, SEGMENT))
        experiment = Experiment(with_segments, columns, settings, specs, (SEGMENT,))
        design, space = experiment.design, settings.space(experiment.design)
        menus = {
            market: _menu_in(space, content.assigner.space, rule.menu)
            for market, rule in content.assigner.rules.items()
        }
        experiment.doubts += _same_experiment(content, experiment)
        curves = experiment.curves()
    with progress.stage("held_out"), cached(curves.rows) as rows, ExitStack() as cleanup:
        rows = _with_policy_arms(rows, design, menus, inputs.market_of(rows, settings, specs))
        evidence = experiment.evidence(
            Curves(rows, curves.model), cleanup, {"segment": F.col(SEGMENT), "tie_breaker": internal("key")}
        )
        held, names = evidence.rows, evidence.rows.market_names
        given = [GivenMenu(menus[names[market] if content.market else None]) for market in held.market_of]
        groups = [MarketGroup((market,)) for market in range(len(names))]
        if content.caps or content.floor:
            groups = [MarketGroup(tuple(range(len(names))), limits=_limits_in(space, content, held))]
        elif any(
            rule.shadow_price for rule in content.assigner.rules.values()
        ):  # the others may spend as much as it does
            groups = [
                MarketGroup(
                    tuple(range(len(names))), float(Values(evidence, given, 1, ["segment"]).collected().sums.cost.sum())
                )
            ]
        references = Folds(held, groups, "exact", settings.seed, progress).references()
        values = Values(
            evidence,
            [replace(others, rules=[menu]) for others, menu in zip(references, given, strict=True)],
            3,
            ["segment"],
            is_given=True,
        ).collected()

    def judged(cells: Array) -> HeldOut:
        offered, profit = values.sums.offered[cells, CHOSEN].sum(), values.sums.profit[cells, CHOSEN].sum()
        personalises = not np.isclose(offered, held.customers[cells].sum()) or any(
            len(given[cell].menu) > 1 for cell in cells
        )
        return judge(values, cells, bool(offered), personalises, float(profit))

    budgets, results = {result["market"]: result.get("budget") for result in content.results}, []
    for cells, name in ((held.cells_of([market]), name) for market, name in enumerate(names)):
        profit, cost, offered, *_ = (float(sums[cells, CHOSEN].sum()) for sums in values.sums)
        counts = {"customers": round(held.customers[cells].sum()), "offered": round(offered)}
        results.append(
            MarketTotals(
                market=name, profit=profit, cost=cost, budget=budgets.get(name), held_out=judged(cells), **counts
            )
        )
    total, check = judged(np.arange(len(given))), input_check(source, checked, design)
    warnings = [*warnings_on(values, total), *drift, *misread, *check.warnings]
    if untested := values.sums.untested[:, CHOSEN].sum():
        warnings.append(
            f"Extrapolation: the policy gives {counted(untested, 'customer')} a level outside those that this "
            "experiment tested."
        )
    if any(np.count_nonzero(~np.isnan(offer)) > 1 for menu in menus.values() for offer in menu):
        warnings.append(
            "This experiment did not test the policy's bundles. Their value assumes that their parts' effects add up."
        )
    versions: dict[str, Any] = {"format_version": VERSIONS["summary"], "version": __version__}
    return Evaluated(
        **versions,
        input=check.input,
        held_out=total,
        assumption=ASSUMPTION,
        results=results,
        warnings=list(dict.fromkeys(warnings)),
    )


def _column_specs(content: Content, checked: Checked, settings: Settings) -> tuple[ColumnSpecs, list[str]]:
    """Those of the new experiment, in which the markets keep the names that the policy has for them."""
    if not content.market:
        return inputs.column_specs(checked, settings, ColumnSpecs())
    market = content.columns[content.market]
    specs, warnings = inputs.column_specs(checked, settings, ColumnSpecs.of([market]))
    specs[market.name] = replace(specs[market.name], spellings=market.spellings)
    return specs, warnings


def _limits_in(space: OfferSpace, content: Content, held: HeldOutRows) -> Limits:
    """The policy's limits, in proportion to this experiment's customers and among its offer types."""
    names, fitted = held.market_names, {result["market"]: result["customers"] for result in content.results}
    own = names if content.market else [None] * len(names)
    customers, limits = (
        np.bincount(held.market_of, held.customers),
        content.limits_for(own if content.market else [None]),
    )
    limits = replace(limits, floors=limits.floors[:1] * len(names))
    shares = (customers / np.maximum([fitted[name] for name in own], 1)).tolist()
    limits = limits.for_part(range(len(names)), shares, customers.sum() / max(sum(fitted.values()), 1))
    places = {offer_type.name: d for d, offer_type in enumerate(space.types)}
    types = {None: None} | {d: places[t.name] for d, t in enumerate(content.assigner.space.types) if t.name in places}
    caps = (cap for cap in limits.caps if cap.resource.offer_type in types)
    return replace(
        limits,
        caps=tuple(replace(c, resource=replace(c.resource, offer_type=types[c.resource.offer_type])) for c in caps),
    )


def _menu_in(space: OfferSpace, policy_space: OfferSpace, menu: Array) -> Array:
    """The policy's menu, among the types of the new experiment."""
    try:
        return np.array([space.offer_of(policy_space.levels_of(offer)) for offer in menu]).reshape(-1, len(space.types))
    except KeyError as error:
        raise InputError(
            f"offers: the policy makes offers of {error}, which is missing. Add it, with its cost."
        ) from None


def _same_experiment(content: Content, experiment: Experiment) -> list[Doubt]:
    model = content.model
    if (
        not model
        or model.design.arms != experiment.design.arms
        or model.mean_outcome not in (None, experiment.sampling.mean_outcome)
    ):
        return []
    text = (
        "This seems to be the experiment that the policy was fitted on, so its noise would count as profit. Evaluate "
        "on a later one, or read the held-out profit of the run that made the policy."
    )
    return [Doubt(text)]


def _with_policy_arms(
    rows: DataFrame, design: Design, menus: Mapping[str | None, Array], market: Column | None
) -> DataFrame:
    """Open an arm that went only to those whom some policy chose, if that was this policy, to just those customers."""
    closed = [arm for gap in design.gaps if gap.feature is None for arm in gap.arms]
    for arm in closed:
        d, is_offered = design.arms[arm].offer_type, F.lit(False)
        for name, menu in menus.items():
            for slot in np.flatnonzero(np.isclose(menu[:, d], design.levels[arm], 1e-6, 0)).tolist():
                in_market = F.lit(True) if name is None else F.lit(name) == market
                is_offered |= (F.col(SEGMENT) == slot + 1) & in_market
        got, stands_for = internal("arm") == arm, internal("weight") / internal("known")
        parts = (
            F.when(got & is_offered, stands_for),
            F.when(got & ~is_offered, stands_for),
            F.when(is_offered & (internal("arm") >= 0), internal("weight")),
        )
        agreeing, others, offered = (total or 0.0 for total in rows.agg(*map(F.sum, parts)).collect()[0])
        if not others and abs(agreeing - offered) < _SAME_CUSTOMERS * offered + 3 * offered**0.5:
            bits = F.col(untested_column(d)).cast("long")
            opened = F.when(is_offered, bits.bitwiseAND(F.lit(~design.bits((arm,), d)))).otherwise(bits)
            rows = rows.withColumn(untested_column(d), opened.cast("double"))
    return rows
