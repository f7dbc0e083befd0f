"""The prices at which given menus keep several limits on a sample: the dual of the transport problem.

At any prices, customers' best net profits plus `prices . amounts` bound what the menus can earn within the limits, and
the lowest such bound is exact. Newton's method finds it on a softmax of the choices, which it cools by stages.

Shapes: M markets, L offers on a menu, D offer types, N rows of a sample, W scored rows of the customer matrix, and K
prices, of which one market meets k. The *money scale* is the size of the average customer's effect and cost.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from coarse_spark.core.curves import Array
from coarse_spark.core.limits import Limits
from coarse_spark.core.offers import OfferSpace
from coarse_spark.core.rule import jitters
from coarse_spark.core.sample import Sample

JITTER = 1e-5  # of the money scale: it orders even a billion identical customers, and costs less than that
_MONEY_SCALE_ROWS = 2_000  # of each market, from which the money scale is taken
_HIGHEST_PRICE = 1e7  # in money scales for a typical use; it stands for a limit that no price can keep
_FEASIBLE_SHARE = 0.01  # of the highest price: a limit whose price ends lower counts as kept

_COLDEST = 1e-14  # temperatures are in money scales too
_COOLING = 6.0  # the ratio of one stage's temperature to the next's
_MOST_STAGES = 70
_REACH = 30.0  # in temperatures: how far a stage may move a price at first
_CONTENDING_REACHES = 3  # an option that trails the best by more reaches than this is left out of a stage

_MOST_STEPS = 30  # of Newton's method in a stage
_MOST_TRIALS = 10  # of one step, with more damping each time
_SETTLED = 0.05  # in temperatures: a step not worth taking
_FIRST_DAMPING = 0.1  # also the least after a trial that fails
_DAMPING_FALL = 4  # divides the damping after a trial that lowers the value
_DAMPING_RISE = 6  # multiplies it after one that does not
_NEGLIGIBLE = 1e-12  # of all customers: a slope or a curvature that counts as none
_RIDGE = 1e-7  # of the curvature's diagonal, added to it so that it can be inverted
_CURVATURE_ROWS = 1_000  # enough to steer by
_CERTAIN = 1 - 1e-9  # a row with such a chance of one option is left out of the curvature
_LOWEST_LOG_ODDS = -60  # any lower would be slow to compute with


def money_scale_of(space: OfferSpace, samples: Sequence[Sample]) -> float:
    """Measure the size of the average customer's effect and cost, which sets the scale of tolerances.

    Args:
        space: The offer types and their curves.
        samples: One for each market.

    Returns:
        The mean of |profit| + |cost| at each customer's best feasible offer, to three digits; or 1 if that is 0.
    """
    total = 0.0
    customers = 0.0
    for sample in samples:
        head = sample.head(_MONEY_SCALE_ROWS)
        rows = head.matrix.T
        offers, _ = space.feasible(space.best_levels(rows), rows)
        total += head.weights @ (np.abs(space.profit(offers, rows)) + np.abs(space.cost(offers, rows)))
        customers += head.weights @ head.matrix[space.layout.count]
    return float(f"{total / customers:.3g}") or 1.0


@dataclass(frozen=True)
class Options:
    """One market's choices, for each customer that a row stands for.

    Attributes:
        profits: (L + 1, N) of each option.
        matrix: (W, N) the customer matrix's scored rows.
        weights: (N,) how many customers each row stands for.
        terms: (k, L + 1, W) what multiplies the matrix to give each option's uses, as `Limits.terms`.
        places: (k,) the indices of the prices that this market meets, as `Limits.places`.
    """

    profits: Array
    matrix: Array
    weights: Array
    terms: Array
    places: Array

    def scores(self, prices: Array) -> Array:
        """(L + 1, N): profit less prices times uses, at the (K,) prices."""
        charges = prices[self.places] @ self._flat_terms
        return self.profits - charges.reshape(self.terms.shape[1:]) @ self.matrix

    def sums(self, chances: Array) -> Array:
        """(L + 1, W): the segments' sums, where customers take their options with these (L + 1, N) chances."""
        return (chances * self.weights) @ self.matrix.T

    def uses(self, chances: Array) -> Array:
        """(k,): the market's use of each limit, where customers take their options with these (L + 1, N) chances."""
        return self.uses_of(self.sums(chances))

    def uses_of(self, sums: Array) -> Array:
        """(k,): the same, from the segments' (L + 1, W) sums."""
        return self._flat_terms @ sums.ravel()

    def chosen(self, choices: Array) -> Array:
        """(L + 1, N): each row's one option, from the (N,) choices, as chances of 0 and 1."""
        return choices == np.arange(len(self.profits))[:, None]

    @property
    def _flat_terms(self) -> Array:
        """(k, (L + 1) * W). On arrays as small as these, a matrix product takes a tenth of `tensordot`'s time."""
        limits, options, rows = self.terms.shape
        return self.terms.reshape(limits, options * rows)


