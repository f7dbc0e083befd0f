"""Six forms that are no GLM, kept for judging the first step. Choose no setting by them."""

import numpy as np

from benchmarks.first_step import simulation
from benchmarks.first_step.simulation import Customers, Dose, Form, Response, sigmoid


def win_back(c: Customers, kind: int, dose: Dose) -> Response:
    """A 0/1 outcome. The chance rises within a window of recency, and where a feature has a gap."""
    chance = 0.04 + 0.22 * sigmoid(2 * c.x[0] - 1) + 0.04 * c.is_gap[1] + 0.03 * (c.x[2] > 0)
    is_in_window = (c.x[0] > -1) & (c.x[0] < 0.3) & ~c.is_gap[0]
    lift = 0.13 * is_in_window * (0.3 + ((1 - 2 * kind) * c.x[3] > 0)) + 0.08 * c.is_gap[4 + kind]
    return chance + lift * np.log1p(4 * dose) / np.log(5), 45.0


def needles(c: Customers, kind: int, dose: Dose) -> Response:
    """Of 100 features five matter, and a response needs three of them to be high at once."""
    chance = 0.06 + 0.2 * sigmoid(1.5 * c.x[0] + c.x[0] * c.x[1] - 0.5)
    weakest = np.minimum(np.minimum(c.x[1], c.x[2]), c.x[3 + kind])
    return chance + 0.22 * sigmoid(4 * weakest + 1.6) * dose**0.75, 38 * np.exp(0.2 * c.x[0])


def big_tickets(c: Customers, kind: int, dose: Dose) -> Response:
    """Only the basket moves, by a share that saturates in the ratio of two very skewed amounts."""
    chance = 0.2 + 0.25 * sigmoid(c.x[0] + 0.5 * c.region[0]) + 0.05 * np.cos(2 * c.x[1])
    ratio = np.exp(1.6 * (c.x[2] - c.x[3 + kind]))
    share = 0.75 * ratio / (2 + ratio) * (0.4 + 0.6 * (c.x[5] > -0.5))
    return chance, 28 * (1 + np.logaddexp(0, c.x[6]) / 2) * (1 + share * 1.5 * dose / (0.5 + dose))


def cheapened(c: Customers, kind: int, dose: Dose) -> Response:
    """A continuous margin. Deep offers put off premium customers, and bargain hunters want nothing less."""
    margin = 20 + 8 * np.maximum(c.x[0], 0) + 5 * np.sin(1.5 * c.x[1]) + 2 * c.x[2] * c.x[3]
    premium = sigmoid(3 * (c.x[0] + 0.5 * c.region[kind] - 0.7))
    hunter = np.maximum(c.x[4 + kind] - 0.5 * c.x[2], 0).clip(max=2)
    return 1.0, margin + 2.5 * np.sqrt(dose) + 4 * hunter * dose**1.3 * (1 - premium) - 7 * premium * dose**2


def niches(c: Customers, kind: int, dose: Dose) -> Response:
    """Counts of visits. Each of 60 stores has its own response, and small stores differ most."""
    visits = 0.3 + 0.5 * sigmoid(c.x[0] + 0.6 * c.store[0]) + 0.25 * (c.x[1] > 0.8)
    spread = 0.3 + 0.9 * (c.store_rank >= 8)
    appetite = np.logaddexp(0, 2 * spread * c.store[kind] + 1.5 * (c.x[2] > 0) - 1).clip(max=3.5)
    return visits + 0.2 * appetite * np.tanh(1.8 * dose), 9.0


def ladders(c: Customers, kind: int, dose: Dose) -> Response:
    """Small offers raise the chance in one group and large offers in another, so each arm has its own customers."""
    chance = 0.05 + 0.18 * sigmoid(c.x[0] - c.x[1] ** 2 + 0.8)
    low = sigmoid(4 * (c.x[2 + kind] - 0.5)) * np.minimum(4 * dose, 1)
    high = sigmoid(3 * (c.x[4] * (1 - 2 * kind) + 0.6 * np.abs(c.x[5]) - 0.9)) * np.clip(2.5 * dose - 1, 0, 1)
    return 1 - (1 - chance) * (1 - 0.1 * low) * (1 - 0.2 * high), 33 + 14 * (c.x[6] > 0.4)


FORMS = {
    form.respond.__name__: form
    for form in (
        Form(win_back, "binary", gaps=0.2),
        Form(needles, numbers=99),
        Form(big_tickets, skew=2.2),
        Form(cheapened, "continuous", numbers=20, noise=10),
        Form(niches, "counts", stores=60),
        Form(ladders, skew=1.4),
    )
}


def Campaign(form: str, rows: int, seed: int) -> simulation.Campaign:
    """A campaign of the named form, called as `other_campaigns.Campaign` is."""
    return simulation.Campaign(FORMS[form], rows, seed)
