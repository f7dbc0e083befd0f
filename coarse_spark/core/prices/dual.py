"""The prices at which given menus keep several limits on a sample: the dual of the transport problem.

At any prices, customers' best net profits plus `prices . amounts` bound what the menus can earn within the limits, and
the lowest such bound is exact. Newton's method finds it on a softmax of the choices, which it cools by stages.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from coarse_spark.core.curves import Array
from coarse_spark.core.limits import Limits
from coarse_spark.core.offers import OfferSpace
from coarse_spark.core.rule import jitters
from coarse_spark.core.sample import Sample

JITTER = 1e-5  # of the average stake: it orders even a billion identical customers, and costs less than that
_HIGHEST_PRICE = 1e7  # in stakes for a typical use; it stands for a limit that no price can keep
_COLDEST, _COOLING = 1e-14, 6.0  # temperatures are in stakes too
_REACH = 30.0  # in temperatures: how far a stage may move a price at first
_SETTLED = 0.05  # likewise: a step not worth taking
_CURVATURE_ROWS = 1_000  # enough to steer by
_MOST_STAGES, _MOST_STEPS = 70, 30


def money_scale_of(space: OfferSpace, samples: Sequence[Sample]) -> float:
    """The size of the average customer's effect and cost, which sets the scale of tolerances."""
    total = customers = 0.0
    for sample in (sample.head(2_000) for sample in samples):
        offers, _ = space.feasible(space.best_levels(sample.matrix.T), sample.matrix.T)
        total += sample.weights @ (np.abs(space.profit(offers, sample.matrix.T)) + space.cost(offers, sample.matrix.T))
        customers += sample.weights @ sample.matrix[space.layout.count]
    return float(f"{total / customers:.3g}") or 1.0


@dataclass(frozen=True)
class Options:
    """One market's choices, for each customer that a row stands for."""

    profits: Array  # (L + 1, N)
    matrix: Array  # (W, N)
    weights: Array  # (N,)
    terms: Array  # as `Limits.terms`
    places: Array  # as `Limits.places`

    def scores(self, prices: Array) -> Array:
        return self.profits - np.tensordot(prices[self.places], self.terms, 1) @ self.matrix

    def sums(self, chances: Array) -> Array:
        """(L + 1, W), where customers take their options with these (L + 1, N) chances."""
        return (chances * self.weights) @ self.matrix.T

    def uses(self, chances: Array) -> Array:
        return np.tensordot(self.terms, self.sums(chances), 2)

    def chosen(self, choices: Array) -> Array:
        """(N,) options, as chances."""
        return choices == np.arange(len(self.profits))[:, None]


@dataclass
class Priced:
    """Menus, their prices and the bound that those give. `sums` are each market's, (L + 1, W), with ties split."""

    menus: Array
    prices: Array
    value: float
    sums: list[Array] = field(default_factory=list)
    is_feasible: bool = False


class Dual:
    def __init__(
        self,
        space: OfferSpace,
        samples: Sequence[Sample],
        limits: Limits,
        menus: Array,
        money_scale: float,
        jitter: float = 0,
    ) -> None:
        self.menus, self.amounts, self.money_scale, self.markets = menus, limits.amounts(menus), money_scale, []
        self.units = np.zeros(len(self.amounts))  # a typical customer's use of each
        for market, (sample, menu) in enumerate(zip(samples, menus, strict=True)):
            sizes = sample.matrix[space.layout.count]
            matrix, weights = sample.matrix[space.layout.scored] / sizes, sample.weights * sizes
            profits = space.option_profits(menu, matrix) - (jitter and jitter * jitters(menu, sample.fingerprints))
            terms, places = limits.terms(space, market, menu), limits.places(market, len(menu))
            self.markets.append(Options(profits, matrix, weights, terms, places))
            typical = (np.abs(terms) @ (np.abs(matrix) @ weights)).max(axis=1) / (weights.sum() or 1)
            self.units[places] = np.maximum(self.units[places], typical)
        self._is_used = self.units > 0
        self.units[~self._is_used] = 1

    def solve(self, prices: Array, tolerance: float, heat: float = 0.03, to_beat: float = -np.inf) -> Priced:
        """From these prices, to a relative `tolerance`; with 0, until only as many rows are undecided as limits bind.

        It gives up as soon as the bound falls under `to_beat`.
        """
        highest = _HIGHEST_PRICE * self.money_scale / self.units
        prices = np.minimum(prices, highest) * (self._is_used | (self.amounts < 0))
        sums: list[Array] = []
        reach, has_cooled = _REACH, False
        for turn in range(_MOST_STAGES):
            stage = _Stage(self, prices, heat * self.money_scale, reach)
            if stage.value < to_beat:
                return Priced(self.menus, prices, stage.value)
            if sums or turn == _MOST_STAGES - 1:
                break
            unit = heat * self.money_scale / self.units
            step = stage.newton(np.maximum(-prices / unit, -reach), np.minimum((highest - prices) / unit, reach))
            prices = np.where(step <= -prices / unit, 0, np.minimum(prices + step * unit, highest))
            is_close = (
                stage.regret() <= tolerance * abs(stage.value) if tolerance else stage.undecided() <= np.sum(prices > 0)
            )
            if (np.abs(step) >= reach).any():  # to heat again after cooling would go round in circles
                heat, reach = (heat, reach * _COOLING) if has_cooled else (heat * _COOLING, reach)
            elif is_close or heat < _COLDEST:
                sums = stage.sums()
            else:
                heat, reach, has_cooled = heat / _COOLING, _REACH, True
        return Priced(self.menus, prices, stage.value, sums or stage.sums(), bool((prices < 0.01 * highest).all()))


