"""A policy as JSON. docs/formats.md describes each field."""

import json
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from coarse_spark.core import (
    BUDGET,
    AssignmentRule,
    Cap,
    Coefficients,
    Curve,
    Linear,
    OfferSpace,
    OfferType,
    Parameters,
    Restriction,
)
from coarse_spark.core.matrix import paid_columns
from coarse_spark.core.offers import Resource
from coarse_spark.core.tree import Tree
from coarse_spark.data.storage.formats import VERSIONS, opened
from coarse_spark.errors import InputError
from coarse_spark.estimate.stored_model import model_from_json, model_to_json, specs_from_json, specs_to_json
from coarse_spark.policy.assigner import Assigner
from coarse_spark.policy.content import Content
from coarse_spark.policy.exploration import Exploration
from coarse_spark.version import __version__


def to_bytes(content: Content) -> bytes:
    space = content.assigner.space
    stored = {"format_version": VERSIONS["policy"], "version": __version__, "id": content.id, "market": content.market}
    stored |= {"allow_no_offer": space.allow_no_offer, "bundles": space.bundles, "results": content.results}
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
        for market, rule in content.assigner.rules.items()
    ]
    stored["offer_types"] = list(map(_stored_type, space.types, content.assigner.parameters.types))
    stored |= {"ties_by_features": content.ties_by_features, "weight": content.weight, "additive": space.additive}
    stored |= {"caps": list(map(asdict, content.caps)), "floor": content.floor, "same_offer_within": content.within}
    stored |= {"ties_by_weight": content.ties_by_weight, "copies": content.copies, "curves_first": content.curves_first}
    stored["columns"] = specs_to_json(content.columns.values())
    stored["rule_columns"] = {
        alias: {"name": spec.name, "kind": spec.kind} for alias, spec in content.rule_columns.items()
    }
    stored["sql"] = content.sql
    stored["explore"] = content.assigner.exploration and asdict(content.assigner.exploration)
    stored["model"] = content.model and model_to_json(content.model)
    return (json.dumps(stored, indent=1, allow_nan=False) + "\n").encode()


def from_bytes(data: bytes, name: str) -> Content:
    """Raises InputError, with this `name` for the file, unless it holds a whole policy of a known version."""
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
        return Content(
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


def _rule(space: OfferSpace, stored: dict[str, Any]) -> AssignmentRule:
    menu = np.array([space.offer_of(levels) for levels in stored["offers"]]).reshape(-1, len(space.types))
    if (menu < [min(offer_type.low, 0) for offer_type in space.types]).any() or np.isinf(menu).any():
        raise ValueError("a level is negative or infinite")
    exceptions = {int(fingerprint, 16): segment for fingerprint, segment in stored["exceptions"].items()}
    prices = {Resource(**part["resource"]): float(part["price"]) for part in stored.get("prices", ())}
    prices[BUDGET] = float(stored["shadow_price"])
    tree: Tree | None = TypeAdapter(Tree | None).validate_python(stored.get("tree"))
    return AssignmentRule(menu, prices, exceptions, tuple(stored.get("subsidies", ())), stored.get("jitter", 0.0), tree)