@dataclass
class PricedMenus:
    """Menus, their prices and the bound that those give.

    Attributes:
        menus: (M, L, D).
        prices: (K,).
        value: The dual's value at the prices.
        sums: Each market's (L + 1, W) sums, with ties split. It is empty if the pricing was given up.
        is_feasible: Whether prices were found that keep every limit.
    """

    menus: Array
    prices: Array
    value: float
    sums: list[Array] = field(default_factory=list)
    is_feasible: bool = False

    @property
    def was_given_up(self) -> bool:
        """Whether the pricing stopped early, which leaves no sums and only a loose bound."""
        return not self.sums


class Dual:
    """The dual problem of given menus: minimise `prices . amounts` plus every customer's best score.

    Args:
        space: The offer types and their curves.
        samples: One for each market.
        limits: The limits to keep.
        menus: (M, L, D).
        money_scale: As `money_scale_of` gives it.
        jitter: The most money that an offer loses for a customer, by a hash, to break ties.

    Attributes:
        amounts: (K,) what each limit allows.
        units: (K,) a typical customer's use of each, or 1 where nobody uses any.
        markets: Each market's `Options`.
    """

    def __init__(
        self,
        space: OfferSpace,
        samples: Sequence[Sample],
        limits: Limits,
        menus: Array,
        money_scale: float,
        jitter: float = 0,
    ) -> None:
        self.menus = menus
        self.amounts = limits.amounts(menus)
        self.money_scale = money_scale
        self.markets: list[Options] = []
        self.units = np.zeros(len(self.amounts))
        for market, (sample, menu) in enumerate(zip(samples, menus, strict=True)):
            customers_per_row = sample.matrix[space.layout.count]
            matrix = sample.matrix[space.layout.scored] / customers_per_row
            weights = sample.weights * customers_per_row
            profits = space.option_profits(menu, matrix)
            if jitter:
                profits = profits - jitter * jitters(menu, sample.fingerprints)
            terms = limits.terms(space, market, menu)
            places = limits.places(market, len(menu))
            self.markets.append(Options(profits, matrix, weights, terms, places))
            typical_use = (np.abs(terms) @ (np.abs(matrix) @ weights)).max(axis=1) / (weights.sum() or 1)
            self.units[places] = np.maximum(self.units[places], typical_use)
            if limits.floors and sample.market_customers:
                self._raise_unfillable(places[-len(menu) :], sample.market_customers, weights.sum())
        self._is_used = self.units > 0
        self.units[~self._is_used] = 1

    def _raise_unfillable(self, floors: Array, customers: float, estimated: float) -> None:
        """Where a market's customers cannot fill the floors at these places, see that its sample cannot either.

        A sample's estimate of them may be a percent or two too high, and the search would take one offer too many.
        """
        needed = -self.amounts[floors].sum()
        if needed > customers * (1 + _NEGLIGIBLE) and estimated > customers:
            self.amounts[floors] *= estimated / customers

    def solve(
        self, prices: Array, tolerance: float, temperature: float = 0.03, to_beat: float = -np.inf
    ) -> PricedMenus:
        """Find the prices that give the lowest bound.

        Args:
            prices: (K,) to start from.
            tolerance: Relative to the bound. With 0, it goes on until only as many rows are undecided as limits bind.
            temperature: The softmax's at the first stage, in money scales.
            to_beat: It gives up as soon as the bound falls under this.

        Returns:
            The menus with their prices and bound. If it gave up, they have no sums and do not count as feasible.
        """
        highest = _HIGHEST_PRICE * self.money_scale / self.units
        may_bind = self._is_used | (self.amounts < 0)
        prices = np.minimum(prices, highest) * may_bind
        if not len(prices):  # there are none to find, so nothing need be smoothed
            temperature = _COLDEST / _COOLING
        sums: list[Array] = []  # set on convergence, after which one more stage gives the bound at the last prices
        reach = _REACH
        has_cooled = False
        for turn in range(_MOST_STAGES):
            stage = _Stage(self, prices, temperature * self.money_scale, reach)
            if stage.value < to_beat:
                return PricedMenus(self.menus, prices, stage.value)
            if sums or turn == _MOST_STAGES - 1:
                break

            unit = temperature * self.money_scale / self.units  # what a step of 1 adds to each price
            step_to_zero = -prices / unit
            step_to_highest = (highest - prices) / unit
            step = stage.newton(np.maximum(step_to_zero, -reach), np.minimum(step_to_highest, reach))
            prices = np.where(step <= step_to_zero, 0, np.minimum(prices + step * unit, highest))

            if tolerance:
                is_close = stage.regret() <= tolerance * abs(stage.value)
            else:
                is_close = bool(stage.undecided() <= np.sum(prices > 0))
            if (np.abs(step) >= reach).any():
                if has_cooled:  # to warm again after cooling would go round in circles
                    reach *= _COOLING
                else:
                    temperature *= _COOLING
            elif is_close or temperature < _COLDEST:
                sums = stage.sums()
            else:
                temperature /= _COOLING
                reach = _REACH
                has_cooled = True
        is_feasible = bool((prices < _FEASIBLE_SHARE * highest).all())
        return PricedMenus(self.menus, prices, stage.value, sums or stage.sums(), is_feasible)


