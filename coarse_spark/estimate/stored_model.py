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
    """Return the model's stored form, with its format version and only the names of its features."""
    stored = asdict(replace(model, features=Features()))
    return {"format_version": VERSIONS["model"], **stored, "features": model.features.names}


def model_from_json(stored: Json, specs: ColumnSpecs) -> FirstStep:
    """Rebuild a model.

    Args:
        stored: What `model_to_json` gave, in the current format.
        specs: How to read the columns that it names.

    Returns:
        The model.

    Raises:
        pydantic.ValidationError: If `stored` does not have a model's fields.
    """
    model = TypeAdapter(FirstStep).validate_python(stored | {"features": {}})
    return replace(model, features=Features.of(specs, stored["features"]))


def specs_to_json(specs: Iterable[ColumnSpec]) -> list[Json]:
    """Return the stored form of each column's spec."""
    return [asdict(spec) for spec in specs]


def specs_from_json(stored: list[Json]) -> ColumnSpecs:
    """Rebuild the specs from what `specs_to_json` gave."""
    return ColumnSpecs.of(TypeAdapter(list[ColumnSpec]).validate_python(stored))
