"""What can be asked of a pass over the customers. These are plain values: making one runs nothing."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

from coarse_spark.core import Array
from coarse_spark.spark.batches import Summand

Answer = TypeVar("Answer", covariant=True)


@dataclass(frozen=True)
class Query:
    """A sum over one market's customers. Its result is an array.

    Attributes:
        market: The market's index, or None for all markets.
        summand: A function from a batch to an array. It runs on the executors.
        shape: That array's shape, or the shape of one row if the query gathers.
        needs: The carried columns that it reads, besides those that every query gets.
        gathers: Whether the summand gives rows, which are brought back in any order and not added up. It must keep
            them to a sample of a fixed size.
    """

    market: int | None
    summand: Summand
    shape: tuple[int, ...]
    needs: Sequence[str] = ()
    gathers: bool = False


@dataclass(frozen=True)
class Analysis(Generic[Answer]):
    """Some queries, and how to get an answer from them. Its result is that answer.

    Attributes:
        queries: What it needs from a pass.
        answer: A pure function of their results, which come in the same arrangement as `queries`.
    """

    queries: "Queries"
    answer: Callable[[Any], Answer]


# A query or an analysis, or lists, tuples and dicts of them to any depth. None asks for nothing, and gives None.
Queries: TypeAlias = "Query | Analysis[Any] | Sequence[Queries] | Mapping[Any, Queries] | None"


def flattened(queries: Queries) -> list[Query]:
    """Every query in an arrangement, in reading order."""
    if queries is None:
        return []
    if isinstance(queries, Query):
        return [queries]
    if isinstance(queries, Analysis):
        return flattened(queries.queries)
    parts = queries.values() if isinstance(queries, Mapping) else queries
    return [query for part in parts for query in flattened(part)]


def arranged(queries: Queries, results: Iterator[Array]) -> Any:
    """Put results in the places of their queries.

    Args:
        queries: The arrangement.
        results: An array for each of `flattened(queries)`, in that order.

    Returns:
        The same arrangement, with an array for each query and the answer for each analysis. Sequences become lists.
    """
    if queries is None:
        return None
    if isinstance(queries, Query):
        return next(results)
    if isinstance(queries, Analysis):
        return queries.answer(arranged(queries.queries, results))
    if isinstance(queries, Mapping):
        return {key: arranged(part, results) for key, part in queries.items()}
    return [arranged(part, results) for part in queries]
