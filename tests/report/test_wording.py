from types import SimpleNamespace

import pytest

from coarse_spark.report import wording
from coarse_spark.summary import Budget


def market(cost, amount=None, shadow_price=0.0, shared=False):
    budget = None if amount is None else Budget(amount=amount, shared=shared, shadow_price=shadow_price)
    return SimpleNamespace(baseline=None, cost=cost, budget=budget)


def test_a_shared_budget_is_counted_once():
    sentence = wording.budget_sentence([market(2000, 5000, 0.4, shared=True), market(2900, 5000, 0.4, shared=True)])
    assert "4,900 of a shared budget of 5,000. Shadow price 0.400" in sentence


def test_budgets_by_market_add_up_over_the_markets_that_have_one():
    sentence = wording.budget_sentence([market(2000, 2000, 0.4), market(1000, 3000), market(9000)])
    assert "In the 2 markets with a budget, offers cost 3,000 of 5,000. The budget binds in 1" in sentence


def test_a_slack_budget_is_said_to_be_slack():
    assert "keeps nobody from their best offer" in wording.budget_sentence([market(10, 50)])
    assert wording.budget_sentence([market(10)]) is None


@pytest.mark.parametrize(
    ("offers_pay", "personalising_pays", "verdict"),
    [
        (True, True, "Personalising pays"),
        (True, False, "Offers pay"),
        (False, True, "Not shown to pay"),
        (False, False, "Not shown to pay"),
    ],
)
def test_beating_a_blanket_offer_that_loses_money_is_no_gain(offers_pay, personalising_pays, verdict):
    held_out = SimpleNamespace(
        baseline=None, offers_pay=offers_pay, personalising_pays=personalising_pays, conclusion=None
    )
    assert wording.what_pays(held_out) == verdict


def test_a_loss_is_not_given_as_a_share_of_a_loss(make_summary):
    result = make_summary().results[0].model_copy(update={"profit": -4000, "full_profit": -2000})
    totals = wording.AllMarkets([result])
    assert wording.against_full(totals) == "-4,000 (against full personalisation's -2,000)"
