"""Curves: a customer's effect and cost at any level, each as coefficients on a basis.

A new concave response is a line in `_RESPONSES` and a name in the config's `Response`. Any other shape is a class with
the public members of `FreeCurve`, added to `Curve` and `curve_from_json`. docs/architecture.md lists the rest.

Shapes use K for a curve's effect coefficients and J for its cost coefficients. A *response* is a level on the curve's
scale, such as log(1 + level).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from coarse_spark.core import reading
from coarse_spark.core.paid import PaidRange
from coarse_spark.core.reading import Json

Array = np.ndarray[Any, Any]
Basis = Sequence[Array | float]  # one term for each coefficient, shaped like the levels

_GRID = 257  # levels tried where no formula gives the best
_SEARCHED = 97  # levels tried before a parabola refines the best, to about four digits
_SEARCHED_CELLS = 2**18  # profits held at once
_BISECTIONS = 48  # finds a level to about the precision of a double
_LEVEL_DECIMALS = 12  # to which a free curve's searched levels are rounded, so that a tested level comes back exactly


class _Response(NamedTuple):
    """A concave function of the level, its derivative, and the derivative's inverse.

    Each takes the curve's `parameter` as its second argument.
    """

    value: Callable[[Array, float], Array]
    slope: Callable[[Array, float], Array]
    level_at_slope: Callable[[Array, float], Array]


_RESPONSES = {
    "log": _Response(
        value=lambda level, _: np.log1p(level),
        slope=lambda level, _: 1 / (1 + level),
        level_at_slope=lambda slope, _: 1 / slope - 1,
    ),
    "power": _Response(
        value=lambda level, power: level**power,
        slope=lambda level, power: power * level ** (power - 1),
        level_at_slope=lambda slope, power: (slope / power) ** (1 / (power - 1)),
    ),
    "saturating": _Response(
        value=lambda level, rate: -np.expm1(-rate * level),
        slope=lambda level, rate: rate * np.exp(-rate * level),
        level_at_slope=lambda slope, rate: np.log(rate / slope) / rate,
    ),
    "quadratic": _Response(
        value=lambda level, peak: level - level**2 / (2 * peak),
        slope=lambda level, peak: 1 - level / peak,
        level_at_slope=lambda slope, peak: peak * (1 - slope),
    ),
}


@dataclass(frozen=True)
class ConcaveCurve:
    """The paper's model: the effect at level t is `alpha + beta * response(t)`, and the cost `cost * t ** exponent`.

    The log response gives the equation in the paper's section "Estimation procedure": alpha + beta * log(1 + t).

    With `paid_on`, the cost is multiplied by that column's expected value, which is a line in the response too. It
    stays from 0 to any `paid_ceiling` across the arms and, given a `paid_range`, at every level that may be offered.

    Attributes:
        shape: The response's name in `_RESPONSES`.
        parameter: That response's power, rate or peak. The log has none.
        cost_exponent: The power of the level in the cost.
        paid_on: The column that the cost is paid on, if any.
        paid_ceiling: The most that this column can be.
        paid_range: How its expected value goes on beyond the tested levels.
    """

    shape: str = "log"
    parameter: float = 1.0
    cost_exponent: float = 1.0
    paid_on: str | None = None
    paid_ceiling: float | None = None
    paid_range: PaidRange | None = None

    effect_names = ("alpha", "beta")  # the K effect coefficients, as columns and stored policies name them
    origin = 0.0  # the level whose response is 0

    @property
    def paid_names(self) -> tuple[str, ...]:
        """The coefficients of `paid_on`, as columns name them."""
        return ("paid_alpha", "paid_beta") if self.paid_on else ()

    def effect_basis(self, level: Array) -> Basis:
        """Return the terms that alpha and beta multiply at these levels: 1 and the response."""
        return self.basis_at_response(self.response(level))

    def basis_at_response(self, response: Array) -> Basis:
        """Return `effect_basis` for levels that are given by their responses."""
        return 1.0, response

    def paid_basis(self, level: Array) -> Basis:
        """Return the J terms of the expected value of `paid_on` at these levels. Without that column it is just 1."""
        if self.paid_range:
            return self.paid_range.basis(self.response(level))
        return self.effect_basis(level) if self.paid_on else (1.0,)

    def paid_coefficients(self, control: Array, at_arms: Array, responses: Array, weights: Array) -> Array:
        """Fit each customer's line for `paid_on`, with its values at the outermost arms kept from 0 to the ceiling.

        Args:
            control: (N,) the column's expected values with no offer. Only a free curve uses them.
            at_arms: (A, N) its expected values in each arm.
            responses: (A,) the arms' responses.
            weights: (A,) the arms' weights in the fit.

        Returns:
            (2, N) intercepts and slopes.
        """
        ends = np.array([responses.min(), responses.max()])
        alpha, beta = self.projection(responses, weights) @ at_arms
        return self.projection(ends) @ np.clip(alpha + beta * ends[:, None], 0, self.paid_ceiling)

    def paid_on_basis(self, paid: Array) -> Array:
        """Turn the (2, N) rows of `paid_names` into the (J, N) coefficients on `paid_basis`."""
        return self.paid_range.coefficients(paid, self.paid_ceiling) if self.paid_range else paid

    def with_paid_in_range(self, responses: Array, low: float, high: float) -> "ConcaveCurve":
        """Keep the expected value of `paid_on` in its range at every level that may be offered.

        Args:
            responses: (A,) the arms' responses.
            low: The lowest level that may be offered.
            high: The highest.

        Returns:
            The curve with a `paid_range`.
        """
        offered = self.response(np.linspace(low, high, _GRID))
        return replace(self, paid_range=PaidRange.of(responses, offered, has_ceiling=self.paid_ceiling is not None))

    def arm_weights(self, level: Array, place: Array, levels: Array, responses: Array) -> tuple[Array, Array | float]:
        """Weigh the arms' effects so that they add up to the effect at each row's level.

        That effect lies between those of the two arms around the level. Outside the arms it is extended from the first
        and the last.

        Args:
            level: (N,) the level that each row would be offered.
            place: (N,) the index among these arms of the arm that each row was in, or -1 for none of them.
            levels: (A,) the arms' levels, ascending.
            responses: (A,) the arms' responses.

        Returns:
            The (N,) weight of each row's arm, and the total weight of all arms, which here is 1.
        """
        above = np.searchsorted(levels, level)
        inside = (above > 0) & (above < len(levels))
        low = np.where(inside, above - 1, 0)
        high = np.where(inside, above, len(levels) - 1)
        span = responses[high] - responses[low]
        fraction = (self.response(level) - responses[low]) / np.where(span != 0, span, np.inf)
        return (place == low) * (1 - fraction) + (place == high) * fraction, 1.0

    def response(self, level: Any) -> Array:
        """Return the levels' responses: the scale on which effects are interpolated between two tested levels."""
        return _RESPONSES[self.shape].value(np.asarray(level, dtype=float), self.parameter)

    def best_level(self, effect: Array, cost: Array, low: float, high: float) -> Array:
        """Find the level that maximises effect less cost: the firm's program in Step 1 of the paper's model.

        Args:
            effect: (..., K) effect coefficients, of customers or summed over segments.
            cost: (..., J) cost coefficients.
            low: The lowest level allowed.
            high: The highest.

        Returns:
            (...) levels.
        """
        if self.paid_on:
            return _searched_level(self, effect, cost, np.linspace(low, high, _SEARCHED))
        beta = effect[..., 1]
        responsive = beta > 0
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            cost_per_beta = np.maximum(cost[..., 0], 0) / np.where(responsive, beta, 1)
            level = self._first_order_level(cost_per_beta, low, high)
        if responsive.all():
            return level
        # Without a positive beta an end of the range is best, unless a convex cost meets a response that falls.
        may_peak_inside = self.shape == "quadratic" and self.cost_exponent > 1
        tried = np.linspace(low, high, _GRID if may_peak_inside else 2)
        best = np.argmax([profit_at(self, effect, cost, np.asarray(point)) for point in tried], axis=0)
        return np.where(responsive, level, tried[best])

    def best_listed_level(self, effect: Array, cost: Array, grid: Array) -> Array:
        """Find the most profitable of some listed levels.

        Without `paid_on`, profit has one peak, so the answer is a neighbour of `best_level`.

        Args:
            effect: (..., K) effect coefficients.
            cost: (..., J) cost coefficients.
            grid: The levels allowed, ascending.

        Returns:
            (...) levels.
        """
        if self.paid_on:
            return grid[_best_place(self, effect, cost, grid)]
        below, above = around(grid, self.best_level(effect, cost, grid[0], grid[-1]))
        return np.where(profit_at(self, effect, cost, above) > profit_at(self, effect, cost, below), above, below)

    def projection(self, responses: Array, weights: Array | None = None) -> Array:
        """Build the matrix that turns effects at arms into least-squares coefficients.

        Args:
            responses: (A,) the arms' responses.
            weights: (A,) the arms' weights, or None for equal ones.

        Returns:
            A (K, A) matrix, with a row for alpha and a row for beta.
        """
        share = np.full(len(responses), 1 / len(responses)) if weights is None else weights / weights.sum()
        centre = share @ responses
        # One arm cannot show a slope, so its effect is all alpha.
        spread = share @ (responses - centre) ** 2 if np.ptp(responses) > 0 else np.inf
        beta = share * (responses - centre) / spread
        return np.stack([share - centre * beta, beta])

    def restricted(self, effect: Array, centre: float) -> Array:
        """Flatten each falling curve: the paper's shape restriction, that beta is not negative.

        Args:
            effect: (K, N) coefficients.
            centre: The response at which a flattened curve keeps its effect.

        Returns:
            (K, N) coefficients.
        """
        alpha, beta = effect
        return np.stack([alpha + np.minimum(beta, 0) * centre, np.maximum(beta, 0)])

    def to_json(self) -> Json:
        """Return the stored form."""
        paid_range = {"tested": self.paid_range.tested, "knots": self.paid_range.knots} if self.paid_range else None
        return {
            "shape": self.shape,
            "parameter": self.parameter,
            "cost_exponent": self.cost_exponent,
            "paid_on": self.paid_on,
            "paid_ceiling": self.paid_ceiling,
            "paid_range": paid_range,
        }

    @classmethod
    def from_json(cls, stored: Json) -> "ConcaveCurve":
        """Read what `to_json` gave. Earlier versions lack the fields about `paid_on`, and may lack defaults."""
        paid_range = None
        if stored.get("paid_range") is not None:
            lowest, highest = reading.numbers(stored["paid_range"]["tested"])
            paid_range = PaidRange((lowest, highest), tuple(reading.numbers(stored["paid_range"]["knots"])))
        return cls(
            shape=reading.text(stored["shape"]),
            parameter=reading.number(stored.get("parameter", 1.0)),
            cost_exponent=reading.number(stored.get("cost_exponent", 1.0)),
            paid_on=reading.optional(reading.text, stored.get("paid_on")),
            paid_ceiling=reading.optional(reading.number, stored.get("paid_ceiling")),
            paid_range=paid_range,
        )

    def _first_order_level(self, cost_per_beta: Array, low: float, high: float) -> Array:
        """Find where marginal effect equals marginal cost: (...) ratios of cost to beta -> (...) levels.

        This is the paper's first order condition. For the log and a linear cost it gives `beta / cost - 1`. A cost that
        is not linear is solved by bisection.
        """
        response = _RESPONSES[self.shape]
        if self.cost_exponent == 1:
            return np.clip(response.level_at_slope(cost_per_beta, self.parameter), low, high)

        def rising(level: Array) -> Array:
            marginal_cost = cost_per_beta * self.cost_exponent * level ** (self.cost_exponent - 1)
            return response.slope(level, self.parameter) > marginal_cost

        level = np.full(cost_per_beta.shape, float(low))
        width = high - low
        for _ in range(_BISECTIONS):
            width /= 2
            level = level + width * rising(level + width)  # moves up only where profit still rises
        return np.where(rising(np.asarray(float(high))), high, level)