class _Stage:
    """The smoothed problem at one temperature, among the customers who are nearly tied.

    A step is in temperatures for a typical use, and slopes are in customers, which keeps both near 1. `value` is the
    exact bound at the prices that the stage starts from.
    """

    def __init__(self, dual: Dual, prices: Array, temperature: float, reach: float) -> None:
        self.value = float(prices @ dual.amounts)
        self._temperature = temperature
        self._remaining = dual.amounts.copy()  # of each limit, once the other customers have had theirs
        self._settled: list[Array] = []  # by market: those other customers' (L + 1, W) sums
        self._near: list[Options] = []  # by market: the nearly tied customers
        self._chances: list[Array] = []  # by market: their (L + 1, n) softmax at the last step taken
        for options in dual.markets:
            scores = options.scores(prices)
            best = scores.max(axis=0)
            self.value += float(options.weights @ best)
            scores -= best

            terms = options.terms / dual.units[options.places, None, None]
            largest_use = np.abs(terms).max(axis=(0, 1), initial=0) @ np.abs(options.matrix)  # (N,), in typical uses
            contends = scores > -_CONTENDING_REACHES * reach * temperature * np.maximum(largest_use, 1)
            is_near = contends.sum(axis=0) > 1
            settled = options.sums(contends & ~is_near)
            self._settled.append(settled)
            self._remaining[options.places] -= options.uses_of(settled)

            rows = np.flatnonzero(is_near)
            near_scores = scores.take(rows, axis=1) / temperature
            matrix = options.matrix.take(rows, axis=1)
            self._near.append(Options(near_scores, matrix, options.weights[rows], terms, options.places))
        self._remaining /= dual.units
        self._customers = sum(options.weights.sum() for options in dual.markets)

    def newton(self, low: Array, high: Array) -> Array:
        """The best (K,) step within these bounds, by a damped and projected Newton's method."""
        step = np.zeros(len(low))
        damping = _FIRST_DAMPING
        value, self._chances = self._smoothed(step)
        for _ in range(_MOST_STEPS):
            slope = self._remaining.copy()
            for options, chances in zip(self._near, self._chances, strict=True):
                slope[options.places] -= options.uses(chances)
            slope[np.abs(slope) < _NEGLIGIBLE * self._customers] = 0

            # A price at one of its bounds can move only if its slope leads away from that bound.
            movable = np.flatnonzero(((step > low) | (slope < 0)) & ((step < high) | (slope > 0)))
            curvature = self._curvature(movable)
            curvature += np.diag(_RIDGE * np.diag(curvature) + _NEGLIGIBLE * self._customers)
            if (np.abs(np.linalg.solve(curvature, slope[movable])) <= _SETTLED).all():
                break

            for _ in range(_MOST_TRIALS):
                trial = step.copy()
                trial[movable] -= np.linalg.solve(curvature + np.diag(damping * np.abs(slope[movable])), slope[movable])
                trial = trial.clip(low, high)
                trial_value, trial_chances = self._smoothed(trial)
                if trial_value < value:
                    step = trial
                    value = trial_value
                    self._chances = trial_chances
                    damping /= _DAMPING_FALL
                    break
                damping = max(_DAMPING_RISE * damping, _FIRST_DAMPING)
            else:  # no trial lowered the value
                break
        return step

    def regret(self) -> float:
        """What the softmax gives away, and so about how far the bound is from exact: temperature times entropy."""
        entropy = sum(
            -near.weights @ (chances * np.log(chances + 1e-300)).sum(axis=0)
            for near, chances in zip(self._near, self._chances, strict=True)
        )
        return float(self._temperature * entropy)

    def undecided(self) -> float:
        """The expected number of rows that do not take their likeliest option."""
        return float(sum((1 - chances.max(axis=0)).sum() for chances in self._chances))

    def sums(self) -> list[Array]:
        """Each market's (L + 1, W) sums, with the nearly tied customers split by their chances."""
        by_market = self._chances
        if not by_market:  # no step was taken
            _, by_market = self._smoothed(np.zeros(len(self._remaining)))
        return [
            settled + near.sums(chances)
            for settled, near, chances in zip(self._settled, self._near, by_market, strict=True)
        ]

    def _smoothed(self, step: Array) -> tuple[float, list[Array]]:
        """After a (K,) step: the dual with log-sum-exp in place of max, and each market's (L + 1, n) softmax."""
        value = float(step @ self._remaining)
        chances = []
        for options in self._near:
            scores = options.scores(step)
            best = scores.max(axis=0)
            odds = np.exp(np.maximum(scores - best, _LOWEST_LOG_ODDS))
            total = odds.sum(axis=0)
            value += options.weights @ (best + np.log(total))
            chances.append(odds / total)
        return value, chances

    def _curvature(self, movable: Array) -> Array:
        """(movable, movable): the covariance of the uses under the softmax, among the prices with these indices."""
        position = np.full(len(self._remaining), -1)  # of each price among the movable ones
        position[movable] = np.arange(len(movable))
        curvature = np.zeros((len(movable), len(movable)))
        for options, chances in zip(self._near, self._chances, strict=True):
            positions = position[options.places]
            is_movable = positions >= 0
            rows = np.flatnonzero(chances.max(axis=0) < _CERTAIN)
            if is_movable.any() and len(rows):
                stride = 1 + len(rows) // _CURVATURE_ROWS
                rows = rows[::stride]
                row_chances = chances.take(rows, axis=1)
                uses = options.terms[is_movable] @ options.matrix.take(rows, axis=1)  # (k, L + 1, n)
                uses -= np.einsum("kjn,jn->kn", uses, row_chances)[:, None]
                weighted = (uses * np.sqrt(stride * row_chances * options.weights[rows])).reshape(len(uses), -1)
                curvature[np.ix_(positions[is_movable], positions[is_movable])] += weighted @ weighted.T
        return curvature
