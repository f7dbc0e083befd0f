"""What `experiment.baseline` means for the offers: its cost, and the levels that may be set against it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from coarse_spark.config import schema
from coarse_spark.config.offers import cost_keys, fixed_cost, linear
from coarse_spark.core import Linear, OfferType
from coarse_spark.core.matrix import UsualCost
from coarse_spark.core.usual import USUAL_PAID, UsualOffer
from coarse_spark.errors import InputError


@dataclass(frozen=True)
class BaselineSpec:
    """Business as usual, as the config states it: an offer type's `name` and its `offer` section, and a `level`."""

    name: str
    level: float
    offer: schema.Offer

    @property
    def usual(self) -> UsualOffer:
        """The offer, as the mathematics takes it."""
        return UsualOffer(self.name, self.level, self.offer.cost.paid_on)

    @property
    def withdrawn(self) -> dict[str, float]:
        """The levels of a customer who gets nothing. Beside business as usual that is an arm, like a tested bundle."""
        return {self.name: 0.0}

    def cost(self) -> UsualCost:
        """Say where its cost is read from."""
        cost = self.offer.cost
        return UsualCost(
            linear(cost), cost.exponent, self.level, fixed_cost(cost), USUAL_PAID if cost.paid_on else None
        )

    def valuation(self) -> Linear | None:
        """What it is worth to a customer; None if that is what is paid out."""
        rate = self.offer.valuation
        return Linear.total([(abs(self.level) ** rate.exponent, linear(rate))]) if rate else None


def baseline_of(experiment: schema.Experiment, offers: Mapping[str, schema.Offer]) -> BaselineSpec | None:
    """Fill in what `experiment.baseline` leaves out, and check it against the offers.

    Args:
        experiment: The config's section.
        offers: The config's offer types by name.

    Returns:
        Business as usual, or None if the others are compared with no offer.

    Raises:
        ValueError: If it names no offer type, or the keys of its type do not go with it.
    """
    baseline = experiment.baseline
    if not baseline:
        return None
    name = baseline.offer or (next(iter(offers)) if len(offers) == 1 else None)
    if name is None or name not in offers:
        raise ValueError(
            f"experiment.baseline.offer: name one of the offers ({', '.join(offers)}). Business as usual must be "
            "among them, with its cost"
        )
    offer = offers[name]
    if baseline.level is None and not (experiment.offer or isinstance(experiment.level, dict)):
        raise ValueError("experiment.baseline.level: give the level that is business as usual")
    if baseline.level not in (None, 1) and not experiment.level:
        raise ValueError("experiment.baseline.level: offers have no levels without experiment.level; drop it")
    if baseline.level == 0 and not experiment.offer:
        raise ValueError("experiment.baseline: level 0 is no offer, which is the baseline by default; drop the key")
    if offer.response.shape not in ("auto", "free"):
        raise ValueError(
            f"offers.{name}.response: the curve of experiment.baseline's type is free, so that it passes through "
            "business as usual; drop response"
        )
    if offer.eligible:
        raise ValueError(
            f"offers.{name}.eligible does not go with experiment.baseline, as anyone may be left with business as "
            "usual; drop it, and leave out the rows that may not have that offer"
        )
    return BaselineSpec(name, baseline.level or 1.0, offer)  # a type that is on or off has level 1


def check_levels(offer_type: OfferType, baseline: BaselineSpec) -> None:
    """Refuse the levels whose gain on business as usual would rest on an assumption alone.

    Args:
        offer_type: A type that was tested, with the levels that it may have.
        baseline: Business as usual.

    Raises:
        InputError: If a level is smaller than any tested, or another type than the baseline's has negative levels.
    """
    name = offer_type.name
    low, high = offer_type.measured_range
    if name != baseline.name and min(low, offer_type.low) < 0:
        raise InputError(
            f"offers.{name}: beside experiment.baseline only {baseline.name!r} may have negative levels, as no other "
            "curve has a known point between its arms. Name the negative levels as an offer type of their own, with "
            "their sizes."
        )
    if (low > 0 and offer_type.low < low) or (high < 0 and high < offer_type.high):
        raise InputError(
            f"offers.{name}: beside experiment.baseline, a level smaller than any tested would save money by "
            f"assumption alone. Keep its min, max or levels from {low:g} to {high:g}, or drop them."
        )


def usual_keys(usual: UsualOffer, cost: UsualCost) -> dict[str, Any]:
    """The config's keys for the offer type of a policy's business as usual."""
    return {"cost": cost_keys(cost.rate, cost.fixed, cost.exponent, usual.paid_on)}
