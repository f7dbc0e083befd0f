"""Keeping finished curves in the output folder, so that a rerun, or a run with another budget, need not estimate them
again."""

import json
from dataclasses import asdict

from pydantic import TypeAdapter
from pyspark.sql import SparkSession

from coarse_spark.data import files
from coarse_spark.data.formats import VERSIONS, opened
from coarse_spark.data.writing import write_parquet
from coarse_spark.estimate.crossfit import Curves
from coarse_spark.estimate.model import FirstStep


def rows_path(folder: str) -> str:
    return files.join(folder, "curves.parquet")


def is_whole(folder: str) -> bool:
    return all(map(files.exists, (rows_path(folder), _model_path(folder))))


def save(curves: Curves, folder: str) -> None:
    write_parquet(curves.rows, rows_path(folder), has_repeats=False)
    files.write_atomic(
        _model_path(folder), json.dumps({"format_version": VERSIONS["model"], **asdict(curves.model)}).encode()
    )


def load(spark: SparkSession, folder: str) -> Curves:
    path = _model_path(folder)
    model = TypeAdapter(FirstStep).validate_python(opened(files.read_bytes(path), "model", path))
    return Curves(spark.read.parquet(files.spark_read_path(rows_path(folder))), model)


def _model_path(folder: str) -> str:
    return files.join(folder, "model.json")
