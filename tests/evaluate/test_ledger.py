"""The ledger of rows by arm: its test and its bound against closed forms, and its doubts against known truths."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from benchmarks import flaws, local
from benchmarks.stated import costs, ledger
from coarse_spark import InputError
from coarse_spark.cli import main
from coarse_spark.config.loading import validated
from coarse_spark.config.settings import Settings
from coarse_spark.evaluate.checks.attrition import trimmed_means, uneven_loss, uneven_split
from tests.builders import job_config
from tests.evaluate.test_flaws import covers, fitted, plain

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
HALVES = {"planned": {"control": 0.5, "coupon": 0.5}}


def examined(case, **experiment):
    """The ledger by offer, and the doubts as one text, with no fit."""
    found = local.examined(case.table, case.config | {"experiment": case.config["experiment"] | experiment})
    return found.ledger.set_index("offer"), " ".join(doubt.text for doubt in found.doubts)


def test_trimmed_means_are_those_of_a_truncated_normal():
    outcomes = norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    move = norm.pdf(norm.ppf(0.15)) / 0.85
    assert trimmed_means(outcomes, np.ones(20_000), 0.15) == pytest.approx((move, -move), rel=1e-3)
    assert trimmed_means(np.array([0.0, 10]), np.array([3.0, 1]), 0.25) == pytest.approx((10 / 3 - 2.5, -2.5))


def test_chance_alone_is_rarely_taken_for_a_loss():
    """The groups differ both in their arms and in their losses, so the pooled rates differ by arm."""
    rng = np.random.default_rng(0)
    totals = np.array([[9_000, 500, 500], [500, 4_000, 4_000], *[[20, 2, 2]] * 50])
    rates = np.array([0.3, 0.001, *[0.05] * 50])[:, None]
    losses = rng.binomial(totals, rates, (1_000, *totals.shape))
    assert sum(uneven_loss(totals - lost, lost, 1) is not None for lost in losses) <= 1


def test_opposite_losses_in_two_markets_do_not_cancel():
    lost = np.array([[200_000, 0], [0, 200_000]])
    assert uneven_loss(1e6 - lost, lost, 1) == pytest.approx([1 / 9, 1 / 9], abs=0.002)


def test_a_split_is_judged_by_its_independent_rows():
    read = np.array([[1e6, 8.5e5]])
    assert uneven_split(read, np.array([0.5, 0.5]), 1) == pytest.approx([0.15, 0], abs=0.003)
    assert uneven_split(read, np.array([0.5, 0.5]), 5_000) is None


def test_an_arm_short_of_its_plan_is_not_said_to_pay():
    case = ledger.short_of_plan(np.random.default_rng(1), 0.0, rows=4_000)
    assigned, record, said = fitted(case)
    assert "'coupon' is short of rows" in said and not record["offers_pay"] and covers(case, assigned, record)
    assert record["profit"] > 2_000  # which is what would be claimed


def test_the_bound_holds_where_the_rows_lost_are_all_among_those_offered():
    """The coupon does nothing, and seems to work for just the fifth of the customers among whom the worst were lost."""
    case = plain(12_000, effect=0)
    table = case.table
    is_lost = (table["dose"] == 1) & (table["age"] > 0.85) & (table["sales"] < 18.5)
    case.table = table.assign(sales=table["sales"].mask(is_lost))
    case.config["offers"]["coupon"]["cost"] = 0.5
    case.profit = lambda level: -0.5 * level
    assigned, record, _ = fitted(case, outcome={"column": "sales", "missing": "unknown"})
    assert 0.1 < assigned["offer"].notna().mean() < 0.4 and covers(case, assigned, record)


def test_a_plan_that_was_kept_raises_nothing():
    for seed in range(4):
        table, said = examined(ledger.planned_split(np.random.default_rng(seed), 2.0))
        assert said == "" and table["planned"].to_numpy() == pytest.approx(table["read"].to_numpy(), rel=0.07)
    for since in (True, False):  # the plan is for everyone, or for the eligible
        _, said = examined(flaws.eligibility(np.random.default_rng(0), 2.0, since=since), propensity=HALVES)
        assert "short of rows" not in said
    assert examined(flaws.weights(np.random.default_rng(0), 6.0), propensity=HALVES)[1] == ""


def test_a_plan_names_business_as_usual_as_the_firm_does():
    case = costs.baseline(np.random.default_rng(0), 2.0, rows=2_000, usual=costs.LEVELS[1])
    for planned in (1, dict.fromkeys(costs.LEVELS, 0.33)):
        assert examined(case, propensity={"planned": {"coupon": planned}})[1] == ""
    table, said = examined(
        case, propensity={"planned": {"coupon": dict(zip(costs.LEVELS, (0.25, 0.5, 0.25), strict=True))}}
    )
    assert "'business as usual' is short" in said and table["planned"].tolist() == pytest.approx([1_000, 500, 500])
    case = costs.baseline_among_types(np.random.default_rng(0), 2.0, rows=2_000, untreated=True)
    table, _ = examined(case, propensity={"planned": {"coupon": 0.5, "shipping": 0.3, "control": 0.2}})
    assert table["planned"].tolist() == pytest.approx([1_000, 600, 400])


@pytest.mark.parametrize(
    ("planned", "message"),
    [
        ({"control": 0.5, "cupon": 0.5}, "'cupon' is none of the arms.*Did you mean 'coupon'"),
        ({"control": 0.5, "coupon": {1: 0.5}}, "does not for 'coupon 2'"),
        ({"control": 0.4, "coupon": {1: 0.2, 2: 0.2, 3: 0.2}}, "'coupon' at level 3"),
    ],
)
def test_a_plan_must_fit_the_arms(planned, message):
    with pytest.raises(InputError, match=message):
        examined(plain(600, levels=(0, 1, 2)), propensity={"planned": planned})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"propensity": {"planned": {"control": 0.5, "coupon": 0.4}}}, "add up to 0.9"),
        ({"propensity": HALVES | {"column": "chance"}}, "planned does not go with column"),
        ({"outcome": {"column": "sales", "window": 28}}, "give both observed"),
    ],
)
def test_keys_that_cannot_work_are_refused(keys, message):
    config = plain(10).config
    with pytest.raises(InputError, match=message):
        validated(Settings, config | {"experiment": config["experiment"] | keys}, "the config")


def test_rows_at_level_0_are_doubted_only_if_they_are_unlike_the_controls():
    case = plain(levels=(0, 1, 2))
    case.table["arm"] = np.where((case.table["dose"] == 0) & (case.table["id"] % 4 > 0), "control", "coupon")
    is_moved = (case.table["dose"] == 0) & (case.table["arm"] == "coupon")
    table, said = examined(case, offer="arm")
    assert said == "" and table.loc["control", "relabelled"] == is_moved.sum()
    case.table["sales"] -= 2 * is_moved
    assert f"{is_moved.sum()} rows name an offer in 'arm' and have level 0" in examined(case, offer="arm")[1]
    case.table.loc[is_moved, "dose"] = np.nan
    assert "name an offer and have no level" in examined(case, offer="arm")[1]


def test_gaps_read_as_zeros_may_differ_by_arm_unless_zeros_are_written_too():
    case = flaws.missing_outcomes(np.random.default_rng(0), 0.0)
    outcome = {"column": "sales", "missing": "zero"}
    table, said = examined(case, outcome=outcome)
    assert said == "" and table["gaps_as_zero"].sum() == case.table["sales"].isna().sum()
    case.table["sales"] = case.table["sales"].fillna(0).mask((case.table["dose"] == 0) & (case.table["id"] % 10 == 0))
    assert "read as 0 differ by arm" in examined(case, outcome=outcome)[1]


def test_rows_that_are_not_mature_are_counted_and_left_out():
    case = ledger.open_window(np.random.default_rng(0), 0.0)
    is_short = case.table["days"] < 28
    table, said = examined(case)
    assert said.startswith(f"Not mature yet: {is_short.sum():,} rows whose 'days'")
    assert table["used"].tolist() == case.table[~is_short].groupby("dose").size().tolist()
    case.table["days"] += 5 * case.table["dose"]
    assert "falls short of the window differ by arm" in examined(case)[1]


def test_clusters_that_grow_with_the_offer_are_doubted():
    rng = np.random.default_rng(0)
    for extra, is_doubted in ((0, False), (1, True)):
        case = plain(1_500)
        visits = 1 + rng.poisson(2 + extra * case.table["dose"])
        table = case.table.loc[case.table.index.repeat(visits)].rename(columns={"id": "user"})
        case.table = table.assign(id=np.arange(len(table)))
        table, said = examined(case, cluster="user")
        assert ("rows for each value of 'user' differ" in said) == is_doubted
        assert table["rows_per_unit"].tolist() == pytest.approx([3, 3 + extra], abs=0.2)


@pytest.mark.slow
def test_check_counts_every_fate_in_spark(spark, tmp_path, capsys):
    case = plain(4_000)
    table = case.table.assign(store=np.arange(4_000) // 2, days=np.where(case.table["id"] % 10 == 1, 3, 30))
    table["dose"] = (table["store"] % 2).astype(float)
    table["arm"] = np.where(table["dose"] > 0, "coupon", "control")
    table.loc[table["id"] % 8 == 0, "age"] = np.inf  # controls alone
    table.loc[table["id"] % 20 == 3, "sales"] = np.nan  # the treated alone
    table.loc[table["id"] % 200 == 2, "dose"] = 0
    table.loc[table["id"] % 200 == 6, "dose"] = np.nan
    outcome = {"column": "sales", "observed": "days", "window": 28}
    experiment = case.config["experiment"] | {"offer": "arm", "outcome": outcome, "propensity": HALVES}
    keys = case.config | {"experiment": experiment | {"cluster": "store"}, "bad_rows": "reject"}
    (tmp_path / "config.yaml").write_text(json.dumps(job_config(tmp_path, table, **keys)))

    main(["check", str(tmp_path / "config.yaml"), "--json"])
    found = json.loads(capsys.readouterr().out)
    counts = ["read", "set_aside", "not_mature", "without_outcome", "used", "relabelled"]
    assert pd.DataFrame(found["ledger"])[counts].to_numpy().tolist() == [
        [2_020, 500, 200, 0, 1_320, 20],
        [1_960, 0, 200, 200, 1_560, 0],
        [20, 0, 0, 0, 0, 20],
    ]
    assert "The rows set aside differ by arm: 'control' 24.8%, 'coupon' 0.0%" in " ".join(found["warnings"])
    main(["check", str(tmp_path / "config.yaml")])
    assert "Set aside" in capsys.readouterr().out.split("Rows by arm")[1].splitlines()[1]
