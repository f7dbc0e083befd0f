"""Reading format version 2, by rewriting its JSON as version 3. It gives the same offers as it always did.

Version 2 knew neither the types nor the time zone of its columns, so its specs read each value as it comes.
"""

from typing import Any

Json = dict[str, Any]


def _policy(stored: Json) -> Json:
    """Version 3 lists how each column is read: the labels, the rules' columns and the model's features."""
    model = stored["model"]
    if model:
        model = _model(model)
    rule_columns = stored.get("rule_columns", {})
    labels = filter(None, [stored["id"], stored["market"], stored.get("same_offer_within")])
    columns = {name: {"name": name, "kind": "label"} for name in labels}
    columns |= {column["name"]: column for column in rule_columns.values()}
    if model:
        columns |= {column["name"]: column for column in model["columns"]}
    added = {"ties_by_weight": False, "copies": "counted_off_by_hash", "curves_first": True}
    return stored | added | {"columns": list(columns.values()), "rule_columns": rule_columns, "model": model}


def _model(stored: Json) -> Json:
    features = stored["features"]
    columns = [_column(name, features) for name in features["names"]]
    return stored | {"features": features["names"], "columns": columns}


def _column(name: str, features: Json) -> Json:
    """The stored spec of one of version 2's features."""
    if name in features["categories"]:
        return {"name": name, "kind": "text", "categories": features["categories"][name]}
    if name in features.get("dates", {}):
        return {"name": name, "kind": "date", "date_form": features["dates"][name], "checks_calendar": False}
    return {"name": name, "kind": "number"}


UPGRADES = {"policy": _policy, "model": _model}
