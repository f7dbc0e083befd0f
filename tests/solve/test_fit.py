import numpy as np
import pandas as pd
import pytest

from coarse_spark import CoarsePersonalizer, InputError
from tests.builders import frame_of, offers, population, profit_of
from tests.oracles import best_within_budget, brute_force, offer_table, random_customers


def fitted(spark, frame, **settings):
    df = spark.createDataFrame(frame)
    policy = CoarsePersonalizer(**{"offers": offers(), "id": "id"} | settings).fit(df)
    return policy.results, policy.transform(df).toPandas()


@pytest.fixture(scope="module")
def large(spark, tmp_path_factory):
    """More customers than the solver samples, with 0.1% carrying most of the profit."""
    alpha, beta, cost = random_customers(1, 120_000, 2)
    scale = np.where(np.arange(120_000) % 1000 == 0, 3000, 1)
    frame, path = frame_of(alpha * scale, beta * scale, cost * scale), tmp_path_factory.mktemp("large") / "data.parquet"
    frame.to_parquet(path)
    return frame, spark.read.parquet(str(path))


@pytest.mark.main_job
def test_listed_levels_give_the_proven_optimum_and_assignments_that_add_up(spark):
    customers, levels = random_customers(0, 300, 2), (0.5, 1, 2, 4, 8)
    (result,), assigned = fitted(spark, frame_of(*customers), offers=offers(levels=levels), segments=3)

    profits, _ = offer_table(*customers, [levels, levels])
    assert result["profit"] == pytest.approx(brute_force(profits, 3))
    assert result["full_profit"] == pytest.approx(np.maximum(profits.max(axis=0), 0).sum())
    assert assigned["expected_profit"].sum() == pytest.approx(result["profit"], rel=1e-9)
    assert assigned["expected_cost"].sum() == pytest.approx(result["cost"], rel=1e-9)
    menu = [(offer["offer"], offer["level"]) for offer in result["offers"]]
    assert menu == sorted(menu)
    for offer in result["offers"]:
        own = assigned[assigned["segment"] == offer["segment"]]
        assert (len(own), *set(own["offer"]), *set(own["level"])) == (
            offer["customers"],
            offer["offer"],
            offer["level"],
        )
        np.testing.assert_allclose(own["expected_profit"], profit_of(own, offer["offer"], offer["level"]))


def test_rare_valuable_customers_are_not_missed_and_partitions_do_not_matter(large):
    frame, df = large
    personalizer = CoarsePersonalizer(offers=offers(), id="id", segments=4)
    (result,) = personalizer.fit(df).results

    # Plain Lloyd on all rows, from the answer, finds nothing more to gain.
    menu = [(offer["offer"], offer["level"]) for offer in result["offers"]]
    for _ in range(30):
        profits = np.array([np.zeros(len(frame)), *(profit_of(frame, *offer) for offer in menu)])
        sums = frame.groupby(profits.argmax(axis=0)).sum()
        menu = [(n, min(sums[f"beta_{n}"][k] / sums[f"cost_{n}"][k] - 1, 10)) for k, (n, _) in enumerate(menu, 1)]
    assert profits.max(axis=0).sum() - result["profit"] < 2e-5 * result["full_profit"]
    assert result["passes"] <= 8
    assert result["history"] == sorted(result["history"])
    assert personalizer.fit(df.repartition(5)).results[0]["offers"] == result["offers"]


def test_many_copies_of_few_customers_need_no_id(spark):
    df = spark.range(90_000).selectExpr("0D AS alpha_a", "double(2 + 2 * (id % 3)) AS beta_a")
    (result,) = CoarsePersonalizer(offers={"a": {"max": 10, "cost": 1}}, segments=5).fit(df).results
    assert [(offer["level"], offer["customers"]) for offer in result["offers"]] == [
        (1, 30_000),
        (3, 30_000),
        (5, 30_000),
    ]


def test_awkward_markets_are_solved_side_by_side(spark):
    rows = [
        *[("three rows", 0.0, beta, 1.0) for beta in (2.0, 3.0, 4.0)],
        *[("nobody", -5.0, 1.0, 1.0)] * 4,
        *[("free", 0.0, 1.0, 0.0)] * 2,
        *[("falling", 2.0, beta, 1.0) for beta in (-1.0, 0.0)],
        *[("all zero", 0.0, 0.0, 0.0)] * 2,
    ]
    frame = pd.DataFrame(rows, columns=["city", "alpha_a", "beta_a", "cost_a"])
    frame = pd.concat([frame, population(0, 2000, 1).drop(columns="id").assign(city="big")])
    results, assigned = fitted(spark, frame, offers=offers(1), id=None, market="city")

    levels = {result["market"]: [offer["level"] for offer in result["offers"]] for result in results}
    assert len(levels.pop("big")) == 5
    assert levels == {"three rows": [1, 2, 3], "nobody": [], "free": [10], "falling": [0.1], "all zero": []}
    idle = assigned[assigned["city"] == "nobody"]
    assert (idle[["segment", "expected_profit", "expected_cost"]] == 0).all(axis=None)
    assert idle[["offer", "level"]].isna().all(axis=None)