@dataclass(frozen=True)
class FreeCurve:
    """An effect for each tested level, whose responses are the ascending `knots`. It is 0 at level `origin`.

    Between two of them it follows the log, and past the last it is flat. Where levels are `signed`, it follows a
    blend of the parabolas through the neighbouring knots, and cost goes by the size of the level. A parabola could take
    the expected value of `paid_on` out of its range, so with `paid_by_lines` that follows straight lines.

    The origin is 0, except for the type that business as usual belongs to. That curve is `signed`, as its responses are
    the distances from the origin.
    """

    knots: tuple[float, ...]
    signed: bool = False
    cost_exponent: float = 1.0
    paid_on: str | None = None
    shape: str = "free"
    paid_ceiling: float | None = None
    paid_by_lines: bool = False
    origin: float = 0.0

    @classmethod
    def replacing(cls, curve: "Curve", signed: bool) -> "FreeCurve":
        """Make a free curve to stand in for another.

        Args:
            curve: The curve whose cost is kept.
            signed: Whether levels may be negative.

        Returns:
            A curve with no knots yet.
        """
        return cls((), signed, curve.cost_exponent, curve.paid_on, paid_ceiling=curve.paid_ceiling, origin=curve.origin)

    @property
    def effect_names(self) -> tuple[str, ...]:
        """The names of the K effect coefficients, one for each knot."""
        return tuple(f"effect_{number}" for number in range(1, len(self.knots) + 1))

    @property
    def paid_names(self) -> tuple[str, ...]:
        """The coefficients of `paid_on`, as columns name them: its value with no offer, then what each knot adds."""
        return ("paid_base", *(f"paid_{name}" for name in self.effect_names)) if self.paid_on else ()

    def response(self, level: Any) -> Array:
        """Return the levels' responses: log(1 + level), or the level less the origin where levels are `signed`."""
        level = np.asarray(level, dtype=float)
        return level - self.origin if self.signed else np.log1p(level)

    def effect_basis(self, level: Array) -> Basis:
        """Return the weight of each of the K knots in the effect at these levels."""
        return self.basis_at_response(self.response(level))

    def basis_at_response(self, response: Array) -> Basis:
        """Return `effect_basis` for levels that are given by their responses."""
        nodes, polynomials = self._pieces
        response = np.clip(response, nodes[0], nodes[-1])
        piece = np.clip(np.searchsorted(nodes, response) - 1, 0, len(nodes) - 2)
        fraction = (response - nodes[piece]) / np.diff(nodes)[piece]

        def evaluate(polynomial: Array) -> Array | float:
            return sum(coefficients[piece] * fraction**power for power, coefficients in enumerate(polynomial))

        return [evaluate(polynomial) for polynomial in polynomials]

    def paid_basis(self, level: Array) -> Basis:
        """Return the J terms of the expected value of `paid_on` at these levels. Without that column it is just 1."""
        if self.paid_by_lines:
            nodes = np.union1d(self.knots, 0.0)
            knot_weights = [np.interp(self.response(level), nodes, nodes == knot) for knot in self.knots]
            return (1.0, *knot_weights)
        return (1.0, *self.effect_basis(level)) if self.paid_on else (1.0,)

    def paid_coefficients(self, control: Array, at_arms: Array, responses: Array, weights: Array) -> Array:
        """Fit each customer's curve for `paid_on`, through expected values that are kept from 0 to the ceiling.

        Args:
            control: (N,) the column's expected values with no offer.
            at_arms: (A, N) its expected values in each arm.
            responses: (A,) the arms' responses.
            weights: Not used, as the curve passes through every arm.

        Returns:
            (1 + K, N): the value with no offer, then what each knot adds to it.
        """
        control = np.clip(control, 0, self.paid_ceiling)
        at_arms = np.clip(at_arms, 0, self.paid_ceiling)
        return np.vstack([control, self.projection(responses) @ (at_arms - control)])

    def paid_on_basis(self, paid: Array) -> Array:
        """Return the (J, N) rows of `paid_names` as they are: they are already the coefficients on `paid_basis`."""
        return paid

    def with_paid_in_range(self, responses: Array, low: float, high: float) -> "FreeCurve":
        """Return the curve with `paid_on` kept in its range, which only parabolas can leave. It uses no argument."""
        return replace(self, paid_by_lines=self.signed)

    def arm_weights(self, level: Array, place: Array, levels: Array, responses: Array) -> tuple[Array, Array | float]:
        """Weigh the arms' effects so that they add up to the effect at each row's level.

        Args:
            level: (N,) the level that each row would be offered.
            place: (N,) the index among these arms of the arm that each row was in, or -1 for none of them.
            levels: Not used.
            responses: (A,) the arms' responses, ascending.

        Returns:
            The (N,) weight of each row's arm, and the (N,) total weight of all arms.
        """
        basis = np.array(self.through(responses).effect_basis(level))
        was_in_arm = place == np.arange(len(basis))[:, None]
        return (basis * was_in_arm).sum(axis=0), basis.sum(axis=0)

    def best_level(self, effect: Array, cost: Array, low: float, high: float) -> Array:
        """Search for the most profitable level, among evenly spaced levels and the tested ones.

        Args:
            effect: (..., K) effect coefficients.
            cost: (..., J) cost coefficients.
            low: The lowest level allowed.
            high: The highest.

        Returns:
            (...) levels.
        """
        tested = np.array(self.knots) if self.signed else np.round(np.expm1(self.knots), _LEVEL_DECIMALS)
        if self.origin:
            tested = np.round(tested + self.origin, _LEVEL_DECIMALS)
        evenly_spaced = np.linspace(low, high, _SEARCHED).round(_LEVEL_DECIMALS)
        grid = np.union1d(evenly_spaced, tested).clip(low, high)
        if low != high:
            grid = grid[(grid != 0) & (grid != self.origin)]
        return _searched_level(self, effect, cost, np.unique(grid))

    def best_listed_level(self, effect: Array, cost: Array, grid: Array) -> Array:
        """Return the (...) most profitable levels of `grid`, for (..., K) effect and (..., J) cost coefficients."""
        return grid[_best_place(self, effect, cost, grid)]

    def projection(self, responses: Array, weights: Array | None = None) -> Array:
        """Build the matrix that turns effects at arms into effects at the knots, by interpolation.

        Args:
            responses: (A,) the arms' responses, in any order.
            weights: Not used, as the curve passes through every arm.

        Returns:
            A (K, A) matrix.
        """
        order = np.argsort(responses)
        through_arms = self.through(responses[order])
        by_sorted_arm = np.array(through_arms.basis_at_response(np.array(self.knots)))
        return by_sorted_arm[np.argsort(order)].T

    def restricted(self, effect: Array, centre: float) -> Array:
        """Return the (K, N) coefficients as they are: a free curve may fall."""
        return effect

    def through(self, responses: Array) -> "FreeCurve":
        """Return the curve with its knots at these ascending responses."""
        return replace(self, knots=tuple(responses.tolist()))

    def to_json(self) -> Json:
        """Return the stored form."""
        stored = {
            "knots": self.knots,
            "signed": self.signed,
            "cost_exponent": self.cost_exponent,
            "paid_on": self.paid_on,
            "shape": self.shape,
            "paid_ceiling": self.paid_ceiling,
            "paid_by_lines": self.paid_by_lines,
        }
        return stored | {"origin": self.origin} if self.origin else stored

    @classmethod
    def from_json(cls, stored: Json) -> "FreeCurve":
        """Read what `to_json` gave."""
        return cls(
            knots=tuple(reading.numbers(stored["knots"])),
            signed=reading.flag(stored.get("signed", False)),
            cost_exponent=reading.number(stored.get("cost_exponent", 1.0)),
            paid_on=reading.optional(reading.text, stored.get("paid_on")),
            paid_ceiling=reading.optional(reading.number, stored.get("paid_ceiling")),
            paid_by_lines=reading.flag(stored.get("paid_by_lines", False)),
            origin=reading.number(stored.get("origin", 0.0)),
        )

    @cached_property
    def _pieces(self) -> tuple[Array, Array]:
        """The nodes, which are the knots with 0, and each knot's weight as a polynomial on each piece between nodes.

        The polynomials are (K, powers, pieces), in the fraction of the way along a piece.
        """
        nodes = np.union1d(self.knots, 0.0)
        at_nodes = 1.0 * (nodes[:, None] == self.knots)  # (nodes, K): a knot's weight is 1 there, and 0 at the others
        is_smooth = self.signed and len(nodes) > 2
        # A blend of two parabolas is a cubic, which four points fix. A line needs two.
        fractions = np.linspace(0, 1, 4 if is_smooth else 2)
        pieces = []
        for piece in range(len(nodes) - 1):
            values = _blended_parabolas(nodes, at_nodes, piece, fractions) if is_smooth else at_nodes[piece : piece + 2]
            pieces.append(np.linalg.solve(np.vander(fractions, increasing=True), values))
        return nodes, np.transpose(pieces)


