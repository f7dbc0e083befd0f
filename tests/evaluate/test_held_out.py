import numpy as np
import pandas as pd
import pytest

import coarse_spark
from benchmarks import local
from benchmarks.designs import simulate
from coarse_spark.evaluate.value import Value
from coarse_spark.evaluate.verdict import verdict
from tests.builders import job_config


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_intervals_cover_the_true_profit_under_dependent_assignment(spark, tmp_path):
    """Twenty markets are twenty experiments that share one run; benchmarks/honesty.py runs separate ones."""
    simulation = simulate("smooth", 40_000, seed=0, assignment="dependent", features=5, noise=4)
    simulation.data["city"] = simulation.data["id"] % 20
    config = job_config(tmp_path, simulation.data, **simulation.settings(market="city", segments=3))
    summary = coarse_spark.run(config, spark)

    assigned = pd.read_parquet(summary["assignments"])
    errors = []
    for result in summary["results"]:
        own = assigned.assign(offer=assigned["offer"].where(assigned["city"] == int(result["market"])))
        held_out = result["held_out"]
        errors.append(
            (held_out["profit"] - simulation.true_profit(own)) / (held_out["high"] - held_out["profit"]) * 1.96
        )
    assert np.mean(np.abs(errors) < 1.96) >= 0.85
    assert 0.55 < np.std(errors) < 1.45
    assert summary["held_out"]["low"] < simulation.true_profit(assigned) < summary["held_out"]["high"]
    assert any("The arms depend on" in warning for warning in summary["warnings"])


@pytest.mark.parametrize(
    ("profit", "gain", "doubts", "offers", "claims", "words"),
    [
        (100, 50, [], True, ("pays", True, True), "personalising them beats"),
        (100, 10, [], True, ("pays", True, False), "personalising is not shown"),
        (15, 65, [], True, ("cannot_tell", False, False), "Cannot tell. Making any offer is not shown to pay"),
        (-100, -100, [], True, ("loses", False, False), "lose money"),
        (100, 50, ["Too few."], True, ("cannot_tell", False, False), "Cannot tell. Too few."),
        (-100, 0, ["Too few."], True, ("cannot_tell", False, False), "Cannot tell. Too few."),
        (100, 50, [], False, ("no_offer", False, False), "the policy makes none"),
    ],
)
def test_the_verdict_claims_only_what_the_intervals_show(profit, gain, doubts, offers, claims, words):
    record = verdict(*(Value(value, value - 20, value + 20, 10) for value in (profit, gain)), doubts, offers, True)
    assert (record["conclusion"], record["offers_pay"], record["personalising_pays"]) == claims
    assert words in record["verdict"]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_blanket_offer_is_the_best_for_those_who_may_have_it():
    """Customers who were never tested get nothing, so they must not hold its level down."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": range(3_000), "dose": rng.choice([0.0, 1, 3, 9], 3_000), "days": rng.random(3_000)})
    table["sales"] = 4 * np.log1p(table["dose"]) + rng.normal(size=3_000)
    table.loc[table["days"] > 0.6, ["dose", "sales"]] = np.nan
    experiment = {"outcome": "sales", "level": "dose", "features": ["days"], "folds": 2}
    _, record, _ = local.fit(table, {"segments": 1, "offers": {"coupon": {"cost": 1}}, "experiment": experiment})
    best = table["sales"].count() * (4 * np.log(4) - 3)  # at level 3
    assert record["blanket"]["profit"] == pytest.approx(best, rel=0.1)
    assert abs(record["gain_over_blanket"]["profit"]) < 0.01 * best
