"""Six forms that are no GLM, for use while the first step is being changed."""

import numpy as np

from benchmarks.first_step import simulation
from benchmarks.first_step.simulation import Customers, Dose, Form, Response, sigmoid


def tiers(c: Customers, kind: int, dose: Dose) -> Response:
    """Sharp thresholds on very skewed features decide who responds, and the offer adds to the chance."""
    chance = 0.05 + 0.08 * (c.x[0] > 0.5) + 0.1 * sigmoid(2 * c.x[1])
    responds = (c.x[0] < 0.5) * (c.x[2 + kind] > 0.2) + 0.5 * (c.x[4] > 1)
    return chance + (0.015 + 0.16 * responds) * dose**0.7, 40 * np.exp(0.25 * c.x[5])


def three_way(c: Customers, kind: int, dose: Dose) -> Response:
    """Counts of orders, lifted where three features agree in sign."""
    orders = 0.25 + 0.6 * sigmoid(1.5 * c.x[0] + 0.5 * c.region[0]) + 0.1 * np.abs(c.x[1])
    agreement = np.tanh(2 * c.x[2] + 0.8) * np.tanh(2 * c.x[3] + 0.8) * np.tanh(2 * c.x[4 + kind])
    return orders + 0.3 * (0.7 + 2.2 * agreement).clip(0) * dose**0.6, 12.0


def trading_up(c: Customers, kind: int, dose: Dose) -> Response:
    """Only the basket moves: most for middling spenders, and for those with a gap in one feature."""
    chance = 0.15 + 0.35 * sigmoid(1.5 * c.x[0] - c.is_gap[1])
    room = np.exp(-(c.x[1] ** 2)) * sigmoid(3 * c.x[2 + kind]) + 0.7 * c.is_gap[4 + kind]
    return chance, 30 * np.exp(0.35 * c.x[1]) + 32 * room * (1 - np.exp(-2 * dose))


def sleeping_dogs(c: Customers, kind: int, dose: Dose) -> Response:
    """A renewal, with 100 features of which five matter. Any contact puts off those who have stopped using it."""
    chance = 0.2 + 0.3 * sigmoid(c.x[0] + c.x[1] * (c.x[1] > 0))
    is_dormant = (c.x[0] < 0) & (c.x[2] < 0)
    lift = 0.22 * sigmoid(3 * c.x[3 + kind] - 1) * dose**0.6
    return chance + np.where(is_dormant, -0.07 * (dose > 0), lift), 60.0


def small_stores(c: Customers, kind: int, dose: Dose) -> Response:
    """Of 120 stores, some of the small ones respond strongly, each to one type."""
    chance = 0.05 + 0.2 * sigmoid(c.x[0] + 0.7 * c.store[0] - np.abs(c.x[1]) + 0.5)
    is_keen = (c.store_rank >= 10) & ((1 - 2 * kind) * c.store[1] > 0.6)
    return chance + (0.22 * is_keen + 0.06 * sigmoid(3 * c.x[2])) * dose**0.6, 35 * np.exp(0.2 * c.x[3])


def own_price(c: Customers, kind: int, dose: Dose) -> Response:
    """A continuous bill. Vouchers work from a level that differs by customer; points work at once, and then fade."""
    bill = 50 + 12 * np.tanh(c.x[0]) + 6 * np.abs(c.x[1]) + 3 * c.region[0]
    if kind == 0:
        needed = 0.2 + 0.3 * (c.x[2] > -0.4) + 0.3 * (c.x[2] > 0.6)
        return 1.0, bill + 7 * sigmoid(2 * c.x[3]) * sigmoid(14 * (dose - needed)) * (dose > 0)
    return 1.0, bill + 5 * (np.abs(c.x[4]) > 0.8) * np.minimum(3 * dose, 1.2 - 0.6 * dose * (c.x[5] > 0))


FORMS = {
    form.respond.__name__: form
    for form in (
        Form(tiers, skew=2.0),
        Form(three_way, "counts"),
        Form(trading_up, gaps=0.15),
        Form(sleeping_dogs, "binary", numbers=99),
        Form(small_stores, stores=120),
        Form(own_price, "continuous", noise=14),
    )
}


def Campaign(form: str, rows: int, seed: int) -> simulation.Campaign:
    """A campaign of the named form, called as `other_campaigns.Campaign` is."""
    return simulation.Campaign(FORMS[form], rows, seed)