Curve = FreeCurve | ConcaveCurve


def curve_from_json(stored: Json) -> Curve:
    """Read a stored curve of any class."""
    return FreeCurve.from_json(stored) if "knots" in stored else ConcaveCurve.from_json(stored)


def cost_terms(curve: Curve) -> int:
    """Return J, the number of a curve's cost coefficients."""
    return len(curve.paid_basis(np.zeros(1)))


def cost_basis(curve: Curve, level: Array) -> Basis:
    """Return the J terms that the cost coefficients multiply: `abs(level) ** cost_exponent` times `paid_basis`."""
    size = np.abs(level) ** curve.cost_exponent
    return [size * term for term in curve.paid_basis(level)] if curve.paid_on else (size,)


def _blended_parabolas(nodes: Array, at_nodes: Array, piece: int, fractions: Array) -> Array:
    """Interpolate (nodes, K) values at these fractions of the way along one piece, giving (fractions, K).

    One parabola passes through the piece's ends and the node before, and the other through its ends and the node after.
    The blend moves from the first to the second.
    """
    scaled = (nodes - nodes[piece]) / (nodes[piece + 1] - nodes[piece])

    def parabola_from(first: int) -> Array:
        triple = slice(first, first + 3)
        return np.vander(fractions, 3) @ np.linalg.solve(np.vander(scaled[triple]), at_nodes[triple])

    left_start, right_start = np.clip([piece - 1, piece], 0, len(nodes) - 3)
    left = parabola_from(left_start)
    right = parabola_from(right_start)
    return left + fractions[:, None] * (right - left)


