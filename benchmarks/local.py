"""An experiment from rows to verdict without Spark, for suites that need hundreds of them.

The checks, the models, the search and the valuing are the package's. Only the queries and the passes are redone in
pandas, and tests/evaluate/test_local.py holds the two to the same answers.
It knows tested bundles only from a column for each type, and dates only as text.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import local_arms, local_ledger, local_reported, local_strata
from benchmarks.local_customers import LocalTable
from benchmarks.local_training import LocalRunner
from coarse_spark import Policy
from coarse_spark.config.settings import Settings
from coarse_spark.config.sizes import MAX_OUTLIERS
from coarse_spark.core import Batch, Sample, hashing
from coarse_spark.core.matrix import INTERNAL
from coarse_spark.core.other_outcomes import recorded_column
from coarse_spark.core.tasks import run_here
from coarse_spark.data.experiments.arms import design_of, with_paid_ceiling
from coarse_spark.data.experiments.extremes import with_others
from coarse_spark.data.experiments.fates import USED, Fate
from coarse_spark.data.experiments.screening import MOST_COLUMNS, Screened, other_columns
from coarse_spark.data.experiments.survey import MOST_COPIES, NO_EQUAL_ROWS, Survey, by_arm_and_fate
from coarse_spark.data.experiments.unknown import as_stored, suspects_in
from coarse_spark.data.features import Features
from coarse_spark.data.specs import ColumnSpec, ColumnSpecs
from coarse_spark.data.specs.text import categories_spec, market_spec, text_spec
from coarse_spark.data.values import checksums, texts
from coarse_spark.estimate.crossfit import first_step, model_doubts, scored_columns, setup_of
from coarse_spark.estimate.fewer_rows import FewerRows, with_smaller_fits
from coarse_spark.estimate.model import FirstStep
from coarse_spark.estimate.plan import TrainingPlan
from coarse_spark.estimate.scoring import score_rows
from coarse_spark.estimate.training import train
from coarse_spark.evaluate.checks.codes import codes_warning, unordered_codes
from coarse_spark.evaluate.checks.examination import Examination, examine
from coarse_spark.evaluate.checks.independence.check import check_independence
from coarse_spark.evaluate.checks.independence.names import by_promise
from coarse_spark.evaluate.checks.strata import uncompared_rows
from coarse_spark.evaluate.doubts import Doubt
from coarse_spark.evaluate.evidence import Evidence
from coarse_spark.evaluate.learning import learning_curve, smaller_columns
from coarse_spark.evaluate.rows import HeldOutRows, out_of_fold
from coarse_spark.evaluate.scores import other_predictions, paid_errors
from coarse_spark.pipeline.menus import choose_menus
from coarse_spark.pipeline.results import results_of
from coarse_spark.spark.batches import BATCH_ROWS
from coarse_spark.spark.customers import Customers
from coarse_spark.spark.progress import Progress
from coarse_spark.spark.sampling import Market


class LocalCustomers(Customers):
    def __init__(
        self, frame: pd.DataFrame, space, parameters, market: pd.Series | None, fold: pd.Series | None = None
    ) -> None:
        self.space, self.parameters, self.passes = space, parameters, 0
        self.deciding = self
        frame = frame.assign(**{alias: frame[name].astype(float) for name, alias in parameters.aliases.items()})
        names = np.full(len(frame), "") if market is None else market
        parts = list(frame.groupby([np.zeros(len(frame), int) if fold is None else fold, names]))
        self._columns = [{name: part[name].to_numpy() for name in part} for _, part in parts]
        self.markets = [
            Market(name or None, code, len(part), float(part[parameters.weight or "weight"].sum()), (), int(fold))
            for code, ((fold, name), part) in enumerate(parts)
        ]

    def sample(self, rows: int, total: int) -> list[Sample]:
        """Each market whole."""
        samples = []
        for market, columns in zip(self.markets, self._columns, strict=True):
            count = len(columns["key"])
            ranked = columns | {
                "importance": np.full(count, 1 / count),
                "rank": count * hashing.uniform(columns["key"]),
            }
            order = np.argsort(ranked["rank"])
            batch = Batch(self.parameters, {name: ranked[name][order] for name in ranked})
            samples.append(Sample.of(batch, np.inf, market.customers))
        return samples

    def run_tasks(self, tasks):
        return run_here(tasks)

    def _pass(self, queries) -> list[np.ndarray]:
        results = [np.zeros((0, *query.shape) if query.gathers else query.shape) for query in queries]
        for market, columns in enumerate(self._columns):
            for start in range(0, len(columns["key"]), BATCH_ROWS):
                batch = Batch(self.parameters, {name: columns[name][start : start + BATCH_ROWS] for name in columns})
                for index, query in enumerate(queries):
                    if query.market not in (market, None):
                        continue
                    part = query.summand(batch)
                    if query.gathers:
                        results[index] = np.vstack([results[index], part])
                    else:
                        results[index] = results[index] + np.reshape(part, query.shape)
        return results


def examined(table: pd.DataFrame, config: dict) -> Examination:
    """What the checks that need no model find."""
    return _run(table, config, None, until="checks")


def fit(table: pd.DataFrame, config: dict, keys: np.ndarray | None = None) -> tuple[Policy, dict, list[str]]:
    """The policy, the held-out record of all markets, and the warnings. `keys` replaces the rows' hashes.

    The config's `customers` is a pandas frame here.
    """
    return _run(table, config, keys)


def check(table: pd.DataFrame, config: dict) -> list[Doubt]:
    """The doubts and warnings that need no model."""
    return _run(table, config, None, until="checks").doubts


def learning(table: pd.DataFrame, config: dict) -> pd.DataFrame:
    """The table `learning_curve`, for an experiment that is large enough for one."""
    return _run(table, config, None, until="learning curve")


def first_fold(table: pd.DataFrame, config: dict) -> FirstStep:
    """The model that is learnt without the first fold, as a whole fit would learn it."""
    return _run(table, config, None, until="first fold")


def _run(table: pd.DataFrame, config: dict, keys: np.ndarray | None, until: str | None = None):
    """A whole fit, or only what it has found at the point that `until` names."""
    checks_only = until == "checks"
    learning_only = until == "learning curve"
    settings = Settings(**{key: value for key, value in config.items() if key not in ("bad_rows", "customers")})
    settings = settings.as_tested(local_arms.as_tested(table, settings.experiment_spec()))
    experiment = settings.experiment
    spec = settings.experiment_spec()
    table, is_served = local_strata.one_row_each(table.reset_index(drop=True), spec)
    rows = _rows(table, settings, rejects=config.get("bad_rows") == "reject")
    rows = rows.assign(is_served=is_served, customers=rows["weight"])
    is_compared, uncompared = local_strata.add_strata(rows, table, spec)
    rows["key"] = rows["unit"] = _hashes(np.arange(len(rows))) if keys is None else keys
    if settings.is_limited or settings.explore:
        # A row of counts shares an arm and an outcome, so its customers must not be served together.
        ids = rows["key"].astype(str) if spec.count else table[settings.id]
        rows["tie_breaker"] = checksums(texts(ids))
    if experiment.cluster:
        rows["unit"] = _hashes(table[experiment.cluster])
    design = _design(rows, settings, table, is_compared)
    is_kept = rows["fate"] != Fate.SET_ASIDE
    all_table = table
    set_aside = rows[~is_kept]
    rows = rows[is_kept].reset_index(drop=True)
    table = table[is_kept].reset_index(drop=True)
    repeats = local_strata.serve_last_rows(rows, table, spec)
    parameters = settings.parameters(design)
    rows = rows.assign(
        **{f"paid_{place}": table[name].fillna(0).astype(float) for place, name in enumerate(design.paid_on)}
    )
    for place, (name, other) in enumerate(spec.other_outcomes.items()):
        rows[recorded_column(place)] = _recorded(table[name], other)
    specs = column_specs(table, spec.covariates, settings.market, spec.categories or ())
    features = Features.of(specs, spec.model_features)
    covariates = Features.of(specs, spec.covariates)
    rows = rows.assign(**covariates.pandas_columns(table))

    numbers = settings.experiment_spec().number_columns
    rows = rows.assign(**{f"number_{place}": table[name].astype(float) for place, name in enumerate(numbers)})
    set_aside = set_aside.assign(**covariates.pandas_columns(all_table[~is_kept]))
    survey = _survey(rows, set_aside, covariates, settings)
    names = [offer_type.name for offer_type in parameters.types]
    eligible = [offer_type.eligible for offer_type in parameters.types]
    found = examine(survey, design, features, spec, names, eligible, covariates, repeats)
    codes = unordered_codes(survey.sample, features, found.design, spec)
    if codes and found.copies_by_outcome is None and not until:
        stated = config["experiment"] | {"categories": codes}
        policy, record, warnings = fit(all_table, config | {"experiment": stated}, keys)
        return policy, record, [*warnings, codes_warning(codes)]
    costs = parameters.cost_columns
    screened = _screened(rows, table, spec, costs)
    found.doubts.extend(check_independence(screened, found, covariates, costs, spec, names))
    if checks_only:
        return found
    if found.copies_by_outcome is not None:
        content = _content(rows, covariates, found.copies_by_outcome)
        rows["unit"] = np.where(rows.groupby(content)["key"].transform("size") <= MOST_COPIES, content, rows["key"])
    rows["place"] = (
        rows["unit"] if survey.clusters is None else pd.Index(survey.clusters["unit"]).get_indexer(rows["unit"])
    )
    rows["fold"] = rows["place"] % experiment.folds

    design = found.design
    setup = setup_of(
        spec,
        design,
        found.strata,
        covariates,
        settings.seed,
        bool(found.sampling.clusters),
        forest=experiment.forest if experiment.estimator == "forest" else None,
        learner=experiment.learner,
        effort=experiment.effort,
    )
    modelled = rows.assign(outcome=rows["modelled_outcome"])
    plan = TrainingPlan.of(setup, experiment.folds)
    if until == "first fold":
        return first_step(setup, train(LocalRunner(modelled), setup, replace(plan, folds=1)).models)
    fewer = FewerRows.planned(setup, plan, found.sampling.cluster_size) if learning_only else None
    by_fold, smaller = train(LocalRunner(modelled), setup, plan, fewer)
    model = first_step(setup, by_fold)
    other = None
    if "customers" in config:
        other = LocalTable(config["customers"], table, settings, covariates, survey, found)
        model = other.closed(model)
    design, parameters, space = model.design, settings.parameters(model.design), settings.space(model.design)
    score = partial(score_rows, setup, model, by_fold)
    outputs = scored_columns(model, parameters.curve_columns)
    if smaller:
        score = partial(with_smaller_fits, score, model, smaller, len(parameters.curve_columns))
        outputs += [name for size in smaller for name in smaller_columns(size, len(parameters.curve_columns))]
    scored = score(modelled).set_axis(outputs, axis=1)
    read = [name for name in parameters.aliases if name not in scored and name not in rows]
    rows = pd.concat([rows, scored, table[read]], axis=1)
    predictions = ("expected", "stated", "estimated", *paid_errors(design).values(), *other_predictions(design))
    rows = rows.assign(**{name: rows[INTERNAL + name] for name in predictions})

    market = table[settings.market].astype(str) if settings.market else None
    in_totals = replace(parameters, weight=f"{INTERNAL}customers") if repeats or spec.count else parameters
    rows[f"{INTERNAL}customers"] = rows["customers"]
    other_rules, groupings = local_reported.add_columns(rows, table, settings, design)
    cells = LocalCustomers(rows, space, out_of_fold(in_totals), market, rows["fold"])
    held_out = HeldOutRows(cells, design, found.sampling, list(smaller))
    evidence = Evidence(
        held_out,
        settings.experiment_spec(),
        features,
        survey.sample,
        found.doubts + uncompared_rows(spec, uncompared) + model_doubts(model),
        other_rules,
        groupings,
    )
    if learning_only:
        return cells.run(learning_curve(evidence, cells.sample(len(rows), len(rows))))
    customers = LocalCustomers(
        rows[rows["is_served"]], space, parameters, None if market is None else market[rows["is_served"]]
    )
    if other:
        customers = other.customers(model, evidence, LocalCustomers)
    menus = choose_menus(customers, settings, Progress(), evidence=evidence)
    results = results_of(menus, settings, specs, model=model)
    return Policy(results.policy), results.held_out.to_json(), results.warnings


def column_specs(table: pd.DataFrame, names: list[str], market: str | None, categories=()) -> ColumnSpecs:
    specs = ColumnSpecs.of(map(ColumnSpec, names))
    for name in names:
        if name in categories:
            specs[name] = categories_spec(
                specs[name], pd.Series(texts(table[name])).str.lower().value_counts().to_dict()
            )
        elif name != market and table[name].dtype == object:
            specs[name] = text_spec(specs[name], table[name].dropna().astype(str).str.lower().value_counts().to_dict())
    if market:
        specs[market] = market_spec(specs[market], table[market].astype(str).value_counts().to_dict())
    return specs


def _hashes(values) -> np.ndarray:
    return hashing.mix(pd.util.hash_array(np.asarray(values))).view(np.int64)


def _recorded(column: pd.Series, keys) -> pd.Series:
    values = column.astype(float)
    values = values.fillna(0) if keys.missing == "zero" else values
    return values.mask(values.isin(as_stored(keys.unknown)))


def _rows(table: pd.DataFrame, settings: Settings, rejects: bool) -> pd.DataFrame:
    experiment = settings.experiment
    raw = _recorded(table[experiment.outcome.column], experiment.outcome)
    fate = local_ledger.fates(table, settings.experiment_spec(), raw, rejects)
    raw = raw.where(np.isin(fate, USED))
    recorded = raw
    modelled_outcome = raw * experiment.outcome.scale
    raw = raw * table[experiment.outcome.value] if experiment.outcome.value else raw
    rows = local_arms.arms(table, settings.experiment_spec()).assign(raw_outcome=raw, recorded_outcome=recorded)
    return rows.assign(
        outcome=raw * experiment.outcome.scale,
        modelled_outcome=modelled_outcome,
        fate=fate,
        named=local_ledger.named_types(table, settings.experiment_spec()),
        weight=table[settings.weight] if settings.weight else 1.0,
        known=table[experiment.propensity.column] if experiment.propensity.column else np.nan,
    )


def _design(rows: pd.DataFrame, settings: Settings, table: pd.DataFrame, is_compared: np.ndarray):
    """Also gives `rows` their arms."""
    sums = {"total": rows["weight"] * rows["outcome"], "squares": rows["weight"] * rows["outcome"] ** 2}
    seen = (
        rows.assign(**sums)[is_compared].dropna(subset="raw_outcome").groupby(["offer_type", "level"], as_index=False)
    )
    totals = {name: (name, "sum") for name in sums}
    levels = seen.agg(rows=("weight", "size"), customers=("weight", "sum"), least_chance=("known", "min"), **totals)
    levels = levels.assign(low=levels["level"], high=levels["level"])
    curves = [part.curve for part in settings.parameters().types]
    spec = settings.experiment_spec()
    largest = {name: table[name].max() for name in spec.paid_on}
    curves = [with_paid_ceiling(curve, largest) for curve in curves]
    usual = with_paid_ceiling(spec.baseline.usual, largest) if spec.baseline else None
    bundles = local_arms.tested_bundles(table, settings.experiment_spec())
    has_propensity = bool(settings.experiment.propensity.column)
    design = design_of(levels, list(settings.offers), curves, has_propensity, settings.offers, bundles, usual)
    tests = [
        (rows["offer_type"] == arm.offer_type) & ((arm.offer_type < 0) | (rows["level"] <= arm.high))
        for arm in design.arms
    ]
    rows["assigned"] = np.where(is_compared, np.select(tests, range(len(tests)), -1), -1)
    rows["arm"] = rows["assigned"].where(rows["raw_outcome"].notna(), -1)
    return replace(design, others=spec.others)


def _content(rows: pd.DataFrame, features: Features, with_outcome: bool) -> np.ndarray:
    columns = rows[[*features.aliases, *(["raw_outcome"] if with_outcome else [])]].assign(any_column=0)
    return _hashes(pd.util.hash_pandas_object(columns, index=False))


def _screened(rows: pd.DataFrame, table: pd.DataFrame, spec, costs: list[str]) -> Screened:
    seen = rows[rows["arm"] >= 0].sort_values("key").head(200_000)
    named = seen.assign(**{f"cost_{place}": table[name] for place, name in enumerate(costs)})
    return Screened(named, table.loc[seen.index, by_promise(other_columns(table.columns, spec, costs))[:MOST_COLUMNS]])


def _survey(rows: pd.DataFrame, set_aside: pd.DataFrame, features: Features, settings: Settings) -> Survey:
    count = len(rows)
    by_key = rows.assign(outcome=rows["raw_outcome"]).sort_values("key")
    sample = by_key.head(30_000)
    rows = pd.concat([rows, set_aside], ignore_index=True) if len(set_aside) else rows
    w, is_seen = rows["weight"], rows["arm"] >= 0
    y = rows["raw_outcome"].where(is_seen)
    market = rows[features.aliases[features.names.index(settings.market)]] if settings.market else 0.0
    sums = {"rows": is_seen, "assigned_customers": w, "customers": w * is_seen, "zeros": y == 0}
    sums |= {
        "negatives": y < 0,
        "total": w * y,
        "plain_total": y,
        "squares": y**2,
        "weight_squares": w**2,
        "counted": 1,
        "inverse": is_seen * w / rows["known"],
    }
    suspects = suspects_in(sample, count, settings.experiment_spec())
    sums["money"] = w * rows["outcome"]
    for place, value in enumerate(suspects):
        parts = {"rows": 1, "customers": w, "money": sums["money"]}
        sums |= {f"suspect_{name}_{place}": (rows["recorded_outcome"] == value) * part for name, part in parts.items()}
    groups = {"market": market, "stratum": rows["stratum"], "wave": rows["wave"], "arm": rows["assigned"]}
    flags = [features.aliases[features.names.index(name)] for name in settings.experiment_spec().eligible]
    groups |= {"eligible": (rows[flags] != 0).all(axis=1), "fate": rows["fate"], "named": rows["named"]}
    cells = pd.DataFrame({**groups, **sums, "inverse_square": sums["inverse"] ** 2})
    by_arm, fates = by_arm_and_fate(cells.groupby(list(groups), as_index=False).sum().assign(largest=y.abs().max()))
    tested = by_key[by_key["arm"] >= 0].head(30_000)
    survey = partial(Survey, count=count, suspects=suspects, fates=fates, tested=tested)
    furthest = (y - y.median()).abs().nlargest(MAX_OUTLIERS).index
    extremes = pd.DataFrame({"name": [f"row {place}" for place in furthest], "outcome": y[furthest]})
    others = y.drop(furthest).dropna()
    extremes = with_others(extremes, len(others), others.mean(), len(others) * others.var(ddof=0))
    if settings.experiment.cluster:
        clusters = rows[is_seen].groupby("unit", as_index=False).agg(arm=("arm", "min"), rows=("arm", "size"))
        size = (clusters["rows"] ** 2).sum() / clusters["rows"].sum()
        return survey(
            by_arm,
            sample,
            extremes,
            pd.DataFrame(),
            clusters.sort_values(["arm", "unit"]),
            len(clusters),
            size,
            units=local_ledger.unit_sums(rows.assign(market=market).head(count)),
        )
    if settings.experiment.count:
        return survey(by_arm, sample, extremes, NO_EQUAL_ROWS)
    parts = []
    for with_outcome in (0, 1):
        arms = rows[is_seen].groupby(_content(rows[is_seen], features, with_outcome))["arm"]
        groups = pd.DataFrame({"size": arms.size(), "one_arm": arms.min() == arms.max(), "with_outcome": with_outcome})
        parts.append(groups[groups["size"] <= MOST_COPIES].value_counts().rename("groups").reset_index())
    return survey(by_arm, sample, extremes, pd.concat(parts))
