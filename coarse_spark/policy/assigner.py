"""Applying each market's rule to a frame of customers. Spark's executors and plain pandas both call this."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from coarse_spark.core import Array, AssignmentRule, Batch, OfferSpace, Parameters
from coarse_spark.core.rule import options_of
from coarse_spark.core.tree import leaf_averages, tree_segments
from coarse_spark.policy.exploration import Exploration

_DTYPES: dict[str, type] = {"int": np.int32, "string": object, "double": float, "boolean": bool}


def describe(space: OfferSpace, offer: Array) -> tuple[str | None, float | None]:
    """An offer's name and level. A bundle of several types has their names joined, and no one level."""
    levels = space.levels_of(offer)
    return " + ".join(levels) or None, next(iter(levels.values())) if len(levels) == 1 else None


@dataclass(frozen=True)
class Assigner:
    space: OfferSpace
    parameters: Parameters
    rules: dict[str | None, AssignmentRule]
    exploration: Exploration | None = None
    by_leaf: bool = False  # for customers without curves: a tree's leaves give their average profit and cost

    @property
    def aliases(self) -> dict[str, str]:
        """Of the parameters' columns that it reads."""
        return {} if self.by_leaf else self.parameters.aliases

    @property
    def tells_apart(self) -> bool:
        """Whether customers with the same curves may get different offers."""
        return bool(self.exploration) or any(rule.breaks_ties for rule in self.rules.values())

    @property
    def outputs(self) -> dict[str, str]:
        """The new columns and their SQL types."""
        numbers = ["level", *(f"level_{name}" for name in self._part_names), "expected_profit", "expected_cost"]
        explored = {"explored": "boolean", "propensity": "double"} if self.exploration else {}
        return {"segment": "int", "offer": "string", **dict.fromkeys(numbers, "double"), **explored}

    @property
    def _part_names(self) -> list[str]:
        return [offer_type.name for offer_type in self.space.types if self.space.bundles and not offer_type.parts]

    def __call__(self, rows: pd.DataFrame) -> pd.DataFrame:
        """`rows` has the parameters' columns by their aliases and, where they are needed, market and tie_breaker."""
        columns = {name: rows[name].to_numpy() for name in rows}
        outputs: dict[str, Array] = {
            name: np.empty(len(rows), _DTYPES[sql_type]) for name, sql_type in self.outputs.items()
        }
        for market, places in (rows.groupby("market").indices if "market" in rows else {None: slice(None)}).items():
            batch = Batch(self.parameters, {name: values[places] for name, values in columns.items()})
            assigned = self._assigned(self.rules[market], batch, len(rows.index[places]))
            for column, values in zip(outputs.values(), assigned, strict=True):
                column[places] = values
        return pd.DataFrame(outputs)

    def _assigned(self, rule: AssignmentRule, batch: Batch, count: int) -> list[Array]:
        space, options = self.space, options_of(rule.menu)
        given = segments = tree_segments(rule.tree, batch.columns, count) if rule.tree else rule.segments(space, batch)
        drawn: list[Array] = []
        if self.exploration:
            options = self.exploration.options(space, rule.menu)
            given, segments, *drawn = self.exploration.draw(space, rule.menu, segments, batch)
        names, levels = zip(*(describe(space, offer) for offer in options), strict=True)
        parts = [[space.levels_of(offer).get(name) for offer in options] for name in self._part_names]
        if self.by_leaf and rule.tree:
            money = list(leaf_averages(rule.tree, batch.columns, count))
        else:
            money = [space.profit(options[given], batch.matrix.T) + 0.0, space.cost(options[given], batch.matrix.T)]
        return [
            segments,
            np.array(names, dtype=object)[given],
            *np.array([levels, *parts], dtype=float)[:, given],
            *money,
            *drawn,
        ]

    def beside(self, labels: list[str], frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        """Each frame's `labels` and then its assignments, as columns f0, f1, ..."""
        for rows in frames:
            both = pd.concat([rows[labels].reset_index(drop=True), self(rows)], axis=1)
            yield both.set_axis([f"f{place}" for place in range(both.shape[1])], axis=1)