def test_forced_offers_reach_customers_who_lose_money(spark):
    frame = pd.DataFrame({"id": [1, 2], "alpha_a": -5.0, "beta_a": [2.0, 4.0], "cost_a": 1.0})
    (result,), assigned = fitted(spark, frame, offers=offers(1), segments=1, allow_no_offer=False)
    assert result["profit"] == pytest.approx(-10 + 6 * np.log(3) - 4)
    assert assigned["level"].tolist() == [2, 2]


def test_the_papers_method_ends_at_a_fixed_point_of_algorithm_1(large):
    frame, df = large
    (result,) = CoarsePersonalizer(offers=offers(), id="id", segments=3, method="paper").fit(df).results
    menu = [(offer["offer"], offer["level"]) for offer in result["offers"]]
    choice = np.argmax([np.zeros(len(frame)), *(profit_of(frame, *offer) for offer in menu)], axis=0)
    for segment, (name, level) in enumerate(menu, start=1):
        ideal = (frame[f"beta_{name}"] / frame[f"cost_{name}"] - 1).clip(0.1, 10)
        assert level == pytest.approx(ideal[choice == segment].mean(), abs=1e-5)


def test_effects_per_arm_give_the_same_menu_as_their_curves(spark):
    frame = population(2, 400, 1)
    effects = {level: f"lift {level}" for level in (1, 2.5, 6)}
    frame = frame.assign(
        **{name: frame["alpha_a"] + frame["beta_a"] * np.log1p(level) for level, name in effects.items()}
    )
    (by_arm,), _ = fitted(spark, frame.drop(columns=["alpha_a", "beta_a"]), offers=offers(1, effects=effects))
    (by_curve,), _ = fitted(spark, frame, offers=offers(1, min=1, max=6))
    assert [o["level"] for o in by_arm["offers"]] == pytest.approx([o["level"] for o in by_curve["offers"]])


def test_other_shapes_and_bundles_meet_their_closed_forms(spark):
    frame = pd.DataFrame({"id": [1], "alpha_a": 0.0, "beta_a": 4.0, "alpha_b": 0.5, "beta_b": 3.0})
    power = {"max": 9, "cost": 1, "response": {"shape": "power", "exponent": 0.5}}
    quadratic = {"max": 9, "cost": {"value": 1, "exponent": 2}, "response": {"shape": "quadratic", "peak": 3}}
    (result,), assigned = fitted(spark, frame, offers={"a": power, "b": quadratic}, bundles=True)
    assert result["offers"][0]["levels"] == pytest.approx({"a": 4, "b": 1})
    assert assigned[["offer", "level_a", "level_b"]].iloc[0].tolist() == ["a + b", 4, 1]
    assert result["profit"] == pytest.approx((8 - 4) + (0.5 + 2.5 - 1))


def test_a_shared_budget_among_few_customers_is_near_the_milp(spark):
    customers, levels = random_customers(4, 40, 2), (1, 2, 4)
    frame = frame_of(*customers).assign(city=np.arange(40) % 2)
    results, assigned = fitted(spark, frame, offers=offers(levels=levels), segments=2, market="city", budget=25)
    best = best_within_budget(*offer_table(*customers, [levels, levels]), 2, 25, np.arange(40) % 2)
    assert assigned["expected_cost"].sum() <= 25
    assert assigned["expected_profit"].sum() == pytest.approx(sum(result["profit"] for result in results))
    assert assigned["expected_profit"].sum() >= 0.995 * best
    assert results[0]["budget"] == results[1]["budget"]


def test_a_budget_among_many_is_spent_to_the_last_customer(large):
    frame, df = large
    policy = CoarsePersonalizer(offers=offers(1, levels=[2]), id="id", budget=50_000).fit(df)
    (result,), profit, cost = policy.results, profit_of(frame, "a", 2), 2 * frame["cost_a"]
    order = (profit / cost).sort_values(ascending=False).index
    served = order[cost[order].cumsum() <= 50_000]
    assert result["offers"][0]["customers"] == len(served)
    assert result["profit"] == pytest.approx(profit[served].sum())
    assert result["budget"]["shadow_price"] == pytest.approx((profit / cost)[order[len(served)]], rel=1e-3)
    assert policy.totals(df)[0]["cost"] == pytest.approx(cost[served].sum())


