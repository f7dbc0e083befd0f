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
    """A sum over one market's customers. `value` holds it once a pass has run."""

    market: int | None  # None for all
    summand: Summand
    shape: tuple[int, ...]
    needs: tuple[str, ...]
    gathers: bool = False
    value: Array = field(init=False)


class Customers:
    """`carried` names further columns that jobs may ask for: `key`, `unit`, and `tie_breaker` under limits.

    `deciding` are those who choose among offers: these customers or, `within` groups, one row for each group.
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
        if within:
            df, of_group = with_group_means(df, parameters, columns, within.group)
            columns, carried = columns | of_group, {**carried, "within": within.group}
        if market is not None:
            columns["market"] = F.xxhash64(market)
        frame = selected(df, columns | dict(carried) | ({} if market is None else {"market_name": market}))
        always = [*columns, *(name for name in carried if name == "tie_breaker")]
        self._begin(within.cache(frame) if within else frame, space, parameters, always)
        self.deciding: Customers = self._groups() if within else self

    def _begin(self, frame: DataFrame, space: OfferSpace, parameters: Parameters, always: list[str]) -> None:
        self.frame, self.space, self.parameters, self._always = frame, space, parameters, always
        self.markets: list[Market] = take_census(frame, space, parameters)
        self.passes = 1
        self._waiting: list[Job] = []

    def _groups(self) -> "Customers":
        """Each group's first row gives what is carried."""
        place = F.row_number().over(Window.partitionBy("within").orderBy("key"))
        first = self.frame.withColumn("turn", place).where("turn = 1")
        own = {name.removeprefix(OF_GROUP): F.col(name) for name in self._always if name.startswith(OF_GROUP)}
        always = [name for name in own if name != "unit"] + ["market"] * ("market" in self._always)
        replaced = {*self._always, "within", "turn", "unit"} - {"market"}
        carried = {name: F.col(name) for name in first.columns if name not in replaced}
        groups = copy(self)
        groups._begin(selected(first, own | carried), self.space, self.parameters.of_groups(), always)
        groups.deciding = groups
        return groups

    @property
    def width(self) -> int:
        """W: the rows of the customer matrix, and so the length of a segment's sums."""
        return len(self.parameters.rows)

    def sample(self, rows: int, total: int) -> list[Sample]:
        """About `rows` customers of each market, fewer where that would make more than `total`."""
        self.passes += 1
        return draw_samples(self.frame, self.space, self.parameters, self.markets, rows, total)

    def add(self, market: int | None, summand: Summand, *shape: int, needs: Sequence[str] = ()) -> Job:
        """Have the next pass sum `summand` over a market's batches."""
        self._waiting.append(Job(market, summand, shape, tuple(needs)))
        return self._waiting[-1]

    def gather(self, market: int, chooser: Summand, width: int) -> Job:
        """Have the next pass bring back the (rows, `width`) that `chooser` gives for each batch, in any order.

        It must keep them to a sample of a fixed size.
        """
        self._waiting.append(Job(market, chooser, (width,), (), gathers=True))
        return self._waiting[-1]

    def run(self) -> None:
        """Do the waiting jobs, in one pass unless their sums are too many to hold."""
        jobs: list[Job] = []
        size = 0
        for job in self._waiting:
            if jobs and size + math.prod(job.shape) > _SUMS_PER_PASS:
                self._pass(jobs)
                jobs, size = [], 0
            jobs.append(job)
            size += math.prod(job.shape)
        self._waiting = []
        if jobs:
            self._pass(jobs)

    def _pass(self, jobs: list[Job]) -> None:
        """A pandas UDF assigns the customers and sums each partition. A `groupBy` then adds those sums up."""
        self.passes += 1
        offsets = np.cumsum([0, *(math.prod(job.shape) for job in jobs)])
        by_market: dict[int, list[tuple[int, Summand]]] = {}
        for job, offset in zip(jobs, offsets, strict=False):
            for market in self.markets if job.market is None else [self.markets[job.market]]:
                by_market.setdefault(market.code, []).append(
                    (~int(offset) if job.gathers else int(offset), job.summand)
                )
        names = dict.fromkeys([*self._always, *(name for job in jobs for name in job.needs)])
        size = int(offsets[-1])
        work = partial(partial_sums, self.parameters, by_market, size)
        rows = self.frame
        if 2 * len(by_market) <= len(self.markets):
            rows = rows.where(F.expr(f"market IN ({', '.join(f'{code}L' for code in by_market)})"))
        partials = mapped(rows.selectExpr(*map(quoted, names)), work, "position long, value double, rows binary")
        found = to_pandas(_merged(partials, size, any(job.gathers for job in jobs)))
        added = found[found["position"] >= 0]
        totals = np.zeros(size)
        totals[added["position"].to_numpy(int)] = added["value"].to_numpy(float)
        for job, offset, sums in zip(jobs, offsets, np.split(totals, offsets[1:-1]), strict=False):
            if job.gathers:
                job.value = np.frombuffer(b"".join(found["rows"][found["position"] == ~offset])).reshape(-1, *job.shape)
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
