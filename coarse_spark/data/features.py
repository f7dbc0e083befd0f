"""Features as numbers: text becomes the code of its category, a date a year, and a gap or a rare category NaN."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from coarse_spark.core import Array
from coarse_spark.data.specs import ColumnSpec, ColumnSpecs, on_pandas
from coarse_spark.data.values import checksums

if TYPE_CHECKING:
    from pyspark.sql import Column, DataFrame


@dataclass(frozen=True)
class Features:
    """The columns that a model reads, in its order."""

    specs: tuple[ColumnSpec, ...] = ()

    @classmethod
    def of(cls, specs: ColumnSpecs, names: Iterable[str]) -> "Features":
        """The features with these names, in this order and without repeats, each read as `specs` says."""
        return cls(tuple(specs[name] for name in dict.fromkeys(names)))

    @cached_property
    def names(self) -> list[str]:
        """The features' column names."""
        return [spec.name for spec in self.specs]

    @cached_property
    def categories(self) -> dict[str, tuple[str, ...]]:
        """Each text feature's commonest values, in lower case."""
        return {spec.name: spec.categories for spec in self.specs if spec.kind == "text"}

    @cached_property
    def dates(self) -> list[str]:
        """The names of the features that are dates."""
        return [spec.name for spec in self.specs if spec.kind == "date"]

    @property
    def categorical(self) -> list[int]:
        """The positions of the text features."""
        return [index for index, spec in enumerate(self.specs) if spec.kind == "text"]

    @property
    def aliases(self) -> list[str]:
        """A name for each feature that is safe in SQL: x0, x1, ..."""
        return [f"x{index}" for index in range(len(self.specs))]

    def columns(self, df: "DataFrame") -> dict[str, "Column"]:
        """Read the features in Spark.

        Args:
            df: The customers.

        Returns:
            Each feature by its alias: a float, or the `text_hashes` of text, which is small to send.
        """
        from coarse_spark.data.specs import on_spark  # a policy predicts without Spark

        return {alias: on_spark.feature(df, spec) for alias, spec in zip(self.aliases, self.specs, strict=True)}

    def pandas_columns(self, frame: pd.DataFrame) -> dict[str, Array]:
        """What `columns` gives, for a pandas frame of N customers: an (N,) array for each alias."""
        pairs = zip(self.aliases, self.specs, strict=True)
        return {alias: on_pandas.feature(frame[spec.name], spec) for alias, spec in pairs}

    def matrix(self, columns: pd.DataFrame | Mapping[str, Array], rows: int | None = None) -> Array:
        """Put the features together as a model takes them.

        Args:
            columns: What `columns` or `pandas_columns` gives, for N customers.
            rows: N. A mapping needs it, as it may be empty.

        Returns:
            (N, features) in single precision, with text as the codes of its categories.
        """
        if rows is None:
            rows = len(columns)
        matrix = np.empty((rows, len(self.names)), dtype=np.float32, order="F")
        for index, (alias, name) in enumerate(zip(self.aliases, self.names, strict=True)):
            matrix[:, index] = self.coded(name, columns[alias])
        return matrix

    def coded(self, name: str, values: Array) -> Array:
        """One column of `matrix`.

        Args:
            name: The feature's name.
            values: (N,) numbers, or the `text_hashes` of a text feature.

        Returns:
            (N,) in single precision. Text becomes its position among the categories, or NaN if it is none of them.
        """
        if name in self.categories:
            return np.asarray(self._codes[name].reindex(values), dtype=np.float32)
        return np.asarray(values, dtype=np.float32)

    def encode(self, frame: pd.DataFrame) -> Array:
        """The (N, features) `matrix` of a pandas frame of N customers."""
        return self.matrix(self.pandas_columns(frame), len(frame))

    @cached_property
    def _codes(self) -> dict[str, pd.Series]:
        """For each text feature, its categories' codes by their hashes. Of two that share a hash, the first counts."""
        codes = {name: pd.Series(range(len(values)), text_hashes(values)) for name, values in self.categories.items()}
        return {name: by_hash[~by_hash.index.duplicated()] for name, by_hash in codes.items()}


def text_hashes(values: Iterable[str]) -> Array:
    """The checksums of N texts in lower case, as (N,) floats."""
    return checksums(value.lower() for value in values).astype(float)
