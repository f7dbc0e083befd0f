"""Curves: a customer's effect and cost at any level, each as coefficients on a basis.

A new concave response is a line in `_RESPONSES` and a name in the config's `Response`. Any other shape is a class with
the public members of `FreeCurve`, added to `Curve`; docs/architecture.md lists what else it touches.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from coarse_spark.core.paid import PaidRange

Array = np.ndarray[Any, Any]
Basis = Sequence[Array | float]  # one term for each coefficient, shaped like the levels

_GRID = 257  # levels tried where no formula gives the best
_SEARCHED = 97  # levels tried before a parabola refines the best, to about four digits
_SEARCHED_CELLS = 2**18  # profits held at once
_BISECTIONS = 48  # finds a level to about the precision of a double


class _Response(NamedTuple):
    value: Callable[[Array, float], Array]
    slope: Callable[[Array, float], Array]
    level_at_slope: Callable[[Array, float], Array]


_RESPONSES = {
    "log": _Response(lambda t, _: np.log1p(t), lambda t, _: 1 / (1 + t), lambda s, _: 1 / s - 1),
    "power": _Response(lambda t, p: t**p, lambda t, p: p * t ** (p - 1), lambda s, p: (s / p) ** (1 / (p - 1))),
    "saturating": _Response(
        lambda t, r: -np.expm1(-r * t), lambda t, r: r * np.exp(-r * t), lambda s, r: np.log(r / s) / r
    ),
    "quadratic": _Response(lambda t, k: t - t**2 / (2 * k), lambda t, k: 1 - t / k, lambda s, k: k * (1 - s)),
}


@dataclass(frozen=True)
class ConcaveCurve:
    """The paper's model: the effect at level t is `alpha + beta * response(t)`, and the cost `cost * t ** exponent`.

    With `paid_on`, the cost is multiplied by that column's expected value, which is a line in the response too. It
    stays from 0 to any `paid_ceiling` across the arms and, given a `paid_range`, at every level that may be offered.
    """

    shape: str = "log"
    parameter: float = 1.0
    cost_exponent: float = 1.0
    paid_on: str | None = None
    paid_ceiling: float | None = None
    paid_range: PaidRange | None = None

    effect_names = ("alpha", "beta")  # the K effect coefficients, as columns and stored policies name them

    @property
    def paid_names(self) -> tuple[str, ...]:
        """The coefficients of `paid_on`, as columns name them."""
        return ("paid_alpha", "paid_beta") if self.paid_on else ()

    def effect_basis(self, level: Array) -> Basis:
        return self.basis_at_response(self.response(level))

    def basis_at_response(self, response: Array) -> Basis:
        return 1.0, response

    def paid_basis(self, level: Array) -> Basis:
        """One term for each of the J cost coefficients."""
        if self.paid_range:
            return self.paid_range.basis(self.response(level))
        return self.effect_basis(level) if self.paid_on else (1.0,)

    def paid_coefficients(self, control: Array, at_arms: Array, responses: Array, weights: Array) -> Array:
        """The (2, N) line, from the column's (N,) and (A, N) expected values."""
        ends = np.array([responses.min(), responses.max()])
        alpha, beta = self.projection(responses, weights) @ at_arms
        return self.projection(ends) @ np.clip(alpha + beta * ends[:, None], 0, self.paid_ceiling)

    def paid_on_basis(self, paid: Array) -> Array:
        """The rows of `paid_names` -> (J, N), the coefficients on `paid_basis`."""
        return self.paid_range.coefficients(paid, self.paid_ceiling) if self.paid_range else paid

    def with_paid_in_range(self, responses: Array, low: float, high: float) -> "ConcaveCurve":
        """For offers from level `low` to `high`, where the arms had these responses."""
        offered = self.response(np.linspace(low, high, _GRID))
        return replace(self, paid_range=PaidRange.of(responses, offered, has_ceiling=self.paid_ceiling is not None))

    def arm_weights(self, level: Array, place: Array, levels: Array, responses: Array) -> tuple[Array, Array | float]:
        """For the effects at (N,) levels: the weight of the arm at each row's `place` among these, and that of all.

        It lies between the two arms around the level. Outside the arms it is extended from the first and the last.
        """
        above = np.searchsorted(levels, level)
        inside = (above > 0) & (above < len(levels))
        low, high = np.where(inside, above - 1, 0), np.where(inside, above, len(levels) - 1)
        span = responses[high] - responses[low]
        along = (self.response(level) - responses[low]) / np.where(span != 0, span, np.inf)
        return (place == low) * (1 - along) + (place == high) * along, 1.0

    def response(self, level: Any) -> Array:
        """The scale on which effects are interpolated between two tested levels."""
        return _RESPONSES[self.shape].value(np.asarray(level, dtype=float), self.parameter)

    def best_level(self, effect: Array, cost: Array, low: float, high: float) -> Array:
        """The most profitable level from `low` to `high`: (..., K) and (..., J) coefficients -> (...)."""
        if self.paid_on:
            return _searched_level(self, effect, cost, np.linspace(low, high, _SEARCHED))
        beta = effect[..., 1]
        responsive = beta > 0
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            level = self._first_order_level(np.maximum(cost[..., 0], 0) / np.where(responsive, beta, 1), low, high)
        if responsive.all():
            return level
        # Without a positive beta an end of the range is best, unless a convex cost meets a response that falls.
        tried = np.linspace(low, high, _GRID if self.shape == "quadratic" and self.cost_exponent > 1 else 2)
        best = np.argmax([profit_at(self, effect, cost, np.asarray(point)) for point in tried], axis=0)
        return np.where(responsive, level, tried[best])

    def best_listed_level(self, effect: Array, cost: Array, grid: Array) -> Array:
        """Likewise among ascending levels. Profit has one peak, so it is a neighbour of that."""
        if self.paid_on:
            return grid[_best_place(self, effect, cost, grid)]
        below, above = around(grid, self.best_level(effect, cost, grid[0], grid[-1]))
        return np.where(profit_at(self, effect, cost, above) > profit_at(self, effect, cost, below), above, below)

    def projection(self, responses: Array, weights: Array | None = None) -> Array:
        """The (K, A) matrix that turns effects at arms with these responses into least-squares coefficients."""
        share = np.full(len(responses), 1 / len(responses)) if weights is None else weights / weights.sum()
        centre = share @ responses
        # One arm cannot show a slope, so its effect is all alpha.
        spread = share @ (responses - centre) ** 2 if np.ptp(responses) > 0 else np.inf
        beta = share * (responses - centre) / spread
        return np.stack([share - centre * beta, beta])

    def restricted(self, effect: Array, centre: float) -> Array:
        """(K, N) coefficients with each falling curve flattened, keeping its effect at the response `centre`."""
        alpha, beta = effect
        return np.stack([alpha + np.minimum(beta, 0) * centre, np.maximum(beta, 0)])

    def _first_order_level(self, cost_per_beta: Array, low: float, high: float) -> Array:
        """Where marginal response equals marginal cost. For the log and linear cost, `beta / cost - 1`."""
        response = _RESPONSES[self.shape]
        if self.cost_exponent == 1:
            return np.clip(response.level_at_slope(cost_per_beta, self.parameter), low, high)

        def rising(level: Array) -> Array:
            marginal_cost = cost_per_beta * self.cost_exponent * level ** (self.cost_exponent - 1)
            return response.slope(level, self.parameter) > marginal_cost

        level, width = np.full(cost_per_beta.shape, float(low)), high - low
        for _ in range(_BISECTIONS):
            width /= 2
            level = level + width * rising(level + width)
        return np.where(rising(np.asarray(float(high))), high, level)


