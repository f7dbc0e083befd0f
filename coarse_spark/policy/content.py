"""What a policy consists of, and its stored form."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pydantic import TypeAdapter

from coarse_spark.config.columns import Needs
from coarse_spark.config.limits import under_limits
from coarse_spark.core import (
    BUDGET,
    Cap,
    Coefficients,
    Curve,
    Group,
    Limits,
    Linear,
    OfferSpace,
    OfferType,
    Parameters,
    Restriction,
    Rule,
)
from coarse_spark.core.matrix import INTERNAL, paid_columns
from coarse_spark.core.offers import Resource
from coarse_spark.core.tree import Tree, is_eligible_column
from coarse_spark.data.drift import drift_warnings
from coarse_spark.data.features import Features
from coarse_spark.data.formats import VERSIONS, opened
from coarse_spark.data.names import folded
from coarse_spark.data.specs import ColumnSpec, ColumnSpecs
from coarse_spark.data.specs.on_pandas import time_zone
from coarse_spark.data.ties import Copies, Ties
from coarse_spark.errors import InputError, listing
from coarse_spark.estimate.model import FirstStep
from coarse_spark.estimate.stored_model import model_from_json, model_to_json, specs_from_json, specs_to_json
from coarse_spark.policy.assigner import Assigner
from coarse_spark.policy.exploration import Exploration
from coarse_spark.version import __version__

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
        budgets = [Group((place,), by_name[name].get("amount")) for place, name in enumerate(markets)]
        if any(budget.get("shared") for budget in by_name.values()):
            budgets = [Group(tuple(range(len(markets))), budgets[0].budget)]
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

    def with_time_zone(self, frame: pd.DataFrame, zone: str) -> pd.DataFrame:
        """`frame`, where the points in time that have lost their zone are taken to be in this one."""
        zoned = {}
        for name, spec in self.columns.items():
            if spec.stored_type == "timestamp" and name in frame and pd.api.types.is_datetime64_dtype(frame[name]):
                is_summer_time = np.zeros(
                    len(frame), dtype=bool
                )  # for the hour that a clock shows twice, as Spark does
                zoned[name] = frame[name].dt.tz_localize(time_zone(zone), ambiguous=is_summer_time)
        return frame.assign(**zoned)

    def drift_warnings(self, frame: pd.DataFrame) -> list[str]:
        """For some new customers, whose curves the model gives."""
        return drift_warnings(self.model.features, self.model.profile, frame) if self.model else []

    def _tie_features(self, columns: list[str]) -> Features:
        """The features that tell customers with the same curves apart, where there is no id."""
        wanted = self.ties_by_features and self.needs_ties and not self.id
        features = self.model.features if self.model and wanted else Features()
        return features if _has_all(columns, features.names) else Features()

    def to_bytes(self) -> bytes:
        space = self.assigner.space
        stored = {"format_version": VERSIONS["policy"], "version": __version__, "id": self.id, "market": self.market}
        stored |= {"allow_no_offer": space.allow_no_offer, "bundles": space.bundles, "results": self.results}
        stored["menus"] = [
            {
                "market": market,
                "offers": [space.levels_of(offer) for offer in rule.menu],
                "shadow_price": float(rule.shadow_price),
                "exceptions": {f"{fingerprint:016x}": int(segment) for fingerprint, segment in rule.exceptions.items()},
                "prices": [{"resource": asdict(r), "price": float(p)} for r, p in rule.prices.items() if r != BUDGET],
                "subsidies": rule.subsidies,
                "jitter": rule.jitter,
                "tree": rule.tree and asdict(rule.tree),
            }
            for market, rule in self.assigner.rules.items()
        ]
        stored["offer_types"] = list(map(_stored_type, space.types, self.assigner.parameters.types))
        stored |= {"ties_by_features": self.ties_by_features, "weight": self.weight, "additive": space.additive}
        stored |= {"caps": list(map(asdict, self.caps)), "floor": self.floor, "same_offer_within": self.within}
        stored |= {"ties_by_weight": self.ties_by_weight, "copies": self.copies, "curves_first": self.curves_first}
        stored["columns"] = specs_to_json(self.columns.values())
        stored["rule_columns"] = {
            alias: {"name": spec.name, "kind": spec.kind} for alias, spec in self.rule_columns.items()
        }
        stored["sql"] = self.sql
        stored["explore"] = self.assigner.exploration and asdict(self.assigner.exploration)
        stored["model"] = self.model and model_to_json(self.model)
        return (json.dumps(stored, indent=1, allow_nan=False) + "\n").encode()

    @classmethod
    def from_bytes(cls, data: bytes, name: str) -> "Content":
        try:
            stored = opened(data, "policy", name)
            types, coefficients = zip(*map(_offer_type, stored["offer_types"]), strict=True)
            space = OfferSpace(types, stored["allow_no_offer"], stored["bundles"], stored["additive"])
            rules = {menu["market"]: _rule(space, menu) for menu in stored["menus"]}
            columns = specs_from_json(stored["columns"])
            rule_columns = {
                alias: replace(columns[column["name"]], kind=column["kind"], checks_calendar=True)
                for alias, column in stored["rule_columns"].items()
            }
            assigner = Assigner(
                space, Parameters(coefficients), rules, stored["explore"] and Exploration(**stored["explore"])
            )
            return cls(
                assigner,
                id=stored["id"],
                market=stored["market"],
                results=stored["results"],
                model=stored["model"] and model_from_json(stored["model"], columns),
                columns=columns,
                curves_first=stored["curves_first"],
                ties_by_features=stored["ties_by_features"],
                ties_by_weight=stored["ties_by_weight"],
                copies=stored["copies"],
                weight=stored["weight"],
                caps=TypeAdapter(tuple[Cap, ...]).validate_python(stored.get("caps", ())),
                floor=stored.get("floor"),
                within=stored.get("same_offer_within"),
                rule_columns=rule_columns,
                sql=stored.get("sql"),
            )
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"{name} is not a whole policy ({error!r:.200}). Give the policy.json of a run.") from None


def _has_all(columns: list[str], names: list[str]) -> bool:
    return set(map(folded, names)) <= set(map(folded, columns))


def _stored_type(offer_type: OfferType, part: Coefficients) -> dict[str, Any]:
    stored = {"name": part.name, "curve": asdict(part.curve), "min": offer_type.low, "max": offer_type.high}
    rows = zip((*part.curve.effect_names, "cost"), map(asdict, (*part.effect, part.cost)), strict=True)
    stored |= {
        "eligible": part.eligible,
        "untested": part.untested,
        "restrictions": list(map(asdict, part.restrictions)),
        "parts": dict(offer_type.parts),
    }
    return stored | {"levels": offer_type.levels, "tested": offer_type.tested, **dict(rows), "centre": part.centre}


def _offer_type(stored: dict[str, Any]) -> tuple[OfferType, Coefficients]:
    name, curve = stored["name"], TypeAdapter(Curve).validate_python(stored["curve"])
    effect, cost = tuple(Linear(**stored[key]) for key in curve.effect_names), Linear(**stored["cost"])
    levels, tested = tuple(stored["levels"]), tuple(stored["tested"])
    restrictions = tuple(Restriction(**restriction) for restriction in stored["restrictions"])
    offer_type = OfferType(
        name, curve, stored["min"], stored["max"], levels, tested, restrictions, tuple(stored["parts"].items())
    )
    return offer_type, Coefficients(
        name,
        curve,
        effect,
        cost,
        stored["centre"],
        {},
        restrictions,
        tuple(stored["eligible"]),
        stored["untested"],
        paid_columns(name, curve),
    )


def _rule(space: OfferSpace, stored: dict[str, Any]) -> Rule:
    menu = np.array([space.offer_of(levels) for levels in stored["offers"]]).reshape(-1, len(space.types))
    if (menu < [min(offer_type.low, 0) for offer_type in space.types]).any() or np.isinf(menu).any():
        raise ValueError("a level is negative or infinite")
    exceptions = {int(fingerprint, 16): segment for fingerprint, segment in stored["exceptions"].items()}
    prices = {Resource(**part["resource"]): float(part["price"]) for part in stored.get("prices", ())}
    prices[BUDGET] = float(stored["shadow_price"])
    tree: Tree | None = TypeAdapter(Tree | None).validate_python(stored.get("tree"))
    return Rule(menu, prices, exceptions, tuple(stored.get("subsidies", ())), stored.get("jitter", 0.0), tree)
