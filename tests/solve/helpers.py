import numpy as np
import pandas as pd
import pytest

from benchmarks.local import LocalCustomers, column_specs
from coarse_spark import Policy
from coarse_spark.config.settings import Settings
from coarse_spark.core import hashing
from coarse_spark.data.specs.on_pandas import rule_value
from coarse_spark.data.values import checksums, texts
from coarse_spark.pipeline.menus import choose_menus
from coarse_spark.pipeline.results import results_of
from coarse_spark.pipeline.rules import RuleInputs
from coarse_spark.spark.progress import Progress
from tests import builders

LEVELS = (0.5, 1.5, 4.0)


def keyed(frame):
    """The frame with the columns that `LocalCustomers` needs."""
    rows = frame.assign(key=hashing.mix(frame["id"].to_numpy()).view(np.int64), weight=frame.get("weight", 1.0))
    return rows.assign(unit=rows["key"], tie_breaker=checksums(texts(frame["id"])))


def fitted(frame, sampled=None, **keys):
    """Without Spark, on a sample that holds every customer or on what `sampled` makes of that."""
    settings, rules = Settings(id="id", **keys), None
    rows = keyed(frame)
    specs = column_specs(frame, settings.rule_features, settings.market)
    if settings.rules:
        rules = RuleInputs.of(settings, specs)
        rows = rows.assign(**{alias: rule_value(frame[spec.name], spec) for alias, spec in rules.columns.items()})
    customers = LocalCustomers(rows, settings.space(), settings.parameters(), frame.get("market"))
    if sampled:
        whole = customers.sample(len(frame), len(frame))
        customers.sample = lambda *_: list(map(sampled, whole))
    menus = choose_menus(customers, settings, Progress(), allowed_trees=rules.allowed_trees if rules else None)
    return Policy(results_of(menus, settings, specs, rules=rules).policy)


def random_limits(seed, customers, floor=False, **levels):
    """Any mix, each of which is likely to bind."""
    rng, offers = np.random.default_rng(seed), builders.offers(**levels)
    limits = {"max_offered": int(customers * rng.uniform(0.3, 0.8)), "min_return": rng.uniform(1.3, 2.2)}
    keys = {"limits": {key: value for key, value in limits.items() if rng.random() < 0.6}, "offers": offers}
    keys |= {"budget": customers * rng.uniform(0.2, 1)} if rng.random() < 0.6 else {}
    offers["a"] |= {"budget": customers * rng.uniform(0.05, 0.4)} if rng.random() < 0.6 else {}
    offers["b"]["max_customers"] = int(customers * rng.uniform(0.1, 0.5))
    keys["limits"] |= {"min_customers": int(customers * rng.uniform(0.08, 0.25))} if floor else {}
    return keys


def assert_kept(given, keys):
    given = given[given["offer"].notna()]
    weight, limits, budget = given.get("weight", 1.0 + 0 * given["level"]), keys.get("limits", {}), keys.get("budget")
    cost, market = weight * given["expected_cost"], given.get("market", 0 * given["segment"])
    spends = cost.groupby(market).sum() if isinstance(budget, dict) else cost.sum()
    assert np.all(spends <= (budget["per_market"] if isinstance(budget, dict) else budget or np.inf) * (1 + 1e-11))
    assert weight.sum() <= limits.get("max_offered", np.inf) + 1e-7
    assert (weight * given["expected_profit"] + cost).sum() >= limits.get("min_return", -1e9) * cost.sum() * (
        1 - 1e-11
    ) or not len(given)
    assert (weight.groupby([market, given["segment"]]).sum() >= limits.get("min_customers", 0) - 1e-7).all()
    for name, offer in keys["offers"].items():
        assert cost[given["offer"] == name].sum() <= offer.get("budget", np.inf) * (1 + 1e-11)
        assert weight[given["offer"] == name].sum() <= offer.get("max_customers", np.inf) + 1e-7


def earned(policy, frame, keys):
    given = pd.concat([frame, policy.predict(frame)], axis=1)
    assert_kept(given, keys)
    profit = (given["expected_profit"] * given.get("weight", 1)).sum()
    assert profit == pytest.approx(sum(result["profit"] for result in policy.results), rel=1e-9, abs=1e-9)
    return profit
