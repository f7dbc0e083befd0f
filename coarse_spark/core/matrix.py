"""The customer matrix, (W, N): its rows by name, and how an input's columns become them.

Profit is linear in these rows, so adding up a segment's columns gives *sums*, (W,), that stand for the segment.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, TypeVar

import numpy as np

from coarse_spark.core.curves import Array, Curve, cost_terms
from coarse_spark.core.hashing import hash_rows

INTERNAL = "_cs_"  # begins the names of our bookkeeping columns
# Begin the names of a batch's columns: those of the row's group, and those that a tree may split on.
OF_GROUP, SPLIT_ON = "group_", "split_"
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Restriction:
    """The levels of a type that are known to work for customers who could not have got these arms (`Design.bits`).

    A type's first restriction is empty, and covers everyone who cannot have the type at all.
    """

    arms: int = 0
    low: float = 1.0
    high: float = 0.0
    enforced: bool = True  # if not, an offer outside the range is only flagged

    def excludes(self, level: Array) -> Array:
        return (level < self.low) | (level > self.high)


class Layout:
    """Each type's effect coefficients, each type's cost coefficients, a row of ones, and each type's restrictions, as
    a 1 for the customers that they cover. Any extras follow."""

    def __init__(self, curves: Sequence[Curve], restrictions: Sequence[int]) -> None:
        sizes = [*(len(curve.effect_names) for curve in curves), *(cost_terms(curve) for curve in curves)]
        parts = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
        self.effect, self.cost = parts[: len(curves)], parts[len(curves) :]  # by offer type
        self.count = sum(sizes)  # the ones, and so the head count among a segment's sums
        self.effects, self.costs = slice(0, self.cost[0].start), slice(self.cost[0].start, self.count)
        self.restricted = [range(*ends) for ends in pairwise(accumulate(restrictions, initial=self.count + 1))]
        self.scored = slice(0, self.restricted[-1].stop)  # all that a customer's choice depends on
        self.ideal_levels = slice(-len(curves), None)  # where Algorithm 1 appends them
        # Stored policies break ties by a hash of the coefficients in this order.
        first_terms_first = sorted(
            (row - part.start, row) for part in self.effect for row in range(part.start, part.stop)
        )
        self.hashed = [*(row for _, row in first_terms_first), *range(self.costs.start, self.count)]


@dataclass(frozen=True)
class Linear:
    """A weighted sum of input columns, plus a constant."""

    columns: dict[str, float] = field(default_factory=dict)
    constant: float = 0.0


@dataclass(frozen=True)
class Coefficients:
    """Where one offer type's coefficients come from. `cost` is the rate, which any `paid` columns multiply."""

    name: str
    curve: Curve
    effect: tuple[Linear, ...]
    cost: Linear
    centre: float | None = None  # for a curve fitted to effects at arms, their mean response
    arm_columns: dict[str, float] = field(default_factory=dict)  # and the level of each column of effects
    restrictions: tuple[Restriction, ...] = ()
    eligible: tuple[str, ...] = ()  # columns that must all be true
    untested: str | None = None  # the column of `Design.untested`, where restrictions go by it
    paid: tuple[str, ...] = ()


