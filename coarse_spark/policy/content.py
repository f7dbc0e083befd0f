"""What a policy consists of, and what it needs of the customers that it is applied to."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from coarse_spark.config.columns import Needs
from coarse_spark.config.limits import under_limits
from coarse_spark.core import (
    Cap,
    Limits,
    MarketGroup,
    Parameters,
)
from coarse_spark.core.matrix import INTERNAL
from coarse_spark.core.tree import is_eligible_column
from coarse_spark.data.drift import drift_warnings
from coarse_spark.data.features import Features
from coarse_spark.data.names import folded
from coarse_spark.data.specs import ColumnSpec, ColumnSpecs
from coarse_spark.data.specs.on_pandas import time_zone
from coarse_spark.data.ties import Copies, Ties
from coarse_spark.errors import listing
from coarse_spark.estimate.model import FirstStep
from coarse_spark.policy.assigner import Assigner

_NEEDED = "The policy needs it"


@dataclass(frozen=True)
class Content:
    assigner: Assigner
    id: str | None
    market: str | None
    results: list[dict[str, Any]]
    model: FirstStep | None = None
    columns: ColumnSpecs = field(default_factory=ColumnSpecs)  # how each column that it may use is read
    curves_first: bool = False  # whether customers' own curve columns are used where their features would do too
    ties_by_features: bool = True
    ties_by_weight: bool = True
    copies: Copies = "same_offer"
    weight: str | None = None
    caps: tuple[Cap, ...] = ()  # the limits that it was fitted for, besides the budgets in its `results`
    floor: float | None = None
    within: str | None = None
    rule_columns: dict[str, ColumnSpec] = field(default_factory=dict)  # that its trees read
    sql: str | None = None  # of its trees

    def given(self, columns: list[str]) -> "Content":
        """For customers with these columns. Trees need no curves, so they do without those that cannot be had."""
        needs = self.needs(columns)
        if not self.sql or _has_all(columns, [*needs.parameters, *needs.features, *needs.flags]):
            return self
        return replace(self, assigner=replace(self.assigner, by_leaf=True), model=None)

    @property
    def is_limited(self) -> bool:
        return bool(self.caps or self.floor or any(result.get("budget") for result in self.results))

    def limits_for(self, markets: Sequence[str | None]) -> Limits:
        """For some of its markets."""
        by_name = {result["market"]: result.get("budget") or {} for result in self.results}
        budgets = [MarketGroup((place,), by_name[name].get("amount")) for place, name in enumerate(markets)]
        if any(budget.get("shared") for budget in by_name.values()):
            budgets = [MarketGroup(tuple(range(len(markets))), budgets[0].budget)]
        limits = under_limits(
            budgets, self.caps, self.floor, max(len(r.menu) for r in self.assigner.rules.values())
        ).limits
        assert limits
        return limits

    @property
    def curve_columns(self) -> list[str]:
        """The columns that the model supplies."""
        return self.model.output_columns(self.assigner.parameters.curve_columns) if self.model else []

    def model_for(self, columns: list[str]) -> FirstStep | None:
        """The model, unless the customers' curves are to be read from these columns."""
        if not self.model or not _has_all(columns, self._curves_read):
            return self.model
        return self.model if _has_all(columns, self.model.features.names) and not self.curves_first else None

    def curve_warnings(self, columns: list[str]) -> list[str]:
        """For customers with both curves and features. The curves may be left over from an earlier fit."""
        if not (self.model and _has_all(columns, self._curves_read)):
            return []
        curves = listing((name for name in self._curves_read if not name.startswith(INTERNAL)), 4)
        if self.model_for(columns):
            is_ours = f"{INTERNAL}key" in columns  # a run's curves.parquet
            return [] if is_ours else [f"The policy ignores {curves}, as it works out the curves from the features."]
        only_for_model = set(self.model.features.names) - set(self.needs(columns).numbers | self.needs(columns).labels)
        if not any(_has_all(columns, [name]) for name in only_for_model):
            return []
        absent = [name for name in self.model.features.names if not _has_all(columns, [name])]
        reason = f"as these customers lack {listing(absent)}" if absent else "and not from the features"
        return [f"The policy takes the curves from {curves}, {reason}. If another fit gave them, drop them."]

    @property
    def _curves_read(self) -> list[str]:
        return [name for name in self.curve_columns if name in self.assigner.parameters.aliases]

    def possible_needs(self) -> Needs:
        """All that it may read. Which of it is needed depends on whether the customers come with their curves."""
        needs = self.needs([self.id or "", self.weight or ""])
        needs.parameters |= dict.fromkeys(self.curve_columns, "")
        return needs

    def needs(self, columns: list[str]) -> Needs:
        """Of customers with these columns.

        The id and the weight are read where given; only ties and lots need the id.
        """
        model, parameters = (
            self.model_for(columns),
            Parameters(()) if self.assigner.by_leaf else self.assigner.parameters,
        )
        features, flags = model.features if model else self._tie_features(columns), parameters.eligible_columns
        numbers = [
            name for name in self.assigner.aliases if name not in flags and not (model and name in self.curve_columns)
        ]
        needs = Needs(self.id if self.needs_ties or _has_all(columns, [self.id or ""]) else None, self.market)
        needs.weight = self.weight if _has_all(columns, [self.weight or ""]) else None
        needs.within = self.within
        needs.parameters, needs.amounts = (
            dict.fromkeys(numbers, _NEEDED),
            dict.fromkeys(parameters.cost_columns, _NEEDED),
        )
        needs.features, needs.flags = dict.fromkeys(features.names, _NEEDED), dict.fromkeys(flags, _NEEDED)
        needs.categories = [*features.categories, *features.dates]
        for alias, column in self.rule_columns.items():
            (needs.flags if is_eligible_column(alias) else needs.features)[column.name] = _NEEDED
            needs.categories += [column.name] * (column.kind in ("text", "date"))
        return needs

    @property
    def needs_ties(self) -> bool:
        """Whether customers must be told apart. Groups are, by their names."""
        return self.assigner.tells_apart and not self.within

    @property
    def reads_weight(self) -> bool:
        """Whether a customer's offer may depend on the weight."""
        return bool(self.within) or (self.needs_ties and self.ties_by_weight and not self.id)

    def ties(self, columns: list[str]) -> Ties:
        """How customers with these columns are told apart."""
        specs = self._tie_features(columns).specs
        if self.weight and self.reads_weight and _has_all(columns, [self.weight]):
            specs += (ColumnSpec(self.weight),)
        identity = self.columns[self.id] if self.id else None
        return Ties(identity, Features(specs), self.copies, ignored=[*self.columns, *self.curve_columns])

    def aliases_set_by_features(self, columns: list[str]) -> set[str]:
        """The curves that play no part in telling which rows are copies, as the features already do.

        A model's last digit can differ with a row's place in its batch, which must not make a copy a different row.
        """
        if self.copies != "counted_off" or not (self.model and _has_all(columns, self.model.features.names)):
            return set()
        return {alias for name, alias in self.assigner.aliases.items() if name in self.curve_columns}

    def with_time_zone(self, frame: pd.DataFrame, zone: str) -> pd.DataFrame:
        """`frame`, where the points in time that have lost their zone are taken to be in this one."""
        zoned = {}
        for name, spec in self.columns.items():
            if spec.stored_type == "timestamp" and name in frame and pd.api.types.is_datetime64_dtype(frame[name]):
                # An hour that a clock shows twice is taken for the later, as Spark does.
                zoned[name] = frame[name].dt.tz_localize(time_zone(zone), ambiguous=False)
        return frame.assign(**zoned)

    def drift_warnings(self, frame: pd.DataFrame) -> list[str]:
        """For some new customers, whose curves the model gives."""
        return drift_warnings(self.model.features, self.model.profile, frame) if self.model else []

    def _tie_features(self, columns: list[str]) -> Features:
        """The features that tell customers with the same curves apart, where there is no id."""
        wanted = self.ties_by_features and self.needs_ties and not self.id
        features = self.model.features if self.model and wanted else Features()
        return features if _has_all(columns, features.names) else Features()


def _has_all(columns: list[str], names: list[str]) -> bool:
    return set(map(folded, names)) <= set(map(folded, columns))
