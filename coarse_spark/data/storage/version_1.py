"""Reading format version 1, by rewriting its JSON as version 2. It gives the same offers as it always did."""

from typing import Any

Json = dict[str, Any]


def _policy(stored: Json) -> Json:
    unrestricted: Json = {"eligible": [], "untested": None, "restrictions": [], "parts": {}}
    added = {"ties_by_features": False, "weight": None, "explore": None, "additive": True}
    types = [offer_type | unrestricted for offer_type in stored["offer_types"]]
    model = stored["model"]
    if model:
        model = _model(model)
    return stored | added | {"offer_types": types, "model": model}


def _model(stored: Json) -> Json:
    """Version 1 listed the folds within each effect, where version 2 lists the effects within each fold."""
    arms = [arm | {"offer_type": arm["kind"]} for arm in stored["design"]["arms"]]
    design = stored["design"] | {"arms": arms}
    folds = [{"effects": list(map(_effect, effects))} for effects in zip(*stored["effects"], strict=True)]
    return stored | {"design": design, "folds": folds}


def _effect(stored: Json) -> Json:
    """Version 1 stored what a customer's alpha loses, where version 2 stores what it gains."""
    deviation = _predictor(stored["strength"], sign=1)
    shift = _predictor(stored["pivot"], sign=-1)
    return stored | {"deviation": deviation, "alpha_share": -stored["tilt"], "alpha_shift": shift}


def _predictor(stored: Json, sign: int) -> Json:
    """A predictor times `sign`, with its four lists of weighted parts as one."""
    parts = []
    for key in ("terms", "products", "trees", "foreign"):
        for weight, part in stored[key]:
            parts.append((sign * weight, part))
    return {"constant": sign * stored["constant"], "parts": parts}


UPGRADES = {"policy": _policy, "model": _model}