def _best_place(curve: Curve, effect: Array, cost: Array, grid: Array) -> Array:
    """Find the index in `grid` of the most profitable level: (..., K) and (..., J) coefficients -> (...)."""
    terms = np.array(np.broadcast_arrays(*curve.effect_basis(grid), *cost_basis(curve, grid)))  # (K + J, levels)
    shape = np.broadcast_shapes(effect.shape[:-1], cost.shape[:-1])
    effect_columns = np.broadcast_to(effect, (*shape, effect.shape[-1]))
    cost_columns = np.broadcast_to(-cost, (*shape, cost.shape[-1]))
    coefficients = np.concatenate([effect_columns, cost_columns], axis=-1).reshape(-1, len(terms))
    chunks = np.array_split(coefficients, 1 + len(coefficients) * len(grid) // _SEARCHED_CELLS)
    return np.concatenate([(chunk @ terms).argmax(axis=1) for chunk in chunks]).reshape(shape)


def _searched_level(curve: Curve, effect: Array, cost: Array, grid: Array) -> Array:
    """Find the best level of `grid` or, if it is better, the top of the parabola through that and its neighbours.

    (..., K) effect and (..., J) cost coefficients give (...) levels.
    """
    place = _best_place(curve, effect, cost, grid)
    centre = np.clip(place, 1, len(grid) - 2)
    left = grid.take(centre - 1, mode="clip")
    middle = grid.take(centre, mode="clip")
    right = grid.take(centre + 1, mode="clip")
    at_left = profit_at(curve, effect, cost, left)
    at_middle = profit_at(curve, effect, cost, middle)
    at_right = profit_at(curve, effect, cost, right)
    with np.errstate(divide="ignore", invalid="ignore"):
        left_slope = (at_middle - at_left) / (middle - left)
        right_slope = (at_right - at_middle) / (right - middle)
        # A parabola has these slopes halfway along the two steps, and its slope is a line. The top is where that is 0.
        top = (left + middle) / 2 + left_slope / (left_slope - right_slope) * (right - left) / 2
        top = np.clip(np.nan_to_num(top), left, right)
    is_better = profit_at(curve, effect, cost, top) > np.maximum(np.maximum(at_left, at_middle), at_right)
    return np.where(is_better, top, grid[place])


def around(grid: Array, level: Array) -> tuple[Array, Array]:
    """Find the two neighbours of each level in a grid.

    Args:
        grid: Ascending levels.
        level: (...) levels.

    Returns:
        The (...) grid levels below, and those at or above. Neither goes past an end of the grid.
    """
    index = np.minimum(np.searchsorted(grid, level), len(grid) - 1)
    return grid[np.maximum(index - 1, 0)], grid[index]


def dot(coefficients: Array, basis: Basis) -> Array:
    """Evaluate curves on a basis.

    Args:
        coefficients: (..., K).
        basis: K terms, each of which broadcasts against (...).

    Returns:
        (...) the sum of each coefficient times its term.
    """
    first, *rest = (coefficients[..., k] * term for k, term in enumerate(basis))
    return sum(rest, first)


def profit_at(curve: Curve, effect: Array, cost: Array, level: Array) -> Array:
    """Work out effect less cost.

    Args:
        curve: The offer type's curve.
        effect: (..., K) effect coefficients.
        cost: (..., J) cost coefficients.
        level: Levels that broadcast against (...).

    Returns:
        (...) profits.
    """
    return dot(effect, curve.effect_basis(level)) - dot(cost, cost_basis(curve, level))


def fit_curves(curve: Curve, effects: Array, responses: Array, weights: Array | None = None) -> Array:
    """Fit each customer's least-squares curve through their effects at arms, and apply the shape restriction.

    Args:
        curve: The kind of curve to fit.
        effects: (A, N) each customer's effect in each arm.
        responses: (A,) the arms' responses.
        weights: (A,) the arms' weights, or None for equal ones.

    Returns:
        (K, N) coefficients.
    """
    centre = float(np.average(responses, weights=weights))
    return curve.restricted(curve.projection(responses, weights) @ effects, centre)


def r_squared(curve: Curve, effects: Array, responses: Array, weights: Array | None = None) -> Array:
    """Work out the share of the variation among arms that each customer's fitted curve explains.

    Args:
        curve: The kind of curve to fit.
        effects: (A, N) each customer's effect in each arm.
        responses: (A,) the arms' responses.
        weights: (A,) the arms' weights, or None for equal ones.

    Returns:
        (N,) R squared, which is 1 for a customer whose effects are all equal.
    """
    fitted = dot(fit_curves(curve, effects, responses, weights).T, curve.basis_at_response(responses[:, None]))
    unexplained = np.average((effects - fitted) ** 2, axis=0, weights=weights)
    mean = np.average(effects, axis=0, weights=weights)
    variance = np.average((effects - mean) ** 2, axis=0, weights=weights)
    varies = np.ptp(effects, axis=0) > 0
    return np.where(varies, 1 - unexplained / np.where(varies, variance, 1), 1.0)