@dataclass(frozen=True)
class FreeCurve:
    """An effect for each tested level, whose responses are the ascending `knots`. It is 0 at level 0.

    Between two of them it follows the log, and past the last it is flat. Where levels are `signed`, it follows a
    blend of the parabolas through the neighbouring knots, and cost goes by the size of the level. A parabola could take
    the expected value of `paid_on` out of its range, so with `paid_by_lines` that follows straight lines.
    """

    knots: tuple[float, ...]
    signed: bool = False
    cost_exponent: float = 1.0
    paid_on: str | None = None
    shape: str = "free"
    paid_ceiling: float | None = None
    paid_by_lines: bool = False

    @classmethod
    def replacing(cls, curve: "Curve", signed: bool) -> "FreeCurve":
        """With the other curve's cost, and no knots yet."""
        return cls((), signed, curve.cost_exponent, curve.paid_on, paid_ceiling=curve.paid_ceiling)

    @property
    def effect_names(self) -> tuple[str, ...]:
        return tuple(f"effect_{number}" for number in range(1, len(self.knots) + 1))

    @property
    def paid_names(self) -> tuple[str, ...]:
        return ("paid_base", *(f"paid_{name}" for name in self.effect_names)) if self.paid_on else ()

    def response(self, level: Any) -> Array:
        return np.asarray(level, dtype=float) if self.signed else np.log1p(np.asarray(level, dtype=float))

    def effect_basis(self, level: Array) -> Basis:
        return self.basis_at_response(self.response(level))

    def basis_at_response(self, response: Array) -> Basis:
        nodes, pieces = self._pieces
        response = np.clip(response, nodes[0], nodes[-1])
        piece = np.clip(np.searchsorted(nodes, response) - 1, 0, len(nodes) - 2)
        along = (response - nodes[piece]) / np.diff(nodes)[piece]
        return [sum(part[piece] * along**power for power, part in enumerate(by_power)) for by_power in pieces]

    def paid_basis(self, level: Array) -> Basis:
        if self.paid_by_lines:
            nodes = np.union1d(self.knots, 0.0)
            return (1.0, *(np.interp(self.response(level), nodes, nodes == knot) for knot in self.knots))
        return (1.0, *self.effect_basis(level)) if self.paid_on else (1.0,)

    def paid_coefficients(self, control: Array, at_arms: Array, responses: Array, weights: Array) -> Array:
        control = np.clip(control, 0, self.paid_ceiling)
        at_arms = np.clip(at_arms, 0, self.paid_ceiling)
        return np.vstack([control, self.projection(responses) @ (at_arms - control)])

    def paid_on_basis(self, paid: Array) -> Array:
        return paid

    def with_paid_in_range(self, responses: Array, low: float, high: float) -> "FreeCurve":
        return replace(self, paid_by_lines=self.signed)

    def arm_weights(self, level: Array, place: Array, levels: Array, responses: Array) -> tuple[Array, Array | float]:
        basis = np.array(self.through(responses).effect_basis(level))
        return (basis * (place == np.arange(len(basis))[:, None])).sum(axis=0), basis.sum(axis=0)

    def best_level(self, effect: Array, cost: Array, low: float, high: float) -> Array:
        tested = np.array(self.knots) if self.signed else np.round(np.expm1(self.knots), 12)
        grid = np.union1d(np.linspace(low, high, _SEARCHED).round(12), tested).clip(low, high)
        return _searched_level(self, effect, cost, np.unique(grid[(grid != 0) | (low == high)]))

    def best_listed_level(self, effect: Array, cost: Array, grid: Array) -> Array:
        return grid[_best_place(self, effect, cost, grid)]

    def projection(self, responses: Array, weights: Array | None = None) -> Array:
        order = np.argsort(responses)
        return np.array(self.through(responses[order]).basis_at_response(np.array(self.knots)))[np.argsort(order)].T

    def restricted(self, effect: Array, centre: float) -> Array:
        return effect

    def through(self, responses: Array) -> "FreeCurve":
        return replace(self, knots=tuple(responses.tolist()))

    @cached_property
    def _pieces(self) -> tuple[Array, Array]:
        """The knots with 0, and each knot's weight as a (K, powers, pieces) polynomial in the way along a piece."""
        nodes = np.union1d(self.knots, 0.0)
        at_nodes, is_smooth = 1.0 * (nodes[:, None] == self.knots), self.signed and len(nodes) > 2
        along, pieces = np.linspace(0, 1, 4 if is_smooth else 2), []
        for piece in range(len(nodes) - 1):
            values = at_nodes[piece : piece + 2]
            if is_smooth:
                scaled = (nodes - nodes[piece]) / (nodes[piece + 1] - nodes[piece])
                triples = (slice(first, first + 3) for first in np.clip([piece - 1, piece], 0, len(nodes) - 3))
                left, right = (
                    np.vander(along, 3) @ np.linalg.solve(np.vander(scaled[t]), at_nodes[t]) for t in triples
                )
                values = left + along[:, None] * (right - left)
            pieces.append(np.linalg.solve(np.vander(along, increasing=True), values))
        return nodes, np.transpose(pieces)


