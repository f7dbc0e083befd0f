"""The public face of a policy. It opens and predicts without Spark."""

import copy
import os
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from coarse_spark import arguments
from coarse_spark.data.storage import files
from coarse_spark.data.storage.output import latest_policy
from coarse_spark.errors import InputError
from coarse_spark.policy.content import Content
from coarse_spark.policy.on_pandas import predict
from coarse_spark.policy.stored import from_bytes, to_bytes

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


class Policy:
    """A menu of offers for each market, and the rule for who gets which. Get one from `fit` or `load`."""

    def __init__(self, content: Content) -> None:
        if not isinstance(content, Content):
            raise InputError("A Policy is not made directly. Get one from Policy.load or CoarsePersonalizer.fit.")
        self._content = content

    @property
    def results(self) -> list[dict[str, Any]]:
        """For each market, the menu and what it earns from the customers that it was fitted on."""
        return copy.deepcopy(self._content.results)

    @property
    def sql(self) -> str | None:
        """For a policy fitted with `rules`, one Spark SQL expression that gives `segment`."""
        return self._content.sql

    def transform(self, df: "DataFrame", keep_limits: bool = False) -> "DataFrame":
        """`df` with each customer's segment, offer, level, expected_profit and expected_cost.

        The rows are checked at once, with a warning if they are unlike the experiment's. The assignment itself is lazy.
        With `keep_limits`, the prices are found again so that the same menus keep the budget and limits on `df`.
        """
        arguments.require_spark_frame(df, "transform", for_pandas="Use predict.")
        arguments.require_flag(keep_limits, "transform", "keep_limits")
        _, assigned, fields = self._applied(df, keep_limits)
        return assigned.drop(*fields)

    def predict(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The columns that `transform` adds, for a pandas DataFrame."""
        arguments.require_pandas_frame(frame, "predict")
        assignments, found = predict(self._content, frame)
        _warn(found)
        return assignments

    def evaluate(self, df: "DataFrame", experiment: Mapping[str, Any], weight: str | None = None) -> dict[str, Any]:
        """What the policy earns on a later experiment: the summary's `held_out` record.

        `experiment` takes the config's keys. Its `features` are by default the policy's, and so is the `weight` column.
        """
        from coarse_spark.pipeline.evaluate import evaluate_frame

        arguments.require_spark_frame(df, "evaluate")
        arguments.require_keys(experiment, "evaluate", "experiment")
        arguments.require_name(weight, "evaluate", "weight")
        found = evaluate_frame(self._content, df, experiment, weight)
        _warn(found.warnings)
        return found.held_out.to_json()

    def totals(self, df: "DataFrame", keep_limits: bool = False) -> list[dict[str, Any]]:
        """For each market of `df`, its customers and what the policy would earn from them and spend on them."""
        from coarse_spark.policy.on_spark import totals

        arguments.require_spark_frame(df, "totals")
        arguments.require_flag(keep_limits, "totals", "keep_limits")
        content, assigned, _ = self._applied(df, keep_limits)
        return totals(content, assigned)

    def _applied(self, df: "DataFrame", keep_limits: bool) -> tuple[Content, "DataFrame", list[str]]:
        """The policy as applied, `df` with its assignments, and the struct fields that were added as columns."""
        from coarse_spark.data.struct_fields import struct_fields, with_struct_fields
        from coarse_spark.policy.on_spark import assigned, checked
        from coarse_spark.policy.repricing import repriced, to_reprice

        fields = struct_fields(df, self._content.possible_needs().all)
        df = with_struct_fields(df, fields)
        content = to_reprice(self._content) if keep_limits else self._content.given(df.columns)
        rows, found = checked(content, df, "the DataFrame")
        if keep_limits:
            priced = repriced(content, rows)
            content = priced.content
            found += priced.warnings
        _warn(found, depth=4)
        return content, assigned(content, rows), list(fields)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one JSON file, to a local path or a URI."""
        arguments.require_path(path, "save")
        files.write_atomic(files.resolve(os.getcwd(), os.fspath(path)), to_bytes(self._content))

    @classmethod
    def load(cls, path: str | os.PathLike[str], allow_pickle: bool = False) -> "Policy":
        """Open a policy file, or the last complete policy in an output folder.

        A causal forest or a custom learner is stored as a pickle, which can run any code, so it needs `allow_pickle`.
        """
        arguments.require_path(path, "Policy.load")
        arguments.require_flag(allow_pickle, "Policy.load", "allow_pickle")
        name = latest_policy(files.resolve(os.getcwd(), os.fspath(path)))
        content = from_bytes(files.read_bytes(name), name)
        if content.model and "scikit-learn" in content.model.libraries and not allow_pickle:
            raise InputError(
                f"{name} holds a pickled estimator, which can run any code. If you trust the file, pass "
                "--allow-pickle, or allow_pickle=True from Python."
            )
        return cls(content)

    def __repr__(self) -> str:
        rules = self._content.assigner.rules
        return f"<Policy: {sum(len(rule.menu) for rule in rules.values())} offers in {len(rules)} market(s)>"


def _warn(messages: list[str], depth: int = 3) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=depth)
