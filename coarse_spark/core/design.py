"""An experiment's arms, and how an offer between them is valued from their outcomes."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from coarse_spark.core.curves import Array, Curve, FreeCurve

CONTROL = 0  # the control group's place among the arms
NO_TYPE = -1  # its offer type
NO_ARM = -1  # the arm of a row that has none, or no outcome


@dataclass(frozen=True)
class Arm:
    """One tested level of one type or, where there are many, a run of neighbouring levels."""

    offer_type: int
    low: float
    high: float
    level: float  # averaged over its rows, like the response
    response: float
    rows: int
    customers: float | None = None  # that the rows stand for, where they have weights
    levels: tuple[float, ...] = ()  # of a run: levels that some of its rows really got

    @property
    def known_levels(self) -> Array:
        return np.array([self.low, *self.levels, self.high])

    @property
    def typical_level(self) -> float:
        """The level nearest the average that was really tested."""
        return float(self.known_levels[np.abs(self.known_levels - self.level).argmin()])


@dataclass(frozen=True)
class Gap:
    """Arms that some customers could not have got: those with a feature from `low` to `high`.

    Without bounds it means those who lack the feature; without a feature, everyone.
    """

    arms: tuple[int, ...]
    feature: int | None = None
    low: float | None = None
    high: float | None = None
    declared: bool = False  # by an offer's `eligible`, and not found in the data

    def covers(self, features: Array) -> Array:
        """(N, features) -> (N,)."""
        if self.feature is None:
            return np.ones(len(features), dtype=bool)
        values = features[:, self.feature]
        return np.isnan(values) if self.low is None else (self.low <= values) & (values <= self.high)


@dataclass(frozen=True)
class Design:
    """The control group, then the arms by type and level. The cached arrays are (A,).

    A bundle that was an arm counts as an on/off type. Those come last, and `bundles` gives their levels by name.
    """

    curves: tuple[Curve, ...]
    arms: tuple[Arm, ...]
    gaps: tuple[Gap, ...] = ()
    bundles: tuple[dict[str, float], ...] = ()

    @cached_property
    def offer_types(self) -> Array:
        return np.array([arm.offer_type for arm in self.arms])

    @cached_property
    def rows(self) -> Array:
        return np.array([arm.rows for arm in self.arms])

    @cached_property
    def shares(self) -> Array:
        customers = np.array([arm.customers or arm.rows for arm in self.arms])
        return customers / customers.sum()

    @cached_property
    def levels(self) -> Array:
        return np.array([arm.level for arm in self.arms])

    @cached_property
    def responses(self) -> Array:
        return np.array([arm.response for arm in self.arms])

    def arms_of(self, d: int) -> Array:
        return np.flatnonzero(self.offer_types == d)

    def open_arms(self, d: int) -> Array:
        """Those of a type's arms that were open to somebody at random."""
        return np.setdiff1d(
            self.arms_of(d), [arm for gap in self.gaps if gap.feature is None for arm in gap.arms]
        ).astype(int)

    @property
    def paid_on(self) -> list[str]:
        """The columns that costs are paid on."""
        return list(dict.fromkeys(curve.paid_on for curve in self.curves if curve.paid_on))

    def freed(self, types: Iterable[int] = ()) -> "Design":
        """With free curves for these types too. Each free curve gets a knot at each open arm."""
        curves, types = list(self.curves), set(types)
        for d, curve in enumerate(curves):
            if d in types and not isinstance(curve, FreeCurve):
                curve = FreeCurve.replacing(curve, signed=False)
            if isinstance(curve, FreeCurve):
                curves[d] = curve.through(self.responses[self.open_arms(d)])
        return replace(self, curves=tuple(curves))

    def bits(self, arms: Array | tuple[int, ...], d: int) -> int:
        """A bit for each of a type's arms, set for those among `arms`."""
        return sum(1 << place for place, arm in enumerate(self.arms_of(d)) if arm in arms)

    @cached_property
    def gapped_types(self) -> list[int]:
        return sorted({self.arms[arm].offer_type for gap in self.gaps for arm in gap.arms})

    def untested(self, features: Array) -> Array:
        """(D, N): by type, the `bits` of the arms that each customer could not have got."""
        untested = np.zeros((len(self.curves), len(features)), dtype=np.int64)
        for gap in self.gaps:
            covered = gap.covers(features)
            for d in {self.arms[arm].offer_type for arm in gap.arms}:
                untested[d, covered] |= self.bits(gap.arms, d)
        return untested

    def available(self, untested: Array) -> Array:
        """(D, N) bits -> (N, A): whether each customer could have got each arm."""
        available = np.ones((untested.shape[1], len(self.arms)), dtype=bool)
        for d in self.gapped_types:
            available[:, self.arms_of(d)] = (untested[d, :, None] >> np.arange(len(self.arms_of(d)))) & 1 == 0
        return available

    def centre(self, d: int) -> float:
        """The average response that a type was tested at."""
        return float(np.average(self.responses[self.arms_of(d)], weights=self.shares[self.arms_of(d)]))

    def tested(self, d: int) -> tuple[float, ...]:
        """A type's levels; of runs of levels, a typical one of each and the two extremes."""
        arms = [self.arms[arm] for arm in self.open_arms(d)]
        return tuple(sorted({arms[0].low, *(arm.typical_level for arm in arms), arms[-1].high}))

    def was_tested(self, offer: Array) -> bool:
        """Whether some rows of the experiment got this very (D,) offer."""
        d, *others = np.flatnonzero(~np.isnan(offer)).tolist()
        levels = np.concatenate([self.arms[arm].known_levels for arm in self.arms_of(d)])
        return not others and bool(np.isclose(levels, offer[d], 1e-6, 0).any())

    def contrast(self, offers: Array, arm: Array, untested: Array) -> Array:
        """The weight of the arm that each row was in, (N,), in the effect of the (N, D) offers that it would now get.

        An offer's effect is that of the arms around it, interpolated along the curve, less the control group's. Only
        arms that the row could have got count.
        """
        weights = np.zeros(len(arm))
        for d, rows, arms in self.alike(offers, untested):
            if len(arms):
                places = np.full(len(self.arms) + 1, -1)  # the last is NO_ARM's
                places[arms] = np.arange(len(arms))
                tested = self.levels[arms], self.responses[arms]
                got, total = self.curves[d].arm_weights(offers[rows, d], places[arm[rows]], *tested)
                weights[rows] += got - total * (arm[rows] == CONTROL)
        return weights

    def alike(self, offers: Array, untested: Array) -> Iterator[tuple[int, Array, Array]]:
        """A type, the rows that are offered it and could have got the same arms of it, and those arms."""
        for d in range(len(self.curves)):
            rows, arms = np.flatnonzero(~np.isnan(offers[:, d])), self.arms_of(d)
            if d not in self.gapped_types:
                yield d, rows, arms
                continue
            for bits in np.unique(untested[d, rows]):
                yield d, rows[untested[d, rows] == bits], arms[(bits >> np.arange(len(arms))) & 1 == 0]

    def mixed_contrast(self, types: Sequence[int], arm: Array, available: Array) -> tuple[Array, Array]:
        """For the effect of a random arm of these types: each arm's (N, A) share in it, and the (N,) contrast."""
        shares = available * self.shares * np.isin(self.offer_types, types)
        total = shares.sum(axis=1)
        shares = shares / np.where(total > 0, total, 1)[:, None]
        return shares, shares[np.arange(len(arm)), arm] - (arm == CONTROL) * (total > 0)
