"""A campaign with known truth, drawn from a form: a small function that says how customers respond.

The seed fixes the truth: which columns matter, in which direction, and what each category is like. The number of rows
does not change it, so a policy can be scored on fresh customers.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

LEVELS = {"voucher": (2.0, 4.0, 6.0, 8.0), "points": (5.0, 10.0, 20.0, 30.0)}
ARMS = [("control", 0.0), *((offer, level) for offer, levels in LEVELS.items() for level in levels)]
_SHARES = (0.2, *8 * [0.1])
_TRAITS = 8
_REGIONS = 8
_PRICING_ROWS = 50_000  # gives a mean effect to about 1%
_TESTED, _FRESH, _PRICING = range(3)  # independent samples of customers


@dataclass(frozen=True)
class Customers:
    """What a form may read. All of it can be recovered from the features.

    Attributes:
        x: (8, rows) standard normal scores, each of one numeric feature; 0 where that has a gap.
        is_gap: (8, rows) whether that feature has a gap.
        region: (2, rows) two standard normal scores of the customer's region, of which there are eight.
        store: (2, rows) the same for the store, if the form has stores.
        store_rank: (rows,) 0 for the largest store, 1 for the next, and so on.
    """

    x: np.ndarray
    is_gap: np.ndarray
    region: np.ndarray
    store: np.ndarray
    store_rank: np.ndarray


Dose = float | np.ndarray
Response = tuple[np.ndarray | float, np.ndarray | float]


@dataclass(frozen=True)
class Form:
    """A kind of campaign.

    Attributes:
        respond: From the customers, the offer type (0 or 1) and the dose (0 for no offer, 1 for the top level) to
            how often each customer buys, and the mean margin of a purchase.
        outcome: `spend` is zero or a skewed sum, `binary` one sum or nothing, `counts` overdispersed orders of one
            sum, and `continuous` the mean plus heavy-tailed noise.
        numbers: How many numeric features there are.
        skew: The standard deviation of the logarithm of the amounts, which are half of the numeric features.
        gaps: The share of cells that are empty, in every numeric feature.
        stores: The number of stores, whose sizes follow Zipf's law.
        noise: The scale of a continuous outcome's noise.
    """

    respond: Callable[[Customers, int, Dose], Response]
    outcome: Literal["spend", "binary", "counts", "continuous"] = "spend"
    numbers: int = 14
    skew: float = 0.8
    gaps: float = 0.0
    stores: int = 0
    noise: float = 0.0


def sigmoid(score: np.ndarray) -> np.ndarray:
    """The logistic function."""
    return 0.5 + 0.5 * np.tanh(score / 2)


class Campaign:
    """A randomised test of two offer types at four levels each, with a fifth of the customers as controls."""

    def __init__(self, form: Form, rows: int, seed: int, sample: int = _TESTED) -> None:
        self.form = form
        self.n = rows
        self.seed = seed
        name = list(form.respond.__name__.encode())
        truth = [seed, *name]
        rng = np.random.default_rng([sample + 1, *truth])
        features, self._customers = _draw(form, rows, truth, rng)
        self.features = list(features)
        self.unit_cost = _unit_costs(form, truth)

        arm = rng.choice(len(ARMS), rows, p=_SHARES)
        often = np.empty(rows, np.float32)
        each = np.empty(rows, np.float32)
        for place, (offer, level) in enumerate(ARMS):
            for column, part in zip((often, each), _response(form, self._customers, offer, level), strict=True):
                np.copyto(column, part, where=arm == place, casting="same_kind")
        margin = _outcomes(form, often, each, rng).astype(np.float32)
        outcomes = {
            "offer": np.array([offer for offer, _ in ARMS], object)[arm],
            "level": np.array([level for _, level in ARMS])[arm],
            "bought": (margin != 0).astype(np.int8),
            "margin": margin,
        }
        self.table = pd.DataFrame({"customer_id": np.arange(rows), **features, **outcomes}, copy=False)

    def fresh(self, rows: int = 200_000) -> "Campaign":
        """Other customers with the same truth and costs."""
        return Campaign(self.form, rows, self.seed, _FRESH)

    def effect(self, offer: str, level: Dose) -> np.ndarray:
        """(rows,) what the offer adds to each customer's expected margin, before its cost."""
        return _effect(self.form, self._customers, offer, level)

    def profits(self) -> Iterator[np.ndarray]:
        """(rows,) each customer's true profit from an offer, for 25 levels of each type in turn."""
        for offer, levels in LEVELS.items():
            for level in np.linspace(levels[0], levels[-1], 25).tolist():
                yield self.effect(offer, level) - self.unit_cost[offer] * level

    def captured(self, assignments: pd.DataFrame) -> float:
        """The share of personalising's true gain: 0 is the best blanket offer, 1 is full personalisation."""
        blanket = 0.0
        best = np.zeros(self.n)
        for profit in self.profits():
            blanket = max(blanket, profit.sum())
            best = np.maximum(best, profit)
        return float((self.earned(assignments) - blanket) / (best.sum() - blanket))

    def captured_by(self, policy) -> float:
        """The share that a `Policy` captures among these customers."""
        return self.captured(policy.predict(self.table).assign(customer_id=self.table["customer_id"]))

    def captured_with_truth(self, offers: int) -> float:
        """The share that this many offers capture when chosen, and given out, on the true curves.

        Each offer in turn is replaced by the best one on the grid of `profits`, until none can be bettered.
        """
        profits = np.array([np.zeros(self.n), *self.profits()])
        menu = offers * [0]
        earned = 0.0
        earned_before = -np.inf
        while earned > earned_before:
            earned_before = earned
            for place in range(offers):
                from_others = profits[[0, *menu[:place], *menu[place + 1 :]]].max(axis=0)
                totals = np.maximum(profits, from_others).sum(axis=1)
                menu[place] = int(totals.argmax())
                earned = totals.max()
        blanket = profits.sum(axis=1).max()
        return float((earned - blanket) / (profits.max(axis=0).sum() - blanket))

    def earned(self, assignments: pd.DataFrame) -> float:
        """The true profit of giving each `customer_id` its `offer` at its `level`."""
        given = assignments.set_index("customer_id").reindex(range(self.n))
        level = given["level"].fillna(0).to_numpy(float)
        total = 0.0
        for offer, cost in self.unit_cost.items():
            is_given = (given["offer"] == offer).to_numpy()
            total += (self.effect(offer, level * is_given) - cost * level)[is_given].sum()
        return float(total)

    def config(self) -> dict:
        """The config that learns four offers from `table`."""
        return {
            "id": "customer_id",
            "segments": 4,
            "offers": {name: {"cost": cost} for name, cost in self.unit_cost.items()},
            "experiment": {"outcome": "margin", "offer": "offer", "level": "level", "features": self.features},
        }


