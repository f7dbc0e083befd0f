import itertools

import numpy as np
import pytest
from scipy.optimize import differential_evolution

from coarse_spark.core.menus.lloyd import (
    barycenter_update,
    line_search,
    lloyd_on_samples,
    paper_update,
    with_ideal_levels,
)
from coarse_spark.core.menus.search import Effort, _alike, search
from coarse_spark.core.sums import segment_sums
from tests.builders import free_space, listed_space, sample_of
from tests.oracles import best_within_budget, brute_force, offer_table, random_customers

LEVELS = [(0.5, 1, 2, 3, 5), (1, 2, 4, 8), (1, 3, 9)]


def best_profit(space, sample, size):
    return sample.best_profits(space, search(space, sample, size, Effort())[0]).sum()


@pytest.mark.parametrize("seed", range(24))
def test_listed_levels_reach_the_brute_force_optimum(seed):
    customers, size, allow = random_customers(seed, 10 + 20 * seed, 3), 1 + seed % 6, seed % 4 > 0
    expected = brute_force(offer_table(*customers, LEVELS)[0], size, allow)
    assert best_profit(listed_space(LEVELS, allow_no_offer=allow), sample_of(*customers), size) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_fine_grid_reaches_the_milp_optimum(seed):
    customers, levels = random_customers(seed, 80, 2), 2 * [tuple(np.arange(0.5, 10.1, 0.5))]
    profits, costs = offer_table(*customers, levels)
    expected = best_within_budget(profits, costs, 5, budget=np.inf)
    assert best_profit(listed_space(levels), sample_of(*customers), 5) >= expected * (1 - 1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_free_levels_match_a_global_optimiser(seed):
    alpha, beta, cost = random_customers(seed, 300, 2)

    def loss(levels, kinds):
        profits = alpha[kinds] + beta[kinds] * np.log1p(levels)[:, None] - cost[kinds] * levels[:, None]
        return -np.maximum(profits.max(axis=0), 0).sum()

    menus = itertools.combinations_with_replacement(range(2), 3)
    expected = max(
        -differential_evolution(loss, 3 * [(0.1, 10)], (list(kinds),), seed=0, tol=1e-6).fun for kinds in menus
    )
    assert best_profit(free_space(2), sample_of(alpha, beta, cost), 3) >= expected * (1 - 2e-4)


@pytest.mark.parametrize("seed", range(6))
def test_bundles_reach_the_brute_force_optimum(seed):
    customers, levels = random_customers(seed, 60, 2), [(1, 2, 5), (1, 4)]
    singles = np.vstack([offer_table(*customers, levels)[0], np.zeros(60)])
    bundles = np.array([singles[a] + singles[b] for a in (0, 1, 2, 5) for b in (3, 4, 5)])
    space = listed_space(levels, bundles=True)
    assert best_profit(space, sample_of(*customers), 3) == pytest.approx(brute_force(bundles, 3))


@pytest.mark.parametrize("seed", range(10))
def test_the_exact_update_never_loses_profit(seed):
    space, sample = free_space(3, bundles=seed % 2 == 1), sample_of(*random_customers(seed, 200, 3))
    rng = np.random.default_rng(seed)
    menus = np.where(rng.integers(3, size=(1, 4, 1)) == np.arange(3), rng.uniform(0.1, 10, (1, 4, 3)), np.nan)
    profits = []
    for _ in range(15):
        profits.append(sample.best_profits(space, menus[0]).sum())
        menus, _ = barycenter_update(space, menus, sample.sums(space.scoring(menus)))
    assert (np.diff(profits) >= -1e-9).all()
    assert profits[-1] > profits[0]


def test_the_two_updates_differ_when_costs_vary():
    space = free_space(1, allow_no_offer=False)
    sample = sample_of(np.zeros((1, 2)), np.array([[2.0, 20.0]]), np.array([[1.0, 4.0]]))
    menus = np.ones((1, 1, 1))
    sums = segment_sums(space.scoring(menus), with_ideal_levels(space, sample.matrix))
    assert paper_update(space, menus, sums).item() == pytest.approx((1 + 4) / 2)
    assert barycenter_update(space, menus, sums)[0].item() == pytest.approx(22 / 5 - 1)


def test_more_slots_than_distinct_customers_gives_each_their_ideal():
    sample = sample_of(np.zeros((1, 6)), np.array([[2.0, 4.0] * 3]), np.ones((1, 6)))
    assert best_profit(free_space(1), sample, 5) == pytest.approx(3 * (2 * np.log(2) - 1 + 4 * np.log(4) - 3))


@pytest.mark.parametrize("overshoot", [0.6, 2.5])
def test_a_line_search_undoes_a_step_of_the_wrong_length(overshoot):
    space, everyone = free_space(1), sample_of(*random_customers(0, 100_000, 1))
    best = search(space, everyone, 3, Effort())[:1]
    start = best * 0.96
    end = start + overshoot * (best - start)

    found, _, promised = line_search(space, *((menus, everyone.sums(space.scoring(menus))) for menus in (start, end)))

    np.testing.assert_allclose(found, best, rtol=0.01)
    assert promised[0] == pytest.approx(everyone.best_profits(space, best[0]).sum(), rel=3e-5)


def test_a_corrected_sample_promises_no_more_than_can_be_earned():
    """With similar customers and many offers, the correction alone would draw some offer far away."""
    space = free_space(1, allow_no_offer=False)
    for seed in range(10):
        beta = np.random.default_rng(seed).normal(2.7, 0.2, (1, 20_000))
        everyone = sample_of(np.zeros_like(beta), beta, np.ones_like(beta))
        sample = everyone.head(300)
        start = search(space, sample, 8, Effort())[:1]
        ((_, promised),) = lloyd_on_samples(space, [sample], [start], 1e-12, 200, [everyone.sums(space.scoring(start))])
        assert promised[0] < space.ideal(everyone.matrix.T)[1].sum()


@pytest.mark.parametrize("sign", [1, -1])
def test_menus_at_nearly_the_same_levels_count_as_one_optimum_on_either_side_of_zero(sign):
    menu = sign * np.array([[2.0, np.nan], [np.nan, 10.0]])
    closeness = np.array([0.04, 0.04])
    assert _alike(1.01 * menu, menu, closeness)
    assert not _alike(1.1 * menu, menu, closeness)