Curve = FreeCurve | ConcaveCurve  # only the first has knots, which tells their stored forms apart


def cost_terms(curve: Curve) -> int:
    """J, the number of cost coefficients."""
    return len(curve.paid_basis(np.zeros(1)))


def cost_basis(curve: Curve, level: Array) -> Basis:
    size = np.abs(level) ** curve.cost_exponent
    return [size * term for term in curve.paid_basis(level)] if curve.paid_on else (size,)


def _best_place(curve: Curve, effect: Array, cost: Array, grid: Array) -> Array:
    """(...): the place of the most profitable of these levels."""
    terms = np.array(np.broadcast_arrays(*curve.effect_basis(grid), *cost_basis(curve, grid)))
    shape = np.broadcast_shapes(effect.shape[:-1], cost.shape[:-1])
    parts = [np.broadcast_to(part, (*shape, part.shape[-1])) for part in (effect, -cost)]
    flat = np.concatenate(parts, axis=-1).reshape(-1, len(terms))
    chunks = np.array_split(flat, 1 + len(flat) * len(grid) // _SEARCHED_CELLS)
    return np.concatenate([(chunk @ terms).argmax(axis=1) for chunk in chunks]).reshape(shape)


def _searched_level(curve: Curve, effect: Array, cost: Array, grid: Array) -> Array:
    """The best of these levels or, if it is better, the top of the parabola through that and its neighbours."""
    place = _best_place(curve, effect, cost, grid)
    middle = np.clip(place, 1, len(grid) - 2)
    a, b, c = (grid.take(middle + step, mode="clip") for step in (-1, 0, 1))
    at_a, at_b, at_c = (profit_at(curve, effect, cost, level) for level in (a, b, c))
    with np.errstate(divide="ignore", invalid="ignore"):
        rise, fall = (at_b - at_a) / (b - a), (at_c - at_b) / (c - b)
        top = np.clip(np.nan_to_num((a + b) / 2 + rise / (rise - fall) * (c - a) / 2), a, c)
    is_better = profit_at(curve, effect, cost, top) > np.maximum(np.maximum(at_a, at_b), at_c)
    return np.where(is_better, top, grid[place])


def around(grid: Array, level: Array) -> tuple[Array, Array]:
    index = np.minimum(np.searchsorted(grid, level), len(grid) - 1)
    return grid[np.maximum(index - 1, 0)], grid[index]


def dot(coefficients: Array, basis: Basis) -> Array:
    """(..., K) coefficients on a basis -> (...)."""
    first, *rest = (coefficients[..., k] * term for k, term in enumerate(basis))
    return sum(rest, first)


def profit_at(curve: Curve, effect: Array, cost: Array, level: Array) -> Array:
    return dot(effect, curve.effect_basis(level)) - dot(cost, cost_basis(curve, level))


def fit_curves(curve: Curve, effects: Array, responses: Array, weights: Array | None = None) -> Array:
    """The restricted least-squares curves through effects at arms: (A, N) -> (K, N)."""
    centre = float(np.average(responses, weights=weights))
    return curve.restricted(curve.projection(responses, weights) @ effects, centre)


def r_squared(curve: Curve, effects: Array, responses: Array, weights: Array | None = None) -> Array:
    """The share of the variation among arms that each fitted curve explains: (A, N) effects -> (N,)."""
    fitted = dot(fit_curves(curve, effects, responses, weights).T, curve.basis_at_response(responses[:, None]))
    missed = np.average((effects - fitted) ** 2, axis=0, weights=weights)
    total = np.average((effects - np.average(effects, axis=0, weights=weights)) ** 2, axis=0, weights=weights)
    varies = np.ptp(effects, axis=0) > 0
    return np.where(varies, 1 - missed / np.where(varies, total, 1), 1.0)