@dataclass(frozen=True)
class Parameters:
    """Where every row of the matrix comes from. `extras` are further rows to sum, by name.

    With a `weight` column, each customer's column of the matrix is multiplied by it. That changes nobody's choice.
    Those of `groups` of customers who get one offer read each group's mean of the matrix, and its size as the weight.
    """

    types: tuple[Coefficients, ...]
    extras: dict[str, tuple[Linear, ...]] = field(default_factory=dict)
    weight: str | None = None
    groups: bool = False

    def of_groups(self) -> "Parameters":
        return replace(self, weight="size", groups=True)

    def per_customer(self) -> "Parameters":
        """Only what a customer's choice depends on."""
        return Parameters(self.types)

    @cached_property
    def layout(self) -> Layout:
        return Layout([part.curve for part in self.types], [len(part.restrictions) for part in self.types])

    @cached_property
    def rows(self) -> list[Linear]:
        costs = ((part.cost,) * cost_terms(part.curve) for part in self.types)
        parts = [*(part.effect for part in self.types), *costs, (Linear(constant=1.0),)]
        parts += [(Linear(),) * len(part.restrictions) for part in self.types]
        rows = [row for part in [*parts, *self.extras.values()] for row in part]
        return [Linear({f"mean {place}": 1.0}) for place in range(len(rows))] if self.groups else rows

    @property
    def cost_columns(self) -> list[str]:
        return columns_of(part.cost for part in self.types)

    @property
    def eligible_columns(self) -> list[str]:
        return list(dict.fromkeys(name for part in self.types for name in part.eligible))

    @property
    def curve_columns(self) -> list[str]:
        return [name for part in self.types for name in (*curve_columns(part.name, part.curve), *part.paid)]

    def extra(self, name: str) -> slice:
        ends = accumulate(map(len, self.extras.values()), initial=self.layout.scored.stop)
        return slice(*dict(zip(self.extras, pairwise(ends), strict=True))[name])

    @cached_property
    def aliases(self) -> dict[str, str]:
        """For each input column, a name that is safe in SQL. Batches hold the columns under these."""
        flags = [name for part in self.types for name in (*part.eligible, part.untested, *part.paid) if not self.groups]
        names = dict.fromkeys([*columns_of(self.rows), *filter(None, [*flags, self.weight])])
        return {name: f"c{index}" for index, name in enumerate(names)}

    def matrix(self, columns: Mapping[str, Array]) -> Array:
        """(W, N) before weights, from columns named by their aliases."""
        matrix = np.empty((len(self.rows), len(columns["c0"])))
        for values, row in zip(matrix, self.rows, strict=True):
            values[:] = row.constant
            for name, weight in row.columns.items():
                values += weight * columns[self.aliases[name]]
        if self.groups:
            return self._restricted_as_any_member(matrix)
        for part, rows in zip(self.types, self.layout.effect, strict=True):
            if part.centre is not None:
                matrix[rows] = part.curve.restricted(matrix[rows], part.centre)
        for d, part in enumerate(self.types):
            if part.paid:
                paid = np.array([columns[self.aliases[name]] for name in part.paid])
                matrix[self.layout.cost[d]] *= part.curve.paid_on_basis(paid)
            if part.restrictions:
                self._restrict(matrix, d, columns)
        return matrix

    def _restricted_as_any_member(self, matrix: Array) -> Array:
        layout = self.layout
        for d, rows in enumerate(layout.restricted):
            if rows:
                matrix[list(rows)] = matrix[list(rows)] > 0
                matrix[layout.effect[d], matrix[rows.start] > 0] = matrix[layout.cost[d], matrix[rows.start] > 0] = 0
        return matrix

    def _restrict(self, matrix: Array, d: int, columns: Mapping[str, Array]) -> None:
        part, layout = self.types[d], self.layout
        if part.untested:
            untested = columns[self.aliases[part.untested]].astype(np.int64)
            for row, restriction in zip(layout.restricted[d], part.restrictions, strict=True):
                matrix[row] = untested & restriction.arms == restriction.arms
        barred = matrix[layout.restricted[d].start]
        for name in part.eligible:
            barred[columns[self.aliases[name]] == 0] = 1
        # So that a segment's sums count only those who can have the type.
        matrix[layout.effect[d], barred > 0] = matrix[layout.cost[d], barred > 0] = 0


def curve_columns(offer: str, curve: Curve) -> list[str]:
    """The columns that hold an offer type's effect coefficients, such as alpha_coupon and beta_coupon."""
    return [f"{name}_{offer}" for name in curve.effect_names]


def paid_columns(offer: str, curve: Curve) -> tuple[str, ...]:
    """Likewise for the expected value of the column that its cost is paid on."""
    return tuple(f"{name}_{offer}" for name in curve.paid_names)


def untested_column(d: int) -> str:
    return f"{INTERNAL}untested_{d}"


def columns_of(rows: Iterable[Linear]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row.columns))


class Batch:
    """Some customers of one market, as columns of (N,) values."""

    def __init__(self, parameters: Parameters, columns: Mapping[str, Array]) -> None:
        self._parameters, self.columns = parameters, columns
        self._remembered: dict[str, tuple[Any, Any]] = {}

    @cached_property
    def unweighted(self) -> Array:
        return self._parameters.matrix(self.columns)

    @cached_property
    def weights(self) -> Array:
        return self.matrix[self._parameters.layout.count]

    @cached_property
    def matrix(self) -> Array:
        weight = self._parameters.weight
        return self.unweighted * self.columns[self._parameters.aliases[weight]] if weight else self.unweighted

    @cached_property
    def fingerprints(self) -> Array:
        """(N,) hashes of each customer's tie-breaker and curves; zeros where no limit needs them told apart."""
        if "tie_breaker" not in self.columns:
            return np.zeros(self.matrix.shape[1], dtype=np.uint64)
        return hash_rows(self.columns["tie_breaker"], self.unweighted[self._parameters.layout.hashed])

    @property
    def deciding(self) -> "Batch":
        """Whose curves choose each customer's offer: their own, or their group's."""
        return self._groups or self

    @cached_property
    def _groups(self) -> "Batch | None":
        columns = {
            name.removeprefix(OF_GROUP): self.columns[name] for name in self.columns if name.startswith(OF_GROUP)
        }
        return Batch(self._parameters.of_groups(), columns) if columns else None

    def rate(self, d: int) -> Array | float:
        """A type's cost per unit of level, before what it is paid on."""
        rate, aliases = self._parameters.types[d].cost, self._parameters.aliases
        return rate.constant + sum(weight * self.columns[aliases[name]] for name, weight in rate.columns.items())

    def stacked(self, names: Sequence[str]) -> Array:
        """(N, names)."""
        return self.shared("stacked", tuple(names), lambda: np.column_stack([self.columns[name] for name in names]))

    def shared(self, topic: str, key: Any, compute: Callable[[], _Value]) -> _Value:
        """Work that consecutive jobs share. Only the latest of each topic is kept, which bounds memory."""
        if topic not in self._remembered or self._remembered[topic][0] != key:
            self._remembered[topic] = (key, compute())
        return self._remembered[topic][1]
