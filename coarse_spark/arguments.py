"""Checking the types of the public functions' arguments, so that a mistake gets a message and no traceback."""

import os
from collections.abc import Mapping

import pandas as pd

from coarse_spark.errors import InputError


def require_spark_frame(value: object, method: str, for_pandas: str = "Make one with spark.createDataFrame.") -> None:
    """`for_pandas` is the advice to someone who gave a pandas DataFrame."""
    if not _is_from_spark(value, "DataFrame"):
        advice = for_pandas if isinstance(value, pd.DataFrame) else "Read your customers into one first."
        if type(value).__module__.startswith("pyspark.pandas"):
            advice = "Call its to_spark() first."
        raise _refusal(method, "a Spark DataFrame", value, advice)
    if getattr(value, "isStreaming", False):
        raise InputError(f"{method} takes a batch DataFrame, not a stream. Call it inside foreachBatch.")


def require_pandas_frame(value: object, method: str) -> None:
    if not isinstance(value, pd.DataFrame):
        advice = "Use transform." if _is_from_spark(value, "DataFrame") else "Make one with pandas.DataFrame."
        raise _refusal(method, "a pandas DataFrame", value, advice)


def require_session(value: object, method: str) -> None:
    if not _is_from_spark(value, "SparkSession"):
        raise _refusal(method, "a SparkSession as `spark`", value, "Leave it out to use the active one.")


def require_path(value: object, method: str) -> None:
    if not (isinstance(value, str | os.PathLike) and isinstance(os.fspath(value), str) and os.fspath(value)):
        raise _refusal(method, "a path", value, "Give a file's name or a URI, as text.")


def require_config(value: object, method: str) -> None:
    if not isinstance(value, Mapping | str | os.PathLike):
        raise _refusal(method, "a config", value, "Give a config file's path, or its keys in a dict.")


def require_keys(value: object, method: str, argument: str) -> None:
    if not isinstance(value, Mapping):
        raise _refusal(method, f"the config's keys as `{argument}`", value, "Give them in a dict.")


def require_flag(value: object, method: str, argument: str) -> None:
    if not (value is None or pd.api.types.is_bool(value) or (pd.api.types.is_integer(value) and value in (0, 1))):
        raise _refusal(method, f"True or False as `{argument}`", value, "Give one of those.")


def require_name(value: object, method: str, argument: str) -> None:
    if not (value is None or isinstance(value, str)):
        raise _refusal(method, f"a column's name as `{argument}`", value, "Give it as text.")


def _is_from_spark(value: object, name: str) -> bool:
    """By its name, as Spark Connect has classes of its own and a policy must work without Spark."""
    return any(kind.__name__ == name and kind.__module__.startswith("pyspark.sql") for kind in type(value).__mro__)


def _refusal(method: str, wanted: str, value: object, advice: str) -> InputError:
    library = type(value).__module__.partition(".")[0]
    given = type(value).__name__ if library == "builtins" else f"a {library} {type(value).__name__}"
    return InputError(f"{method} takes {wanted}, but was given {given}. {advice}")