class _Stage:
    """The smoothed problem at one temperature, among the customers who are nearly tied.

    A step is in temperatures for a typical use, and slopes are in customers, which keeps both near 1.
    """

    def __init__(self, dual: Dual, prices: Array, temperature: float, reach: float) -> None:
        self.value, self._temperature = float(prices @ dual.amounts), temperature
        self._left = dual.amounts.copy()  # once the other customers have had theirs
        self._settled: list[Array] = []
        self._near: list[Options] = []
        self._chances: list[Array] = []
        for options in dual.markets:
            scores = options.scores(prices)
            best = scores.max(axis=0)
            self.value += float(options.weights @ best)
            scores -= best
            terms = options.terms / dual.units[options.places, None, None]
            swing = np.abs(terms).max(axis=(0, 1), initial=0) @ np.abs(options.matrix)
            contends = scores > -3 * reach * temperature * np.maximum(swing, 1)
            is_near = contends.sum(axis=0) > 1
            self._settled.append(options.sums(contends & ~is_near))
            self._left[options.places] -= np.tensordot(options.terms, self._settled[-1], 2)
            rows = np.flatnonzero(is_near)
            regrets, matrix = scores.take(rows, axis=1) / temperature, options.matrix.take(rows, axis=1)
            self._near.append(Options(regrets, matrix, options.weights[rows], terms, options.places))
        self._left /= dual.units
        self._customers = sum(options.weights.sum() for options in dual.markets)

    def newton(self, low: Array, high: Array) -> Array:
        """The best step within these bounds."""
        step, damping = np.zeros(len(low)), 0.1
        value, self._chances = self._smoothed(step)
        for _ in range(_MOST_STEPS):
            slope = self._left.copy()
            for options, chances in zip(self._near, self._chances, strict=True):
                slope[options.places] -= options.uses(chances)
            slope[np.abs(slope) < 1e-12 * self._customers] = 0
            free = np.flatnonzero(((step > low) | (slope < 0)) & ((step < high) | (slope > 0)))
            curvature = self._curvature(free)
            curvature += np.diag(1e-7 * np.diag(curvature) + 1e-12 * self._customers)
            if (np.abs(np.linalg.solve(curvature, slope[free])) <= _SETTLED).all():
                break
            for _ in range(_MOST_STEPS // 3):
                trial = step.copy()
                trial[free] -= np.linalg.solve(curvature + np.diag(damping * np.abs(slope[free])), slope[free])
                trial_value, trial_chances = self._smoothed(trial := trial.clip(low, high))
                if trial_value < value:
                    step, value, self._chances, damping = trial, trial_value, trial_chances, damping / 4
                    break
                damping = max(6 * damping, 0.1)
            else:
                break
        return step

    def regret(self) -> float:
        """What the softmax gives away, and so about how far the bound is from exact."""
        pairs = zip(self._near, self._chances, strict=True)
        entropy = sum(-near.weights @ (chances * np.log(chances + 1e-300)).sum(axis=0) for near, chances in pairs)
        return float(self._temperature * entropy)

    def undecided(self) -> float:
        return float(sum((1 - chances.max(axis=0)).sum() for chances in self._chances))

    def sums(self) -> list[Array]:
        chances = self._chances or self._smoothed(np.zeros(len(self._left)))[1]
        return [sums + near.sums(own) for sums, near, own in zip(self._settled, self._near, chances, strict=True)]

    def _smoothed(self, step: Array) -> tuple[float, list[Array]]:
        value, by_market = float(step @ self._left), []
        for options in self._near:
            scores = options.scores(step)
            best = scores.max(axis=0)
            odds = np.exp(np.maximum(scores - best, -60))  # any lower would be slow to compute with
            total = odds.sum(axis=0)
            value += options.weights @ (best + np.log(total))
            by_market.append(odds / total)
        return value, by_market

    def _curvature(self, free: Array) -> Array:
        """The covariance of the uses, among these prices."""
        numbers = np.full(len(self._left), -1)
        numbers[free], curvature = np.arange(len(free)), np.zeros((len(free), len(free)))
        for options, chances in zip(self._near, self._chances, strict=True):
            own = numbers[options.places]
            rows = np.flatnonzero(chances.max(axis=0) < 1 - 1e-9)
            if (own >= 0).any() and len(rows):
                stride = 1 + len(rows) // _CURVATURE_ROWS
                rows, chance = rows[::stride], chances.take(rows[::stride], axis=1)
                uses = options.terms[own >= 0] @ options.matrix.take(rows, axis=1)
                uses -= np.einsum("kjn,jn->kn", uses, chance)[:, None]
                flat = (uses * np.sqrt(stride * chance * options.weights[rows])).reshape(len(uses), -1)
                curvature[np.ix_(own[own >= 0], own[own >= 0])] += flat @ flat.T
        return curvature
