"""Keeping finished curves in the output folder, so that a rerun, or a run with another budget, need not estimate them
again."""

import json

from pyspark.sql import SparkSession

from coarse_spark.data.storage import files
from coarse_spark.data.storage.formats import opened
from coarse_spark.data.storage.writing import write_parquet
from coarse_spark.errors import InputError
from coarse_spark.estimate.crossfit import Curves
from coarse_spark.estimate.model import FirstStep
from coarse_spark.estimate.stored_model import model_from_json, model_to_json, specs_from_json, specs_to_json


def rows_path(folder: str) -> str:
    """Return the path of the scored rows in a folder."""
    return files.join(folder, "curves.parquet")


def is_whole(folder: str) -> bool:
    """Say whether a folder holds both the scored rows and their model."""
    return all(map(files.exists, (rows_path(folder), _model_path(folder))))


def save(curves: Curves, folder: str) -> None:
    """Write the scored rows to a folder, and then their model."""
    write_parquet(curves.rows, rows_path(folder), has_repeats=False)
    stored = model_to_json(curves.model) | {"columns": specs_to_json(curves.model.features.specs)}
    files.write_atomic(_model_path(folder), json.dumps(stored).encode())


def load(spark: SparkSession, folder: str) -> Curves:
    """Read the curves that `save` wrote to a folder. It raises as `load_model` does."""
    return Curves(spark.read.parquet(files.spark_read_path(rows_path(folder))), load_model(_model_path(folder)))


def load_model(path: str) -> FirstStep:
    """Read a stored first-step model.

    Args:
        path: Its JSON file, of this format version or an older one.

    Returns:
        The model.

    Raises:
        InputError: If the file is not JSON, has no format version, has a newer one than this release reads, or is not
            a whole model.
    """
    stored = opened(files.read_bytes(path), "model", path)
    try:
        return model_from_json(stored, specs_from_json(stored["columns"]))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is not a whole model ({error!r:.200}). Delete it, and run again.") from None


def _model_path(folder: str) -> str:
    return files.join(folder, "model.json")
