"""What must hold for any customers. Hypothesis is seeded, so every run tries the same ones."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from coarse_spark.core import BUDGET, AssignmentRule, ConcaveCurve, OfferSpace, OfferType
from coarse_spark.core.menus.lloyd import barycenter_update
from coarse_spark.core.menus.search import Effort, search
from coarse_spark.core.offers import Resource
from tests.builders import free_space, sample_of

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=120)
SHAPES = [("log", 1), ("power", 0.5), ("saturating", 0.4), ("quadratic", 6)]
TYPES = 2


def grid(low, high, *shape):
    """Multiples of an eighth, which make ties and zeros common."""
    return arrays(float, shape, elements=st.integers(8 * low, 8 * high).map(lambda value: value / 8))


@st.composite
def populations(draw):
    count = draw(st.integers(1, 25))
    return [draw(grid(low, high, TYPES, count)) for low, high in ((-3, 3), (-2, 8), (0, 3))]


@st.composite
def spaces(draw):
    curves = [ConcaveCurve(*draw(st.sampled_from(SHAPES)), draw(st.sampled_from([1, 1.5]))) for _ in range(TYPES)]
    types = [
        OfferType(name, curve, 1, 8, draw(st.sampled_from([(), (1, 2, 5, 8)])))
        for name, curve in zip("ab", curves, strict=True)
    ]
    return OfferSpace(tuple(types), allow_no_offer=draw(st.booleans()), bundles=draw(st.booleans()))


@st.composite
def menus(draw):
    size = draw(st.integers(1, 4))
    chosen = draw(arrays(int, (size, 1), elements=st.integers(0, TYPES - 1)))
    return np.where(chosen == np.arange(TYPES), draw(grid(1, 8, size, TYPES)), np.nan)


price = st.sampled_from([0, 0.3, 2.1])
RESOURCES = (BUDGET, Resource(cost=1, offer_type=0), Resource(customers=1), Resource(customers=1, offer_type=1))
prices = st.fixed_dictionaries(dict.fromkeys(RESOURCES, price))


@seeded
@given(populations(), spaces(), menus(), prices)
def test_an_update_never_loses_profit(customers, space, menu, prices):
    space, sample = space.with_prices(prices), sample_of(*customers)
    menu = space.nearest(menu)[None]
    updated, gain = barycenter_update(space, menu, sample.sums(space.scoring(menu)))
    assert gain >= 0
    assert sample.values(space, updated) >= sample.values(space, menu) + gain - 1e-9


@settings(seeded, max_examples=40)
@given(populations(), spaces())
def test_a_larger_menu_never_earns_less(customers, space):
    sample, menu, profits = sample_of(*customers), None, []
    for size in (1, 2, 3, 4):
        menu = search(space, sample, size, Effort(), menu)[0]
        profits.append(sample.best_profits(space, menu).sum())
    assert (np.diff([*profits, space.ideal(sample.matrix.T)[1].sum()]) >= -1e-9).all()


@seeded
@given(populations(), spaces(), menus(), prices, st.randoms(use_true_random=False), st.integers(1, 4))
def test_the_order_and_partitioning_of_rows_change_nothing(customers, space, menu, prices, random, parts):
    # Irrational levels, as different options that tie exactly are told apart by rounding.
    whole, rule = sample_of(*customers), AssignmentRule(menu * np.pi / 3, prices)
    order = np.array(random.sample(range(len(whole)), len(whole)))
    places = [rows for rows in np.array_split(order, parts) if len(rows)]
    pieces = [replace(whole, matrix=whole.matrix[:, rows], fingerprints=whole.fingerprints[rows]) for rows in places]
    segments = np.concatenate([rule.segments(space, piece) for piece in pieces])
    np.testing.assert_array_equal(segments, rule.segments(space, whole)[order])
    np.testing.assert_allclose(sum(rule.sums(space, piece) for piece in pieces), rule.sums(space, whole), atol=1e-9)


@seeded
@given(populations(), menus(), prices)
def test_each_customer_takes_the_most_profit_less_prices_times_use(customers, menu, prices):
    alpha, beta, cost = customers
    money, coupon_money, contact, place = map(prices.get, RESOURCES)
    net = [np.zeros(alpha.shape[1])]
    for slot, d in zip(*np.nonzero(~np.isnan(menu)), strict=True):
        spend = cost[d] * menu[slot, d]
        charge = money * spend + contact + (place if d else coupon_money * spend)
        net.append(alpha[d] + beta[d] * np.log(1 + menu[slot, d]) - spend - charge)
    segments = AssignmentRule(menu, prices).segments(free_space(TYPES), sample_of(*customers))
    assert np.choose(segments, net) == pytest.approx(np.max(net, axis=0), abs=1e-4)
