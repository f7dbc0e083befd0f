"""Checking the types of the public functions' arguments, so that a mistake gets a message and no traceback."""

import os
from collections.abc import Mapping

import pandas as pd

from coarse_spark.errors import InputError


def require_spark_frame(value: object, method: str, for_pandas: str = "Make one with spark.createDataFrame.") -> None:
    """Check that an argument is a Spark DataFrame, and not a stream.

    Args:
        value: What the caller gave.
        method: The function that was called, for the message.
        for_pandas: The advice to someone who gave a pandas DataFrame.

    Raises:
        InputError: If it is anything else.
    """
    if not _is_from_spark(value, "DataFrame"):
        if type(value).__module__.startswith("pyspark.pandas"):
            advice = "Call its to_spark() first."
        elif isinstance(value, pd.DataFrame):
            advice = for_pandas
        else:
            advice = "Read your customers into one first."
        raise _refusal(method, "a Spark DataFrame", value, advice)
    if getattr(value, "isStreaming", False):
        raise InputError(f"{method} takes a batch DataFrame, not a stream. Call it inside foreachBatch.")


def require_pandas_frame(value: object, method: str) -> None:
    """Raise an InputError that names `method` unless `value` is a pandas DataFrame."""
    if not isinstance(value, pd.DataFrame):
        advice = "Use transform." if _is_from_spark(value, "DataFrame") else "Make one with pandas.DataFrame."
        raise _refusal(method, "a pandas DataFrame", value, advice)


def require_session(value: object, method: str) -> None:
    """Raise an InputError that names `method` unless `value` is a SparkSession."""
    if not _is_from_spark(value, "SparkSession"):
        raise _refusal(method, "a SparkSession as `spark`", value, "Leave it out to use the active one.")


def require_path(value: object, method: str) -> None:
    """Raise an InputError that names `method` unless `value` is a path or URI, in text that is not empty."""
    path = os.fspath(value) if isinstance(value, str | os.PathLike) else None
    if not isinstance(path, str) or not path:  # a PathLike may give bytes
        raise _refusal(method, "a path", value, "Give a file's name or a URI, as text.")


def require_config(value: object, method: str) -> None:
    """Raise an InputError that names `method` unless `value` is a config file's path or a mapping."""
    if not isinstance(value, Mapping | str | os.PathLike):
        raise _refusal(method, "a config", value, "Give a config file's path, or its keys in a dict.")


def require_keys(value: object, method: str, argument: str) -> None:
    """Raise an InputError that names `method` and its `argument` unless `value` is a mapping."""
    if not isinstance(value, Mapping):
        raise _refusal(method, f"the config's keys as `{argument}`", value, "Give them in a dict.")


def require_flag(value: object, method: str, argument: str) -> None:
    """Raise an InputError that names `method` and its `argument` unless `value` is a bool, 0, 1 or None."""
    if value is None or pd.api.types.is_bool(value):
        return
    is_zero_or_one = pd.api.types.is_integer(value) and value in (0, 1)
    if not is_zero_or_one:
        raise _refusal(method, f"True or False as `{argument}`", value, "Give one of those.")


def require_name(value: object, method: str, argument: str) -> None:
    """Raise an InputError that names `method` and its `argument` unless `value` is text or None."""
    if not (value is None or isinstance(value, str)):
        raise _refusal(method, f"a column's name as `{argument}`", value, "Give it as text.")


def _is_from_spark(value: object, name: str) -> bool:
    """Whether `value` is of the Spark class called `name`.

    It goes by the name, as Spark Connect has separate classes and a policy must work without Spark.
    """
    return any(kind.__name__ == name and kind.__module__.startswith("pyspark.sql") for kind in type(value).__mro__)


def _refusal(method: str, wanted: str, value: object, advice: str) -> InputError:
    library = type(value).__module__.partition(".")[0]
    given = type(value).__name__ if library == "builtins" else f"a {library} {type(value).__name__}"
    return InputError(f"{method} takes {wanted}, but was given {given}. {advice}")
