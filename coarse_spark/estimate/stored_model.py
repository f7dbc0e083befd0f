"""The first-step model as JSON. It names its features, and the file that holds it has their specs."""

from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import Any

from pydantic import TypeAdapter

from coarse_spark.data.features import Features
from coarse_spark.data.specs import ColumnSpec, ColumnSpecs
from coarse_spark.data.storage.formats import VERSIONS
from coarse_spark.estimate.model import FirstStep

Json = dict[str, Any]


def model_to_json(model: FirstStep) -> Json:
    stored = asdict(replace(model, features=Features()))
    return {"format_version": VERSIONS["model"], **stored, "features": model.features.names}


def model_from_json(stored: Json, specs: ColumnSpecs) -> FirstStep:
    model = TypeAdapter(FirstStep).validate_python(stored | {"features": {}})
    return replace(model, features=Features.of(specs, stored["features"]))


def specs_to_json(specs: Iterable[ColumnSpec]) -> list[Json]:
    return [asdict(spec) for spec in specs]


def specs_from_json(stored: list[Json]) -> ColumnSpecs:
    return ColumnSpecs.of(TypeAdapter(list[ColumnSpec]).validate_python(stored))
