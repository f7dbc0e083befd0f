"""Customers' parameters in Spark, and the passes over them. Many jobs share each pass."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from coarse_spark.core import Array, OfferSpace, Parameters, Sample
from coarse_spark.core.matrix import OF_GROUP
from coarse_spark.spark.batches import Summand, partial_sums
from coarse_spark.spark.frames import mapped, number, quoted, selected, to_pandas
from coarse_spark.spark.sampling import Market, draw_samples, take_census
from coarse_spark.spark.within import Within, with_group_means

_SUMS_PER_PASS = 4_000_000  # each task holds them all, in 32 MB
_SUMS_PER_REDUCER = 50_000  # fewer would not pay for a task


@dataclass
class Job:
    """A sum over one market's customers.

    Attributes:
        market: The market's index, or None for all markets.
        summand: What to add up over the batches.
        shape: The shape of the sum, or of one row if it gathers.
        needs: The columns that it reads, besides those that every job gets.
        gathers: Whether the summand gives rows, which are brought back and not added up.
        value: The result, once a pass has run.
    """

    market: int | None
    summand: Summand
    shape: tuple[int, ...]
    needs: tuple[str, ...]
    gathers: bool = False
    value: Array = field(init=False)


class Customers:
    """The customers in Spark, and the jobs that wait for the next pass over them. Making one counts the markets.

    Args:
        df: A row for each customer.
        space: The offers that may be made.
        parameters: How to make the customer matrix from `df`'s columns.
        market: Each row's market, or None if there is only one.
        carried: Further columns that jobs may ask for, by name: `key`, `unit`, and `tie_breaker` under limits.
        within: The groups whose members all get one offer, if any.

    Attributes:
        markets: The markets, in order of their names. Jobs name one by its index here.
        passes: How many passes have been made.
        deciding: Those who choose among offers: these customers or, `within` groups, one row for each group.

    Raises:
        InputError: If the parameters are too large to add up.
    """

    def __init__(
        self,
        df: DataFrame,
        space: OfferSpace,
        parameters: Parameters,
        market: Column | None,
        carried: Mapping[str, Column],
        within: Within | None = None,
    ) -> None:
        columns = {alias: number(df, name) for name, alias in parameters.aliases.items()}
        other_columns = dict(carried)
        if within:
            df, group_columns = with_group_means(df, parameters, columns, within.group)
            columns = columns | group_columns
            other_columns["within"] = within.group
        if market is not None:
            columns["market"] = F.xxhash64(market)
            other_columns["market_name"] = market
        frame = selected(df, columns | other_columns)
        if within:
            frame = within.cache(frame)
        always_sent = list(columns)
        if "tie_breaker" in carried:
            always_sent.append("tie_breaker")
        self._begin(frame, space, parameters, always_sent)
        self.deciding: Customers = self._groups() if within else self

    def _begin(self, frame: DataFrame, space: OfferSpace, parameters: Parameters, always_sent: list[str]) -> None:
        """Take on a frame and count its markets. Every pass sends the columns in `always_sent` to Python."""
        self.frame = frame
        self.space = space
        self.parameters = parameters
        self._always_sent = always_sent
        self.markets: list[Market] = take_census(frame, space, parameters)
        self.passes = 1
        self._waiting: list[Job] = []

    def _groups(self) -> "Customers":
        """The groups as customers, with one row each. A group's first row gives what is carried."""
        place_in_group = F.row_number().over(Window.partitionBy("within").orderBy("key"))
        first_rows = self.frame.withColumn("turn", place_in_group).where("turn = 1")
        group_columns = {
            name.removeprefix(OF_GROUP): F.col(name) for name in self._always_sent if name.startswith(OF_GROUP)
        }
        always_sent = [name for name in group_columns if name != "unit"]
        if "market" in self._always_sent:
            always_sent.append("market")
        replaced = {*self._always_sent, "within", "turn", "unit"} - {"market"}
        carried = {name: F.col(name) for name in first_rows.columns if name not in replaced}
        frame = selected(first_rows, group_columns | carried)
        groups = copy(self)
        groups._begin(frame, self.space, self.parameters.of_groups(), always_sent)
        groups.deciding = groups
        return groups

    @property
    def width(self) -> int:
        """W: the rows of the customer matrix, and so the length of a segment's sums."""
        return len(self.parameters.rows)

    def sample(self, rows: int, total: int) -> list[Sample]:
        """Draw a weighted sample of each market, in one pass.

        Args:
            rows: About how many customers to take from each market.
            total: Fewer are taken where that would make more than this in all.

        Returns:
            Each market's sample.
        """
        self.passes += 1
        return draw_samples(self.frame, self.space, self.parameters, self.markets, rows, total)

    def add(self, market: int | None, summand: Summand, *shape: int, needs: Sequence[str] = ()) -> Job:
        """Have the next pass sum `summand` over a market's batches.

        Args:
            market: The market's index, or None for all markets.
            summand: A function from a batch to an array. It runs on the executors.
            *shape: That array's shape.
            needs: The carried columns that it reads.

        Returns:
            The job, whose `value` is the sum after `run`.
        """
        job = Job(market, summand, shape, tuple(needs))
        self._waiting.append(job)
        return job

    def gather(self, market: int, chooser: Summand, width: int) -> Job:
        """Have the next pass bring back the rows that `chooser` gives for each batch, in any order.

        Args:
            market: The market's index.
            chooser: A function from a batch to a (rows, `width`) array. It must keep them to a sample of a fixed size.
            width: The length of a row.

        Returns:
            The job, whose `value` is all the (rows, `width`) after `run`.
        """
        job = Job(market, chooser, (width,), (), gathers=True)
        self._waiting.append(job)
        return job

    def run(self) -> None:
        """Do the waiting jobs, in one pass unless their sums are too many to hold."""
        jobs: list[Job] = []
        size = 0
        for job in self._waiting:
            job_size = math.prod(job.shape)
            if jobs and size + job_size > _SUMS_PER_PASS:
                self._pass(jobs)
                jobs = []
                size = 0
            jobs.append(job)
            size += job_size
        self._waiting = []
        if jobs:
            self._pass(jobs)

    def _pass(self, jobs: list[Job]) -> None:
        """A pandas UDF assigns the customers and sums each partition. A `groupBy` then adds those sums up."""
        self.passes += 1
        # The jobs' sums lie end to end in one vector. A job that gathers goes by ~offset, which is negative.
        offsets = np.cumsum([0, *(math.prod(job.shape) for job in jobs)])
        size = int(offsets[-1])
        by_market: dict[int, list[tuple[int, Summand]]] = {}
        needed = list(self._always_sent)
        for job, offset in zip(jobs, offsets, strict=False):
            position = ~int(offset) if job.gathers else int(offset)
            markets = self.markets if job.market is None else [self.markets[job.market]]
            for market in markets:
                by_market.setdefault(market.code, []).append((position, job.summand))
            needed += job.needs

        rows = self.frame
        if 2 * len(by_market) <= len(self.markets):  # at most half of the markets have jobs
            codes = ", ".join(f"{code}L" for code in by_market)
            rows = rows.where(F.expr(f"market IN ({codes})"))
        rows = rows.selectExpr(*[quoted(name) for name in dict.fromkeys(needed)])
        sum_partition = partial(partial_sums, self.parameters, by_market, size)
        partials = mapped(rows, sum_partition, "position long, value double, rows binary")
        merged = to_pandas(_merged(partials, size, any(job.gathers for job in jobs)))

        added = merged[merged["position"] >= 0]
        totals = np.zeros(size)
        totals[added["position"].to_numpy(int)] = added["value"].to_numpy(float)
        for job, offset, sums in zip(jobs, offsets, np.split(totals, offsets[1:-1]), strict=False):
            if job.gathers:
                pieces = merged["rows"][merged["position"] == ~offset]
                job.value = np.frombuffer(b"".join(pieces)).reshape(-1, *job.shape)
            else:
                job.value = sums.reshape(job.shape)


def _merged(partials: DataFrame, size: int, gathers: bool) -> DataFrame:
    """The partitions' sums added up. Gathered rows stay apart."""
    # The session's shuffle width, often 200, would cost more than these few sums do.
    grouped = partials.repartition(1 + size // _SUMS_PER_REDUCER, "position").groupBy("position")
    if not gathers:
        return grouped.agg(F.expr("sum(value) AS value"))
    merged = grouped.agg(F.expr("sum(value) AS value"), F.expr("collect_list(rows) AS rows"))
    return merged.selectExpr("position", "value", "explode_outer(rows) AS rows")
