"""Reading format version 1, by rewriting its JSON as version 2. It gives the same offers as it always did."""

from typing import Any

Json = dict[str, Any]


def _policy(stored: Json) -> Json:
    unrestricted: Json = {"eligible": [], "untested": None, "restrictions": [], "parts": {}}
    added = {"ties_by_features": False, "weight": None, "explore": None, "additive": True}
    types = [offer_type | unrestricted for offer_type in stored["offer_types"]]
    return stored | added | {"offer_types": types, "model": stored["model"] and _model(stored["model"])}


def _model(stored: Json) -> Json:
    design = stored["design"] | {"arms": [arm | {"offer_type": arm["kind"]} for arm in stored["design"]["arms"]]}
    folds = [{"effects": list(map(_effect, effects))} for effects in zip(*stored["effects"], strict=True)]
    return stored | {"design": design, "folds": folds}


def _effect(stored: Json) -> Json:
    """Version 1 stored what a customer's alpha loses, where version 2 stores what it gains."""
    deviation, shift = _predictor(stored["strength"], 1), _predictor(stored["pivot"], -1)
    return stored | {"deviation": deviation, "alpha_share": -stored["tilt"], "alpha_shift": shift}


def _predictor(stored: Json, sign: int) -> Json:
    parts = [(sign * weight, part) for key in ("terms", "products", "trees", "foreign") for weight, part in stored[key]]
    return {"constant": sign * stored["constant"], "parts": parts}


UPGRADES = {"policy": _policy, "model": _model}
