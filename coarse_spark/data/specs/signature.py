"""The type that a column has in the signature of an MLflow model."""

from coarse_spark.data.specs.spec import ColumnSpec

# MLflow's double also takes the shorter whole numbers, which pandas holds as doubles where they have gaps.
_MLFLOW_TYPES = {
    "bigint": "long",
    "boolean": "boolean",
    "string": "string",
    "binary": "binary",
    "date": "datetime",
    "timestamp": "datetime",
    "timestamp_ntz": "datetime",
}


def mlflow_type(spec: ColumnSpec) -> str:
    """The name of the MLflow type that is nearest to the column's stored type."""
    holds_numbers = spec.kind in ("number", "flag")
    if spec.stored_type is None or spec.stored_type.startswith("decimal"):
        return "double" if holds_numbers else "string"  # as a double, the label 1.50 would read as 1.5
    if spec.stored_type == "bigint" and spec.has_gaps:
        return "double"
    return _MLFLOW_TYPES.get(spec.stored_type, "double")


def has_one_mlflow_type(spec: ColumnSpec) -> bool:
    """Whether its `mlflow_type` takes the fitted column in each form that pandas usually gives it.

    No MLflow type takes long integers both as Int64 and as doubles, nor nullable booleans, nor pandas' categorical
    type. That for dates refuses a time zone, and a year such as 9999.
    """
    if spec.varies_by_reader or spec.path or mlflow_type(spec) == "datetime":
        return False
    return not (spec.stored_type in ("bigint", "boolean") and spec.has_gaps)
