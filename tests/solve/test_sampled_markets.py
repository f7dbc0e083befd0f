"""Markets that are larger than their samples, so that the passes have work to do."""

from dataclasses import replace

import numpy as np
import pytest

from coarse_spark.solve import solver
from tests.builders import offers, population
from tests.solve.helpers import earned, fitted


def in_markets(seed, sizes):
    return population(seed, sum(sizes)).assign(market=np.repeat([f"m{place}" for place in range(len(sizes))], sizes))


@pytest.mark.parametrize(
    "keys",
    [
        {"limits": {"min_customers": 600}},
        {"limits": {"min_customers": 300}, "budget": {"per_market": 900}},
    ],
)
def test_markets_that_share_no_limit_keep_their_own_and_earn_about_what_whole_samples_do(keys):
    frame = in_markets(0, [4_000, 3_000, 900, 250])  # the last two are held whole, and the last can fill no offer
    keys = keys | {"offers": offers(), "market": "market", "segments": 3}

    sampled = fitted(frame, lambda sample: sample.head(1_500), **keys)

    assert earned(sampled, frame, keys) > 0.99 * earned(fitted(frame, **keys), frame, keys)
    assert [bool(result["offers"]) for result in sampled.results] == [True, True, True, False]


@pytest.mark.parametrize("more", [{}, {"budget": 1e6}, {"allow_no_offer": False}])
def test_a_sample_that_overcounts_its_market_does_not_lead_to_more_offers_than_can_be_filled(more):
    def overcounting(sample):
        head = sample.head(1_500)
        return replace(head, cutoff=head.cutoff / 1.05 * head.weights.sum() / len(sample))

    frame = population(1, 4_000)
    frame[["alpha_a", "alpha_b"]] += 5  # so that nobody is better left alone
    keys = {"offers": offers(), "segments": 3, "limits": {"min_customers": 2_020}} | more

    policy = fitted(frame, overcounting, **keys)

    assert len(policy.results[0]["offers"]) == 1
    assert earned(policy, frame, keys) > 0.99 * earned(fitted(frame, **keys), frame, keys)


def test_under_floors_alone_full_personalisation_is_as_without_them():
    frame = in_markets(2, [300, 500])
    keys = {"offers": offers(), "market": "market", "segments": 2}
    plain, floored = (fitted(frame, **keys, **more).results for more in ({}, {"limits": {"min_customers": 120}}))
    assert [each["full_profit"] for each in floored] == pytest.approx([each["full_profit"] for each in plain])


def test_slow_markets_lose_next_to_nothing_by_the_passes_that_they_are_spared(monkeypatch):
    frame = in_markets(3, [1_500] * 40)

    def results():
        return fitted(frame, lambda sample: sample.head(600), offers=offers(), market="market", segments=3).results

    spared = results()
    monkeypatch.setattr(solver, "_STRAGGLER_TOLERANCE", 0)
    patient = results()

    assert sum(len(each["history"]) for each in spared) < sum(len(each["history"]) for each in patient)
    profits = np.array([[each["profit"] for each in markets] for markets in (spared, patient)])
    assert profits[0] == pytest.approx(profits[1], rel=1e-3)
    assert profits[0].sum() == pytest.approx(profits[1].sum(), rel=5e-5)
