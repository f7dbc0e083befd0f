"""The whole config, and the small values that the stages take from it. Only the pipeline sees it whole."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Literal

from pydantic import Field, model_validator

from coarse_spark.config import schema
from coarse_spark.config.columns import Needs, RowKeys
from coarse_spark.config.limits import budgets_of, caps_of, check_floor, under_limits
from coarse_spark.config.offers import (
    bundle_rate,
    bundle_type,
    coefficients_of,
    curve_of,
    found_gaps,
    linear,
    offer_type_of,
    restrictions_of,
)
from coarse_spark.config.sizes import MAX_MARKETS, MAX_REFITS, MAX_RULE_FEATURES, MAX_TYPES
from coarse_spark.core import (
    Coefficients,
    Design,
    FreeCurve,
    Linear,
    MarketGroup,
    OfferSpace,
    OfferType,
    Parameters,
    Restriction,
)
from coarse_spark.core.limits import MIN_CUSTOMERS
from coarse_spark.core.matrix import untested_column
from coarse_spark.errors import InputError


class Settings(schema.Section):
    """What to solve: the config less where its data and results live."""

    id: schema.Name | None = None
    market: schema.Name | None = None
    weight: schema.Name | None = None
    explore: Annotated[float, Field(gt=0, le=1)] | None = None
    segments: schema.Segments | Literal["auto"] = 5
    auto: schema.Auto = schema.Auto()
    allow_no_offer: bool = True
    bundles: bool = False
    method: Literal["exact", "paper"] = "exact"
    seed: schema.Seed = 0
    budget: schema.Budget | None = None
    limits: schema.CampaignLimits = schema.CampaignLimits()
    same_offer_within: schema.Name | None = None
    rules: schema.Rules | None = None
    offers: Annotated[dict[schema.Name, schema.Offer], Field(min_length=1, max_length=MAX_TYPES)]
    experiment: schema.Experiment | None = None

    @model_validator(mode="after")
    def _check_settings(self) -> "Settings":
        if len({name.strip().casefold() for name in self.offers}) < len(self.offers):
            raise ValueError("offers: two names differ only in letter case or spaces; rename one")
        for name, offer in self.offers.items():
            if self.experiment and (offer.alpha or offer.beta or offer.effects):
                raise ValueError(f"offers.{name}: an experiment's curves are estimated; drop alpha, beta and effects")
            if not (self.experiment or offer.max or offer.levels or offer.effects):
                raise ValueError(f"offers.{name}: give max (the largest level you would offer) or levels")
            self._check_curve(name, offer)
        if self.experiment and not self.experiment.offer and len(self.offers) > 1:
            raise ValueError("experiment.offer: with several offer types, name the column that holds each row's type")
        if self.id and self.id == self.market:
            raise ValueError("id and market name the same column; drop one")
        if self.auto != schema.Auto() and self.segments != "auto":
            raise ValueError("auto: it applies only with segments: auto; set that, or drop auto")
        if self.auto.by == "held_out" and not self.experiment:
            raise ValueError("auto.by: held_out needs an experiment; use in_sample")
        if self.budget and self.method == "paper":
            raise ValueError("budget: the paper's Algorithm 1 has no budget; use method: exact")
        if self.limit_keys and self.method == "paper":
            raise ValueError(f"{self.limit_keys[0]}: the paper's Algorithm 1 has no limits; use method: exact")
        check_floor(self.offers, self.limits)
        if self.rules:
            self._check_rules()
        if self.budget and isinstance(self.budget.per_market, dict) and not self.market:
            raise ValueError("budget.per_market lists markets, but there is no market column; set market")
        if self.explore:
            self._check_explore()
        return self

    def _check_curve(self, name: str, offer: schema.Offer) -> None:
        experiment, is_free = self.experiment, isinstance(curve_of(offer), FreeCurve)
        if is_free and not (experiment or offer.effects):
            raise ValueError(
                f"offers.{name}: a free response, which negative levels need too, is known only from effects at "
                "tested levels; give effects or an experiment"
            )
        if is_free and (offer.alpha_se or offer.beta_se):
            raise ValueError(f"offers.{name}: a free response has no alpha or beta; drop alpha_se and beta_se")
        if not (paid_on := offer.cost.paid_on):
            return
        if not experiment:
            raise ValueError(
                f"offers.{name}.cost.paid_on is learnt from an experiment; without one, give the expected cost as "
                "cost.column"
            )
        if paid_on in (*experiment.features, experiment.offer, experiment.level):
            raise ValueError(
                f"offers.{name}.cost.paid_on: {paid_on!r} is a feature or the arm; name what happened after the "
                "offer, or use cost.column"
            )

    def _check_rules(self) -> None:
        refused = {
            "same_offer_within": (self.same_offer_within, "rules on a group's own columns already give it one offer"),
            "bundles": (self.bundles, "a leaf gives a single offer"),
            "method: paper": (self.method == "paper", "Algorithm 1 grows no tree"),
        }
        _refuse_with("rules", refused)
        if not 0 < len(self.rule_features) <= MAX_RULE_FEATURES:
            raise ValueError(f"rules.features: name 1 to {MAX_RULE_FEATURES} columns that the rules may use")
        if experiment := self.experiment:
            later = [experiment.outcome.column, experiment.offer, experiment.level, experiment.propensity.column]
            for name in set(self.rule_features) & {*later, *(offer.cost.paid_on for offer in self.offers.values())}:
                raise ValueError(f"rules.features: {name!r} is not known before the offer; remove it")

    def _check_explore(self) -> None:
        if not self.id:
            raise ValueError("explore draws customers by a hash of their id; set id")
        refused = {
            "budget": (self.budget, "random offers would overspend it"),
            "bundles": (self.bundles, "it draws single offers, so no bundle could be valued afterwards"),
            "experiment.cluster": (self.experiment and self.experiment.cluster, "it draws customers one by one"),
            "same_offer_within": (self.same_offer_within, "it draws customers one by one"),
            "rules": (self.rules, "the rules would no longer give the assignments"),
        }
        _refuse_with("explore", refused | dict.fromkeys(self.limit_keys, (True, "random offers would break the limit")))
        for name, offer in self.offers.items():
            if not (self.experiment or offer.effects or offer.levels):
                raise ValueError(f"explore needs arms to draw from; give offers.{name}.levels")

    def first_step_keys(self) -> dict[str, object]:
        """All that the curves depend on besides the input. The columns are those that they are stored with."""
        keys = self.model_dump(include={"id", "market", "weight", "seed", "bundles", "same_offer_within", "experiment"})
        is_net = bool(self.experiment and self.experiment.outcome.net_of_cost)
        offers = [
            (
                name,
                offer.response,
                offer.eligible,
                offer.is_signed,
                offer.cost.model_dump(exclude=set() if is_net else {"value", "scale"}),
            )
            for name, offer in self.offers.items()
        ]
        return keys | {"offers": offers, "columns": sorted(self.needs().all)}

    def row_keys(self) -> RowKeys:
        features = self.experiment.features if self.experiment else []
        # A study must not change the fit, so its columns are left out.
        others = tuple(name for name in Settings.needs(self).all if name not in features)
        return RowKeys(self.id, self.market, self.seed, self.weight, others)

    def parameters(self, design: Design | None = None) -> Parameters:
        if design is None and self.experiment:  # the levels are not known yet
            return Parameters(
                tuple(coefficients_of(name, offer, curve_of(offer)) for name, offer in self.offers.items())
            )
        return Parameters(tuple(part for _, part in self._types(design)), weight=self.weight)

    def space(self, design: Design | None = None) -> OfferSpace:
        types = tuple(offer_type for offer_type, _ in self._types(design))
        names = {name.strip().casefold() for name in self.offers}
        named_as_bundle = any("+" in name and {part.strip() for part in name.split("+")} <= names for name in names)
        return OfferSpace(
            types, self.allow_no_offer, self.bundles, not (named_as_bundle or (design and design.bundles))
        )

    def _types(self, design: Design | None) -> Iterator[tuple[OfferType, Coefficients]]:
        for d, (name, offer) in enumerate(self.offers.items()):
            curve = design.curves[d] if design else curve_of(offer)
            tested = design.tested(d) if design else tuple(sorted(offer.effects or ()))
            offer_type = offer_type_of(name, offer, curve, tested)
            if design and curve.paid_on:
                curve = curve.with_paid_in_range(design.responses[design.open_arms(d)], offer_type.low, offer_type.high)
                offer_type = replace(offer_type, curve=curve)
            part = replace(coefficients_of(name, offer, curve), eligible=(offer.eligible,) if offer.eligible else ())
            yield _restricted(offer_type, part, restrictions_of(offer, offer_type, design, d), d)
        for d, levels in enumerate(design.bundles if design else (), start=len(self.offers)):
            assert design
            offer_type, part = bundle_type(levels, self.offers)
            for name, level in levels.items():
                asked = self.offers[name]
                if asked.cost.paid_on:
                    raise InputError(
                        f"offers.{name}.cost.paid_on does not go with the tested bundle {part.name!r}. Leave that "
                        "arm's rows out, or name it as an offer of its own."
                    )
                if asked.budget is not None or asked.max_customers is not None:
                    raise InputError(
                        f"offers.{name}.budget and max_customers do not go with the tested bundle {part.name!r}. Leave "
                        "that arm's rows out, or name it as an offer of its own."
                    )
                if not asked.allows(level) or level not in (asked.levels or [level]):
                    raise InputError(
                        f"offers.{name} rules out level {level:g} of the tested bundle {part.name!r}. Allow it, or "
                        "leave that arm's rows out."
                    )
            restrictions = (Restriction(found),) if (found := int(bool(found_gaps(design, d)))) or part.eligible else ()
            yield _restricted(offer_type, part, restrictions, d)

    def groups(self, markets: Sequence[str | None]) -> list[MarketGroup]:
        """The markets, by their places, under their budgets. Refuses too many of them."""
        if len(markets) > MAX_MARKETS:
            raise InputError(
                f"market: {self.market!r} has over {MAX_MARKETS:,} values, the limit. Name a coarser column."
            )
        budgets = budgets_of(self.budget, markets)
        if not self.limit_keys:
            return budgets
        return [under_limits(budgets, caps_of(self.offers, self.limits), self.limits.min_customers, self.most_offers)]

    @property
    def most_offers(self) -> int:
        return self.auto.max_segments if self.segments == "auto" else self.segments

    @property
    def limit_keys(self) -> list[str]:
        """Those that are set, besides the budget."""
        return [cap.key for cap in caps_of(self.offers, self.limits)] + [MIN_CUSTOMERS] * bool(
            self.limits.min_customers
        )

    @property
    def is_limited(self) -> bool:
        return bool(self.budget or self.limit_keys)

    @property
    def rule_features(self) -> list[str]:
        return (self.rules.features or (self.experiment.features if self.experiment else [])) if self.rules else []

    def needs(self) -> Needs:
        needs = Needs(self.id, self.market, weight=self.weight, within=self.same_offer_within)
        needs.features = dict.fromkeys(self.rule_features, "rules.features")
        for name, offer in self.offers.items():
            part = coefficients_of(name, offer, curve_of(offer))
            needs.flags |= _named({f"offers.{name}.eligible": offer.eligible})
            for key, row in zip(part.curve.effect_names, () if self.experiment else part.effect, strict=False):
                needs.parameters |= dict.fromkeys(row.columns, f"offers.{name}.{'effects' if offer.effects else key}")
            needs.amounts |= _named({f"offers.{name}.cost": offer.cost.column})
        if experiment := self.experiment:
            needs.features |= dict.fromkeys(experiment.features, "experiment.features")
            needs.offer, needs.level, needs.cluster = experiment.offer, experiment.level, experiment.cluster
            named = {
                "outcome": experiment.outcome.column,
                "level": needs.level,
                "propensity": experiment.propensity.column,
            }
            paid_on = {f"offers.{name}.cost.paid_on": offer.cost.paid_on for name, offer in self.offers.items()}
            needs.signed = any(offer.response.shape in ("auto", "free") for offer in self.offers.values())
            needs.measures = _named(paid_on) | _named(named, "experiment.")
        return needs


class Config(Settings):
    input: schema.Input
    output: schema.Output = schema.Output(path="out")
    bad_rows: Literal["error", "reject"] = "error"
    study: schema.Study | None = None
    mlflow: schema.Tracking = schema.Tracking()

    @model_validator(mode="after")
    def _check_config(self) -> "Config":
        if not self.study:
            return self
        current = self.study.current_offer
        named = {
            "tested_levels": self.study.tested_levels,
            "current_offer": {current.offer: [current.level]} if current else {},
        }
        for key, names in named.items():
            for name in set(names) - set(self.offers):
                raise ValueError(f"study.{key}: {name!r} is not among offers; use one of {', '.join(self.offers)}")
            for name, levels in names.items():
                if 0 in levels or (min(levels) < 0 and not self.offers[name].is_signed):
                    raise ValueError(f"study.{key}: give {name!r} levels above 0, or a negative offers.{name}.min")
        if self.study.draws:
            _refuse_with("study.draws", {MIN_CUSTOMERS: (self.limits.min_customers, "a draw's menu would not keep it")})
        if self.study.first_step_uncertainty:
            reason = "the errors of a group's members would count as one"
            _refuse_with("study.first_step_uncertainty", {"same_offer_within": (self.same_offer_within, reason)})
            if not any(offer.alpha_se or offer.beta_se for offer in self.offers.values()):
                raise ValueError("study.first_step_uncertainty needs alpha_se or beta_se on an offer; name the columns")
            if not self.study.draws:
                raise ValueError("study.first_step_uncertainty needs draws; set study.draws")
        return self

    def parameters(self, design: Design | None = None) -> Parameters:
        parameters, extras = super().parameters(design), {}
        if self.study:
            rates = {name: offer.valuation or offer.cost for name, offer in self.offers.items()}
            bundles = (bundle_rate(levels, rates) for levels in (design.bundles if design else ()))
            extras["valuation"] = (*map(linear, rates.values()), *bundles)
        if self.study and self.study.first_step_uncertainty:
            errors = [
                getattr(self.offers.get(p.name), f"{k}_se", None)
                for p in parameters.types
                for k in p.curve.effect_names
            ]
            extras["standard_errors"] = tuple(Linear({name: 1.0} if name else {}) for name in errors)
        return replace(parameters, extras=extras)

    @property
    def most_offers(self) -> int:
        return max([super().most_offers, *(self.study.segments if self.study else ())])

    def groups(self, markets: Sequence[str | None]) -> list[MarketGroup]:
        groups = super().groups(markets)
        if self.study and (refits := len(markets) * len(self.study.segments) * self.study.draws) > MAX_REFITS:
            raise InputError(
                f"study: markets x segments x draws comes to {refits:,}, and the limit is {MAX_REFITS:,}. "
                "Lower study.draws, or list fewer study.segments."
            )
        return groups

    def needs(self) -> Needs:
        needs = super().needs()
        if study := self.study:
            needs.features = dict.fromkeys(study.covariates or [], "study.covariates") | needs.features
            for name, offer in self.offers.items():
                errors = {"alpha_se": offer.alpha_se, "beta_se": offer.beta_se} if study.first_step_uncertainty else {}
                valuation = offer.valuation.column if offer.valuation else None
                needs.amounts |= _named({"valuation": valuation, **errors}, f"offers.{name}.")
        return needs


def _refuse_with(key: str, others: Mapping[str, tuple[object, str]]) -> None:
    """`others` has, for each other key, its value and why the two do not go together."""
    for other, (given, reason) in others.items():
        if given:
            raise ValueError(f"{key} does not go with {other}, as {reason}; drop one")


def _restricted(
    offer_type: OfferType, part: Coefficients, restrictions: tuple[Restriction, ...], d: int
) -> tuple[OfferType, Coefficients]:
    untested = untested_column(d) if restrictions and restrictions[0].arms else None
    return replace(offer_type, restrictions=restrictions), replace(part, restrictions=restrictions, untested=untested)


def _named(columns: dict[str, str | None], section: str = "") -> dict[str, str]:
    """From each column that is given to the key that gives it."""
    return {column: section + key for key, column in columns.items() if column}
