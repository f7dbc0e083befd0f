"""What a cost is paid on stays in its range at every level, and full personalisation bounds every menu."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from coarse_spark.core import ConcaveCurve, FreeCurve, OfferSpace, OfferType, Restriction
from coarse_spark.core.curves import dot
from coarse_spark.core.rule import AssignmentRule
from tests.builders import sample_of

ARMS = np.array([2.0, 3.0, 5.0])


def expected_values(curve, at_arms, levels, arms=ARMS):
    """(levels, N)."""
    responses = curve.response(arms)
    paid = curve.paid_coefficients(np.zeros(at_arms.shape[1]), at_arms, responses, np.ones(len(arms)))
    curve = curve.with_paid_in_range(responses, levels.min(), levels.max())
    return dot(curve.paid_on_basis(paid).T, curve.paid_basis(levels[:, None]))


@pytest.mark.parametrize(
    ("curve", "arms"),
    [
        (ConcaveCurve(), ARMS),
        (ConcaveCurve("power", 0.7), ARMS),
        (ConcaveCurve("quadratic", 3.5), ARMS),
        (FreeCurve(tuple(np.log1p(ARMS))), ARMS),
        (FreeCurve((-4.0, -1.0, 1.0, 5.0), signed=True), np.array([-4.0, -1.0, 1.0, 5.0])),
    ],
)
def test_a_chance_stays_from_0_to_1(curve, arms):
    at_arms = np.random.default_rng(0).choice([0, 0.02, 0.5, 0.98, 1], (len(arms), 500))
    levels = np.linspace(-9 if arms.min() < 0 else 0.1, 40, 400)
    chances = expected_values(replace(curve, paid_on="used", paid_ceiling=1.0), at_arms, levels, arms)
    assert chances.min() > -1e-12 and chances.max() < 1 + 1e-12
    assert np.ptp(chances) > 0.99


def test_beyond_the_arms_a_falling_line_stays_flat_and_a_rising_one_goes_on():
    levels = np.array([0.5, 2, 4, 5, 20])
    lines = np.column_stack([9 - 4 * np.log1p(levels), 1 + 2 * np.log1p(levels)])
    at_arms = np.column_stack([9 - 4 * np.log1p(ARMS), 1 + 2 * np.log1p(ARMS)])
    lines[-1, 0] = lines[-2, 0]
    lines[0, 1] = lines[1, 1]
    np.testing.assert_allclose(expected_values(ConcaveCurve(paid_on="sales"), at_arms, levels), lines)


@pytest.mark.parametrize("highest", [12, 1_000])
def test_a_rising_chance_follows_its_line_up_to_1_however_far_the_offers_go(highest):
    levels = np.append(np.linspace(2, 12, 50), highest)
    curve = ConcaveCurve(paid_on="used", paid_ceiling=1.0)
    chances = expected_values(curve, 0.5 * np.log1p(ARMS)[:, None], levels)[:, 0]
    np.testing.assert_allclose(chances, np.minimum(0.5 * np.log1p(levels), 1), atol=0.02)


@pytest.mark.parametrize("bundles", [False, True])
def test_no_menu_of_forced_offers_beats_full_personalisation(bundles):
    """A menu of the first type alone leaves those who are barred from it without the second, which loses money."""
    rng = np.random.default_rng(0)
    is_barred = rng.random(50) < 0.5
    alpha = np.array([rng.normal(1, 1, 50) * ~is_barred, np.full(50, -5.0)])
    sample = sample_of(alpha, np.zeros((2, 50)), np.zeros((2, 50)))
    sample = replace(sample, matrix=np.vstack([sample.matrix, is_barred]))
    types = (
        OfferType("a", ConcaveCurve(), 1, 1, (1.0,), restrictions=(Restriction(),)),
        OfferType("b", ConcaveCurve(), 1, 1, (1.0,)),
    )
    space = OfferSpace(types, allow_no_offer=False, bundles=bundles)
    offers = [[1, np.nan], [np.nan, 1], [1, 1]][: 3 if bundles else 2]
    menus = [np.array(menu) for size in (1, 2) for menu in itertools.combinations(offers, size)]
    best = max(space.value(menu, AssignmentRule(menu).sums(space, sample)) for menu in menus)
    assert space.for_full_personalisation().ideal(sample.matrix.T)[1].sum() == pytest.approx(best)
    assert best == pytest.approx(alpha[0].sum())
