"""How many customers each tested row stands for, and for whom no row stands. populations.py works this out."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from coarse_spark.core import Array, Gap
from coarse_spark.data.features import Features


@dataclass(frozen=True, eq=False)
class Score:
    """A linear score of the covariates, each clipped to its usual range. Every array is (covariates,)."""

    low: Array
    high: Array
    centre: Array
    coefficients: Array

    def __call__(self, matrix: Array) -> Array:
        """(N, covariates) -> (N,). A gap counts as the centre."""
        return np.nan_to_num(np.clip(matrix, self.low, self.high) - self.centre) @ self.coefficients


@dataclass(frozen=True, eq=False)
class Split:
    """A question about one column. Each answer leads to another question, or to a ratio.

    Attributes:
        column: The covariate's index. The one after the last is the `Score`.
        threshold: A number goes left if it is at most this.
        categories: For a text column, the codes that go left.
        gaps_go_left: Whether a missing value does.
    """

    column: int
    threshold: float = np.nan
    categories: Array | None = None
    gaps_go_left: bool = False
    left: "Split | float" = 1.0
    right: "Split | float" = 1.0

    def goes_left(self, values: Array) -> Array:
        """(N,) values of the column -> (N,) booleans."""
        is_left = values <= self.threshold if self.categories is None else np.isin(values, self.categories)
        return np.where(np.isnan(values), self.gaps_go_left, is_left)


@dataclass(frozen=True, eq=False)
class Reweighting:
    """Turns the tested rows into the customers who are served.

    Attributes:
        covariates: The columns that it reads.
        outside: The values of single columns at which next to nobody was tested. Their `arms` are empty.
        tree: Sorts the others into cells, each with its ratio. None where they are mixed as the tested are.
        score: A further column that the tree may ask about.
        differing: The names of the columns that `outside` and the tree turn on.
    """

    covariates: Features
    outside: tuple[Gap, ...] = ()
    tree: Split | None = None
    score: Score | None = None
    differing: tuple[str, ...] = ()

    @property
    def needs(self) -> list[str]:
        """The columns that a batch must carry."""
        return self.covariates.aliases

    def of_batch(self, columns: Mapping[str, Array], rows: int) -> Array:
        """`ratios`, for N `rows` whose covariates come as `Features.columns` gives them."""
        return self.ratios(self.covariates.matrix(columns, rows))

    def ratios(self, matrix: Array) -> Array:
        """Find the customers served for each one tested, up to a factor that is the same for all.

        Args:
            matrix: (N, covariates) some customers, tested or not.

        Returns:
            (N,) the ratio among customers like each. It is 0 where too few were tested to stand for them.
        """
        ratios = np.ones(len(matrix))
        if self.tree:
            columns = np.column_stack([matrix, self.score(matrix)]) if self.score else matrix
            _fill(self.tree, columns, np.arange(len(matrix)), ratios)
        for gap in self.outside:
            ratios[gap.covers(matrix)] = 0
        return ratios


def _fill(node: Split | float, columns: Array, rows: Array, ratios: Array) -> None:
    """Write the ratios of the rows with these indices, which have reached this node."""
    if not isinstance(node, Split):
        ratios[rows] = node
        return
    is_left = node.goes_left(columns[rows, node.column])
    _fill(node.left, columns, rows[is_left], ratios)
    _fill(node.right, columns, rows[~is_left], ratios)
