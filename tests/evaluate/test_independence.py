"""The check that what came before the offer is independent of the arm, on experiments whose flaw is known."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import local
from benchmarks.flaws import Case
from benchmarks.stated import independence
from coarse_spark import InputError
from coarse_spark.config.settings import Config, Settings
from coarse_spark.core import Arm, ConcaveCurve, Design
from coarse_spark.evaluate.checks.independence.comparison import Comparison
from coarse_spark.evaluate.checks.independence.names import hint_of
from coarse_spark.evaluate.checks.independence.variables import Variable, read_other
from coarse_spark.pipeline.experiments.proposal import propose
from coarse_spark.pipeline.run import check_job

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROWS = 4_000


def sound(seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"id": range(ROWS), "age": rng.normal(size=ROWS), "dose": rng.integers(2, size=ROWS)})
    return rng, table.assign(sales=20 + table["dose"] + rng.normal(0, 3, ROWS))


def config(offer=None, weight=None, **experiment):
    keys = {"outcome": "sales", "level": "dose", "features": ["age"], "folds": 2} | experiment
    offers = {"coupon": {"cost": 0.1} | (offer or {})}
    return {"id": "id", "segments": 1, "weight": weight, "offers": offers, "experiment": keys}


def stated(case, **experiment):
    return case.config | {"experiment": case.config["experiment"] | {"folds": 2} | experiment}


def comparison(arm, outcome):
    rows = np.bincount(arm)
    design = Design((ConcaveCurve(),), (Arm(-1, 0, 0, 0, 0, rows[0]), Arm(0, 1, 1, 1, 1, rows[1])))
    return Comparison(design, arm, outcome, np.ones(len(arm)), (np.zeros(len(arm), int),))


@pytest.mark.parametrize(("treated", "groups"), [(0.5, 2), (0.95, 10), (0.9, 400)])
def test_chance_passes_no_more_often_than_the_p_value_says(treated, groups):
    rng = np.random.default_rng(0)
    arms = comparison((rng.random(1_000) < treated).astype(int), np.zeros(1_000))
    columns = (Variable("", "text", rng.integers(groups, size=1_000).astype(float)) for _ in range(400))
    assert np.mean([arms.strength(column) > np.log(20) for column in columns]) < 0.06


def test_the_adjusted_effect_is_the_mean_of_the_strata():
    rng = np.random.default_rng(0)
    week = rng.integers(2, size=20_000)
    arm = (rng.random(20_000) < np.where(week, 0.5, 0.1)).astype(int)
    outcome = 5 * week + np.where(week, 0, 4) * arm + rng.normal(size=20_000)
    means = pd.Series(outcome).groupby([week, arm]).mean().unstack()
    adjusted = comparison(arm, outcome).adjusted_for(Variable("", "number", week.astype(float)))
    assert adjusted.effects[1] == pytest.approx(np.average(means[1] - means[0], weights=np.bincount(week)), abs=0.02)


@pytest.mark.parametrize(
    ("cells", "shown"),
    [
        (["2025-11-17 08:00:00", "2025-11-27 09:30:00"], "2025-11-17"),
        ([b"17/11/2025", bytearray(b"27/11/2025")], "2025-11-17"),
        ([20251117, 20251127], "2025-11-17"),
        (["$1,200.50", "$3"], "1,200.5"),
        (["Y", "N"], "1"),
        (["n/a", b"\xff"], "empty"),
    ],
)
def test_a_column_without_a_role_is_read_by_what_it_holds(cells, shown):
    variable = read_other("", pd.Series(cells))
    assert variable.shown(variable.values[0]) == shown


@pytest.mark.parametrize("seed", range(4))
def test_a_sound_experiment_in_a_wide_table_raises_nothing(seed):
    case = independence.wide_table(np.random.default_rng(seed), 2.0, ROWS)
    assert local.check(case.table, case.config) == []


def judged(case: Case, **experiment):
    policy, record, warnings = local.fit(case.table, stated(case, **experiment))
    assert record["low"] <= case.earned(policy.predict(case.table)) <= record["high"]
    return record, " ".join(warnings)


def test_a_feature_measured_afterwards_is_valued_both_ways():
    case = independence.measured_afterwards(np.random.default_rng(1), 0.0, ROWS)
    record, _ = judged(case)
    assert record["profit"] > ROWS and record["conclusion"] == "cannot_tell"
    assert "'points' differs by arm" in record["verdict"]
    doubts = local.check(case.table, case.config)
    assert "points" not in propose(Settings(**case.config), doubts).experiment["features"]


def test_offers_that_pay_on_both_readings_pay():
    record, said = judged(independence.measured_afterwards(np.random.default_rng(1), 5.0, ROWS))
    assert record["offers_pay"] and "'points' differs by arm" in said


def test_a_feature_that_hides_the_effect_is_not_taken_for_no_effect():
    rng, table = sound()
    table["visits"] = table["dose"] + rng.normal(size=ROWS)
    table["sales"] += 3 * table["visits"] - 2 * table["dose"]
    _, record, _ = local.fit(table, config(features=["visits"]))
    assert record["conclusion"] == "cannot_tell" and "'visits'" in record["verdict"]


def test_only_a_written_estimate_states_that_arms_follow_the_features():
    case = independence.measured_afterwards(np.random.default_rng(1), 0.0, ROWS)
    for keys, is_stated in (({}, False), ({"propensity": "estimate"}, True)):
        dumped = Settings(**stated(case, **keys)).model_dump(exclude_none=True)
        (doubt,) = local.check(case.table, dumped)
        assert not doubt.decisive and bool(doubt.shifts) != is_stated


@pytest.mark.parametrize("seed", range(4))
def test_a_batch_is_named_until_the_config_says_what_it_is(seed):
    case = independence.unnamed_batches(np.random.default_rng(seed), 0.0, ROWS)
    name = case.table.columns[5]
    (doubt,) = local.check(case.table, case.config)
    assert repr(name) in doubt.text and doubt.is_ambiguity
    proposed = propose(Settings(**case.config), [doubt]).experiment
    assert local.check(case.table, case.config | {"experiment": proposed}) == []
    assert local.check(case.table, stated(case, recorded_after=[name])) == []


def test_the_data_overrule_a_name():
    case = independence.unnamed_batches(np.random.default_rng(11), 0.0, name="visit_date")
    assert case.table["visit_date"].nunique() == 28
    record, said = judged(case)
    assert not record["offers_pay"] and "experiment.wave: visit_date" in said


def test_a_stratum_is_named_and_not_the_features_that_go_with_it():
    rng, table = sound()
    table["c1"] = (table["age"] + rng.normal(size=ROWS) > 0.7).astype(int)
    table["dose"] = (rng.random(ROWS) < np.where(table["c1"], 0.83, 0.37)).astype(int)
    table["sales"] += 4 * table["c1"]
    assert [doubt.keys for doubt in local.check(table, config())] == [{"propensity.by": ["c1"]}]


@pytest.mark.parametrize(("spread", "keys"), [(2, [{"cluster": "c1"}]), (0, [])], ids=["stores", "hash buckets"])
def test_groups_randomised_whole_are_named_if_their_outcomes_differ(spread, keys):
    rng, table = sound()
    table["c1"] = 2 * rng.integers(20, size=ROWS) + table["dose"]
    table["sales"] += rng.normal(0, spread, 40)[table["c1"]]
    assert [doubt.keys for doubt in local.check(table, config())] == keys
    assert local.check(table, config(cluster="c1")) == []


def test_a_known_propensity_accounts_for_the_shares():
    case = independence.unnamed_batches(np.random.default_rng(0), 0.0, ROWS, name="batch")
    case.table["chance"] = case.table.groupby(["batch", "dose"])["id"].transform("size")
    case.table["chance"] /= case.table.groupby("batch")["id"].transform("size")
    assert local.check(case.table, stated(case, propensity={"column": "chance"})) == []


def test_a_cost_as_billed_supports_no_claim():
    record, _ = judged(independence.billed_cost(np.random.default_rng(0), 0.0, ROWS))
    assert "paid_on: billed" in record["verdict"] and not record["offers_pay"]


@pytest.mark.parametrize("keys", [{"offer": {"cost": "amount"}}, {"outcome": {"column": "sales", "value": "amount"}}])
def test_an_amount_that_the_offer_changed_supports_no_claim(keys):
    rng, table = sound()
    table["amount"] = rng.gamma(9, 1, ROWS)
    assert local.check(table, config(**keys)) == []
    table["amount"] += table["dose"]
    (doubt,) = local.check(table, config(**keys))
    assert doubt.decisive and "'amount' differs by arm" in doubt.text


def test_weights_may_follow_the_outcome_but_not_the_offer():
    rng, table = sound()
    table["by_outcome"] = np.where(table["sales"] > 21.3, 1, 5)
    table["by_arm"] = np.where(table["dose"], 1, 5)
    table["by_effect"] = 1 + rng.poisson(1 + table["dose"])
    found = {name: local.check(table[[*table.columns[:4], name]], config(weight=name)) for name in table.columns[4:]}
    kinds = {name: [doubt.is_ambiguity for doubt in doubts] for name, doubts in found.items()}
    assert kinds == {"by_outcome": [], "by_arm": [False], "by_effect": [True]}


def test_eligibility_that_the_offer_changed_is_valued_both_ways():
    _, table = sound()
    table["may"] = table["sales"] > 15 + 3 * table["dose"]  # the coupon drives away those who spend least
    warning, doubt = local.check(table, config({"eligible": "may"}))
    assert "not eligible by 'may'" in warning.text and doubt.shifts[0][1] < -0.3


def test_recorded_after_takes_only_a_column_without_a_role():
    with pytest.raises(ValueError, match="recorded_after: 'age' has a role"):
        Settings(**config(recorded_after=["age"]))
    with pytest.raises(InputError, match=r"no column 'sale'. Did you mean 'sales'"):
        local.check(sound()[1], config(recorded_after=["sale"]))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_check_proposes_the_wave_of_a_wide_table(spark, tmp_path, kind):
    rng = np.random.default_rng(0)
    case = independence.unnamed_batches(rng, 0.0, ROWS, name="batch")
    table = case.table.assign(**independence.later_columns(rng, case.table), nested=[[1]] * ROWS, at=pd.Timestamp(0))
    path = tmp_path / f"data.{kind}"
    table.to_csv(path, index=False) if kind == "csv" else table.to_parquet(path, coerce_timestamps="us")
    keys = {"input": path, "output": tmp_path / "out", "mlflow": {"enabled": False}}
    check = check_job(Config(**case.config, **keys), spark)
    assert check.proposed.experiment == case.config["experiment"] | {"wave": "batch"}
    assert check.warnings == [doubt.text for doubt in local.check(table.drop(columns="nested"), case.config)]


@pytest.mark.slow
def test_a_cost_that_is_empty_for_controls_is_refused_with_the_remedy(spark, tmp_path):
    case = independence.billed_cost(np.random.default_rng(0), 0.0, 400)
    case.table.assign(billed=case.table["billed"].where(case.table["dose"] > 0)).to_parquet(tmp_path / "in.parquet")
    keys = {"input": tmp_path / "in.parquet", "output": tmp_path / "out", "mlflow": {"enabled": False}}
    for bad_rows in ("error", "reject"):
        with pytest.raises(InputError, match=r"(?s)'billed'.*paid_on"):
            check_job(Config(**case.config, **keys, bad_rows=bad_rows), spark)


@pytest.mark.parametrize(
    ("name", "came_before"), [("post_code", True), ("postCode", True), ("sales_region", True), ("post_spend", False)]
)
def test_a_place_is_not_taken_for_something_that_happened_later(name, came_before):
    assert (hint_of(name) > 0) == came_before
