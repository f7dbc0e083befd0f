"""The truth that the first step is judged against, and the valuing of policies on real experiments."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from benchmarks.first_step import development_forms, fitting, simulation, unseen_forms, valuing
from benchmarks.first_step.experiments import OFFER, Experiment

FORMS = [*development_forms.FORMS.values(), *unseen_forms.FORMS.values()]


@pytest.mark.parametrize("place", range(len(FORMS)))
def test_simulated_arms_differ_from_the_control_by_the_stated_effect(place):
    campaign = simulation.Campaign(FORMS[place], 150_000, seed=1)
    table = campaign.table
    is_in = {arm: (table["offer"] == arm[0]) & (table["level"] == arm[1]) for arm in simulation.ARMS}
    for arm in simulation.ARMS[1:]:
        effect = campaign.effect(*arm)
        is_high = effect > effect.mean()
        for half in (is_high, ~is_high):
            treated = table["margin"][half & is_in[arm]]
            control = table["margin"][half & is_in["control", 0.0]]
            error = float(np.hypot(treated.sem(), control.sem()))
            assert treated.mean() - control.mean() == pytest.approx(effect[half].mean(), abs=4 * error)


def test_the_truth_follows_the_seed_and_not_the_rows_or_the_sample():
    def who_responds(campaign):
        numbers = campaign.table[campaign.features].select_dtypes("number")
        return numbers.corrwith(pd.Series(campaign.effect("voucher", 8.0)), method="spearman").to_numpy()

    campaign = development_forms.Campaign("tiers", 20_000, seed=1)
    fresh = campaign.fresh(20_000)
    for same in (fresh, development_forms.Campaign("tiers", 30_000, seed=1)):
        assert same.unit_cost == campaign.unit_cost
        assert who_responds(same) == pytest.approx(who_responds(campaign), abs=0.04)
    assert abs(fresh.table["score_0"].corr(campaign.table["score_0"])) < 0.03
    other = development_forms.Campaign("tiers", 20_000, seed=2)
    assert np.abs(who_responds(other) - who_responds(campaign)).max() > 0.2


def test_perfect_knowledge_agrees_with_trying_every_pair_of_offers():
    campaign = development_forms.Campaign("own_price", 2_000, seed=1)
    profits = np.array(list(campaign.profits()))
    best = max(np.maximum(one, other).clip(0).sum() for one, other in combinations(profits, 2))
    blanket = max(0, profits.sum(axis=1).max())
    share = (best - blanket) / (profits.max(axis=0).clip(0).sum() - blanket)
    assert campaign.captured_with_truth(2) == pytest.approx(share, abs=0.005)


def test_true_effects_through_the_peers_solver_come_near_perfect_knowledge():
    campaign = development_forms.Campaign("tiers", 5_000, seed=1)
    effects = {arm: campaign.effect(*arm) for arm in simulation.ARMS[1:]}
    table, offers = fitting.solver_input(effects, campaign.unit_cost)
    given = fitting.solved(table, offers, 4).predict(table).assign(customer_id=table["customer_id"])
    assert campaign.captured(given) == pytest.approx(campaign.captured_with_truth(4), abs=0.03)


def test_held_out_profit_is_the_true_one_where_chances_differ_by_stratum():
    rng = np.random.default_rng(0)
    rows = 12_000
    is_keen = rng.random(rows) < 0.5
    level = 2.0 * (rng.random(rows) < np.where(is_keen, 0.8, 0.3))
    margin = 10 * is_keen + 2 * level * is_keen + rng.standard_normal(rows)
    columns = {"keen": is_keen, "level": level, "offer": np.where(level > 0, OFFER, "control"), "margin": margin}
    experiment = Experiment(pd.DataFrame(columns).assign(customer_id=range(rows)), ["keen"], stratum="keen")

    costs = []

    def keen_only(split):
        assert not set(split.held_out["customer_id"]) & set(split.experiment.table["customer_id"])
        costs.append(split.cost)
        return 2.0 * split.held_out["keen"]

    scores = valuing.held_out_profits(experiment, keen_only, seed=0)
    assert np.mean(costs) == pytest.approx(1, abs=0.05)  # half gain 4 from 2 units; unweighted means would give 4
    assert scores.mean() == pytest.approx(0.5 * (4 - 2), abs=0.07)
    assert valuing.standard_error(scores, experiment) == pytest.approx(scores.std() / rows**0.5, rel=0.001)