def _draw(form: Form, rows: int, truth: list[int], rng: np.random.Generator) -> tuple[dict, Customers]:
    """The feature columns, and the same customers as the form sees them."""
    fixed = np.random.default_rng([0, *truth])
    trait_of = fixed.permutation(form.numbers)
    signs = fixed.choice([-1.0, 1.0], form.numbers).tolist()
    loadings = fixed.uniform(-0.6, 0.6, form.numbers).tolist()
    shared = rng.standard_normal((3, rows), np.float32)
    x = np.empty((_TRAITS, rows), np.float32)
    is_gap = np.zeros((_TRAITS, rows), bool)
    features = {}
    for place, (trait, sign, loading) in enumerate(zip(trait_of, signs, loadings, strict=True)):
        score = loading * shared[place % 3] + (1 - loading**2) ** 0.5 * rng.standard_normal(rows, np.float32)
        is_empty = rng.random(rows, np.float32) < form.gaps if form.gaps else np.zeros(rows, bool)
        if trait < _TRAITS:
            x[trait] = np.where(is_empty, 0, sign * score)
            is_gap[trait] = is_empty
        score[is_empty] = np.nan
        if place % 2:
            features[f"amount_{place}"] = np.exp(4 + form.skew * score).round(2)
        else:
            features[f"score_{place}"] = score.round(2)

    region = rng.integers(_REGIONS, size=rows)
    features["region"] = np.array([f"r{code}" for code in range(_REGIONS)], object)[region]
    sizes = 1 / (3 + np.arange(max(form.stores, 1)))
    store = rng.choice(len(sizes), rows, p=sizes / sizes.sum())
    if form.stores:
        features["store"] = np.array([f"s{code}" for code in fixed.permutation(form.stores)], object)[store]
    region_scores = fixed.standard_normal((2, _REGIONS), np.float32)
    store_scores = fixed.standard_normal((2, len(sizes)), np.float32)
    return features, Customers(x, is_gap, region_scores[:, region], store_scores[:, store], store)


def _response(form: Form, customers: Customers, offer: str, level: Dose) -> Response:
    if offer == "control":
        return form.respond(customers, 0, 0.0)
    return form.respond(customers, list(LEVELS).index(offer), level / LEVELS[offer][-1])


def _effect(form: Form, customers: Customers, offer: str, level: Dose) -> np.ndarray:
    treated = np.multiply(*_response(form, customers, offer, level), dtype=float)
    return treated - np.multiply(*_response(form, customers, "control", 0.0), dtype=float)


def _unit_costs(form: Form, truth: list[int]) -> dict[str, float]:
    """Costs at which each type, given to all, breaks even at the best of its three upper levels."""
    _, customers = _draw(form, _PRICING_ROWS, truth, np.random.default_rng([_PRICING + 1, *truth]))
    return {
        offer: float(f"{max(_effect(form, customers, offer, level).mean() / level for level in levels[1:]):.3g}")
        for offer, levels in LEVELS.items()
    }


def _outcomes(form: Form, often: np.ndarray, each: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    rows = len(often)
    if form.outcome == "counts":
        return each * rng.poisson(often * rng.gamma(2, 0.5, rows))
    if form.outcome == "continuous":
        return often * each + form.noise * rng.standard_t(5, rows)
    has_bought = rng.random(rows) < often
    return has_bought * each * (1 if form.outcome == "binary" else rng.lognormal(-0.18, 0.6, rows))
