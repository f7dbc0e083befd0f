"""A small tree that gives each customer a segment from a few of their columns."""

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from coarse_spark.core.curves import Array
from coarse_spark.core.matrix import SPLIT_ON


def eligible_column(d: int) -> str:
    """Name a batch's column of whether each customer may have the offer type with index `d`."""
    return f"{SPLIT_ON}eligible_{d}"


def is_eligible_column(name: str) -> bool:
    """Return whether this is a name that `eligible_column` gives."""
    return name.startswith(f"{SPLIT_ON}eligible")


@dataclass(frozen=True)
class Split:
    """A question about one column of a batch.

    Attributes:
        column: The column's name.
        threshold: The split holds where the column is at most this. It is None for a split on `values`.
        values: The categories for which it holds. The column has their CRC-32 hashes.
        gaps: Whether it also holds where the column is missing.
    """

    column: str
    threshold: float | None
    values: tuple[str, ...]
    gaps: bool

    def holds(self, values: Array) -> Array:
        """Mark the (N,) values of the column for which the split holds."""
        if self.threshold is None:
            hashes = [zlib.crc32(value.encode()) for value in self.values]
            return np.isin(values, hashes) | (np.isnan(values) & self.gaps)
        if self.gaps:
            return ~(values > self.threshold)  # true for NaN too
        return values <= self.threshold


@dataclass(frozen=True)
class Leaf:
    """Its customers get `segment` if their `eligible` column, where there is one, is true; and else no offer.

    The figures are totals among those that the tree was fitted on.
    """

    segment: int
    eligible: str | None
    customers: float
    offered: float
    profit: float
    cost: float


@dataclass(frozen=True)
class Branch:
    """A split, with the subtrees of the customers for whom it holds and of the rest."""

    split: Split
    yes: "Branch | Leaf"
    no: "Branch | Leaf"


Tree = Branch | Leaf


def nodes(tree: Tree) -> Iterator[Tree]:
    """Yield every branch and leaf, depth first, with `yes` before `no`."""
    yield tree
    if isinstance(tree, Branch):
        yield from nodes(tree.yes)
        yield from nodes(tree.no)


def columns_read(tree: Tree) -> list[str]:
    """List the columns of a batch that the tree reads, each once."""
    names = [node.split.column if isinstance(node, Branch) else node.eligible for node in nodes(tree)]
    return list(dict.fromkeys(name for name in names if name))


def offered(tree: Tree, columns: Mapping[str, Array], among: Array) -> Iterator[tuple[Leaf, Array]]:
    """Send customers down the tree.

    Args:
        tree: The tree.
        columns: The (N,) columns that it reads.
        among: (N,) booleans that mark the customers to send.

    Yields:
        Each leaf, and (N,) booleans that mark the customers who reach it and are eligible for its segment.
    """
    if isinstance(tree, Leaf):
        if tree.eligible:
            yield tree, among & (columns[tree.eligible] != 0)
        else:
            yield tree, among
    else:
        holds = tree.split.holds(columns[tree.split.column])
        yield from offered(tree.yes, columns, among & holds)
        yield from offered(tree.no, columns, among & ~holds)


def tree_segments(tree: Tree, columns: Mapping[str, Array], count: int) -> Array:
    """Find each customer's segment.

    Args:
        tree: The tree.
        columns: The (N,) columns that it reads.
        count: N, the number of customers.

    Returns:
        (N,) segments, with 0 for those who are not eligible for their leaf's.
    """
    segments = np.zeros(count, dtype=np.int32)
    for leaf, members in offered(tree, columns, np.ones(count, dtype=bool)):
        segments[members] = leaf.segment
    return segments


def leaf_averages(tree: Tree, columns: Mapping[str, Array], count: int) -> Array:
    """Give each customer the figures of the average customer who got their offer from the same leaf.

    Args:
        tree: The tree.
        columns: The (N,) columns that it reads.
        count: N, the number of customers.

    Returns:
        (2, N) profits and costs.
    """
    money = np.zeros((2, count))
    for leaf, members in offered(tree, columns, np.ones(count, dtype=bool)):
        money[:, members] = np.array([[leaf.profit], [leaf.cost]]) / (leaf.offered or 1)
    return money
