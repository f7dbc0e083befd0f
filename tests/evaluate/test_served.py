"""Whether those served resemble those tested, against populations whose differences are known."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import coarse_spark
from benchmarks import local
from benchmarks.stated import ledger
from coarse_spark.data.features import Features
from coarse_spark.data.specs import ColumnSpec
from coarse_spark.evaluate.checks.populations import Population, compare
from tests.builders import job_config, table
from tests.evaluate.test_flaws import covers, fitted

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
COLUMNS = Features(tuple(map(ColumnSpec, "abc")))


def customers(rows=6_000, seed=0):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((rows, 3)).astype(np.float32)
    matrix[rng.random(rows) < 0.2, 2] = np.nan
    return matrix, rng.random(rows)


def compared(matrix, was_tested):
    tested, others = (Population(part, np.ones(len(part))) for part in (matrix[was_tested], matrix[~was_tested]))
    return compare(tested, others, COLUMNS)


def test_populations_that_are_alike_are_left_alone():
    for seed in range(30):
        matrix, draw = customers(2_000, seed)
        assert compared(matrix, draw < (0.05, 0.5, 0.98)[seed % 3]) is None


@pytest.mark.parametrize(
    ("is_outside", "columns"),
    [
        (lambda a, b, c: a > 0.5, {"a"}),
        (lambda a, b, c: (b > 0) & (b < 0.4), {"b"}),
        (lambda a, b, c: np.isnan(c), {"c"}),
        (lambda a, b, c: (a > 0) & (b > 0), {"a", "b"}),
        (lambda a, b, c: (a > 0) ^ (b > 0), {"a", "b"}),
        (lambda a, b, c: a + b > 0.5, {"a", "b"}),
    ],
)
def test_customers_outside_the_support_are_found_despite_a_few_strays(is_outside, columns):
    matrix, draw = customers()
    outside = is_outside(*matrix.T)
    reweighting = compared(matrix, ~outside | (draw < 0.001)).reweighting
    assert set(reweighting.differing) == columns
    assert np.mean((reweighting.ratios(matrix) == 0) == outside) > 0.97


def test_reweighted_rows_have_the_mean_of_those_served():
    matrix, draw = customers(12_000)
    was_tested = draw < np.where(matrix[:, 0] > 0.3, 0.8, 0.2)
    ratios = compared(matrix, was_tested).reweighting.ratios(matrix[was_tested])
    assert np.average(matrix[was_tested, 0], weights=ratios) == pytest.approx(matrix[:, 0].mean(), abs=0.05)


@pytest.mark.parametrize(("by", "message"), [("number", "'visits' is below"), ("tier", "'tier' is 'lapsed'")])
def test_customers_unlike_any_tested_get_no_offer_now_or_later(by, message):
    case = ledger.untested_customers(np.random.default_rng(0), 2.0, rows=5_000, by=by)
    case.config["experiment"]["folds"] = 2
    policy, record, (said,) = local.fit(case.table, case.config)
    assigned = policy.predict(case.table)
    assert message in said and f"about {case.table['dose'].isna().sum():,} customers" in said
    assert assigned["offer"][case.table["dose"].isna()].isna().all()
    assert record["offers_pay"] and covers(case, assigned, record)
    new = pd.DataFrame({"id": [0, 1], "age": 0, "basket": 0, "visits": [-9, 1], "tier": ["lapsed", "gold"]})
    assert policy.predict(new)["offer"].notna().tolist() == [False, True]


def test_that_the_ineligible_were_not_tested_is_no_news():
    case = ledger.untested_customers(np.random.default_rng(0), 2.0, rows=2_000, by="corner")
    case.config["offers"]["coupon"]["eligible"] = "may"
    assert local.check(case.table.assign(may=case.table["dose"].notna()), case.config) == []


def test_no_profit_is_claimed_for_an_untested_combination():
    case = ledger.untested_customers(np.random.default_rng(0), 2.0, rows=5_000, by="corner")
    assigned, record, said = fitted(case)
    assert "like next to no tested row" in said and not record["offers_pay"] and covers(case, assigned, record)
    assert record["profit"] == pytest.approx(1.5 * case.table["dose"].count(), rel=0.25)


@pytest.mark.parametrize("seen", [True, False])
def test_another_mix_of_customers_is_reweighted_for(seen):
    case = ledger.other_mix(np.random.default_rng(2), 4.0, rows=5_000, seen=seen)
    assigned, record, said = fitted(case)
    assert "differ from those tested in 'visits'" in said and record["offers_pay"] and covers(case, assigned, record)


@pytest.mark.slow
def test_spark_agrees_and_reports_the_ledger(spark, tmp_path):
    case = ledger.other_mix(np.random.default_rng(2), 4.0, rows=4_000, seen=False)
    case.table.loc[case.table["age"] > 1, ["dose", "sales"]] = np.nan
    case.config["experiment"]["folds"] = 2
    summary = coarse_spark.run(job_config(tmp_path, case.table, **case.config), spark)
    keys = pd.read_parquet(summary["curves"]).sort_values("id")["_cs_key"].to_numpy()
    _, record, warnings = local.fit(case.table, case.config, keys)

    for figure in ("profit", "low", "high"):
        assert summary["held_out"][figure] == pytest.approx(record[figure], rel=1e-4)
    assert summary["warnings"][:2] == warnings
    assigned = pd.read_parquet(summary["assignments"]).sort_values("id", ignore_index=True)
    assert assigned["offer"][case.table["age"] > 1].isna().all()
    assert table(summary, "ledger")["read"].tolist() == case.table.groupby("dose", dropna=False).size().tolist()
    assert "Rows by arm" in Path(summary["report"]).read_text(encoding="utf-8")