def test_a_menu_of_every_offer_earns_no_more_than_full_personalisation(spark):
    df = spark.range(0, 60_000, 1, 2).selectExpr("id", "0D AS alpha_a", "3 + id / 60000 AS beta_a")
    (result,) = CoarsePersonalizer(offers={"a": {"levels": [1, 2], "cost": 1}}, id="id", budget=36_001).fit(df).results
    assert 0.9999 < result["share_of_full"] <= 1


@pytest.mark.filterwarnings("ignore:A limit runs out")
@pytest.mark.parametrize("identity", ["id", None])
def test_a_budget_runs_out_among_identical_customers(spark, identity):
    """They are identical as to offer a. Half of them differ in an offer that nobody wants."""
    df = spark.range(70_000).selectExpr(
        "id", "0D AS alpha_a", "5D AS beta_a", "-1D - id % 2 * id AS alpha_b", "0D AS beta_b"
    )
    own = {name: {"levels": [2], "cost": 1} for name in "ab"}
    policy = CoarsePersonalizer(offers=own, id=identity, budget=20_001).fit(df)
    assert policy.results[0]["cost"] == policy.totals(df)[0]["cost"] == 20_000


def test_each_market_keeps_within_its_own_budget(spark):
    frame = population(5, 6000).assign(city=np.tile(["x", "y"], 3000))
    results, assigned = fitted(spark, frame, market="city", segments=2, budget={"per_market": {"x": 300, "y": 1e9}})
    assert 290 < assigned.groupby("city")["expected_cost"].sum()["x"] <= 300
    assert results[0]["budget"]["shadow_price"] > 0 == results[1]["budget"]["shadow_price"]


def test_a_budget_that_cannot_pay_for_forced_offers_is_refused(spark):
    with pytest.raises(InputError, match="cannot pay for the cheapest offers"):
        fitted(spark, population(0, 50), budget=0.5, allow_no_offer=False)


def test_auto_takes_the_smallest_menu_that_reaches_its_share(spark):
    customers, levels = random_customers(0, 200, 2), (0.5, 1, 2, 4, 8)
    profits, _ = offer_table(*customers, [levels, levels])
    frontier = np.array([brute_force(profits, size) for size in range(1, 11)])
    (result,), _ = fitted(
        spark, frame_of(*customers), offers=offers(levels=levels), segments="auto", auto={"target_share": 0.97}
    )
    assert result["segments"] == 1 + np.argmax(frontier >= 0.97 * frontier[-1]) > 1


@pytest.mark.parametrize("keys", [{}, {"method": "paper", "segments": 1}, {"budget": 150}], ids=str)
def test_a_weight_counts_as_that_many_copies(spark, keys):
    frame = population(0, 150).assign(stands_for=np.arange(150) % 4 + 1)
    settings = {"offers": offers(levels=[1, 2, 4]), "segments": 3, "id": None} | keys
    (weighted,), assigned = fitted(spark, frame, weight="stands_for", **settings)
    (copied,), _ = fitted(spark, frame.loc[frame.index.repeat(frame["stands_for"])], **settings)
    assert weighted["customers"] == copied["customers"]
    assert weighted["profit"] == pytest.approx(copied["profit"], rel=5e-3 if "budget" in keys else 1e-9)
    assert assigned["expected_cost"] @ assigned["stands_for"] == pytest.approx(weighted["cost"])
    assert weighted["cost"] <= keys.get("budget", np.inf)


@pytest.mark.parametrize("bundles", [False, True])
def test_eligibility_gives_the_brute_force_optimum(spark, bundles):
    customers, levels = random_customers(2, 120, 2), (1, 3)
    may = np.random.default_rng(0).random((2, 120)) < 0.6
    own = {name: keys | {"eligible": f"may_{name}"} for name, keys in offers(levels=levels).items()}
    frame = frame_of(*customers).assign(may_a=may[0], may_b=may[1])
    (result,), assigned = fitted(spark, frame, offers=own, segments=3, bundles=bundles)
    profits = np.where(np.repeat(may, 2, axis=0), offer_table(*customers, [levels, levels])[0], -1e9)
    profits = np.vstack([profits, *(profits[a] + profits[b] for a in (0, 1) for b in (2, 3) if bundles)])
    assert result["profit"] == pytest.approx(brute_force(profits, 3)) == assigned["expected_profit"].sum()
    assert not any(assigned["offer"][~assigned[f"may_{name}"]].str.contains(name).any() for name in "ab")
