"""What the menu is compared with. Each baseline gets its own best offers, under the same bounds and limits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from coarse_spark.config.schema import Study
from coarse_spark.config.sizes import MAX_LEVELS
from coarse_spark.core import Array, Batch, Limits, MarketGroup, OfferSpace, OfferType
from coarse_spark.core.offers import multiples
from coarse_spark.core.prices.shadow_price import Allocation, allocate
from coarse_spark.data.features import Features
from coarse_spark.solve.frontier import Challenger
from coarse_spark.solve.limits.mixing import Mix, mix
from coarse_spark.solve.solver import Problem, Solver
from coarse_spark.spark.customers import Customers, Job
from coarse_spark.spark.sampling import draw_evenly
from coarse_spark.study.draws import Draws
from coarse_spark.study.kmeans import Coordinates, cluster_centres, cluster_sums, covariate_coordinates

_KMEANS_ROWS = 10_000  # per market; enough to place a few centres
_KMEANS_TOTAL, _KMEANS_CELLS = 200_000, 20_000_000  # bound the driver's memory


def restricted_problems(study: Study, space: OfferSpace, sizes: Sequence[int]) -> list[Problem]:
    """The baselines that are the same problem on fewer offers: the tested arms, and rounded levels."""
    spaces = {f"rounded_{step:g}": _rounded_space(space, step) for step in study.rounding}
    if "tested_arms" in study.baselines:
        spaces["tested_arms"] = _tested_space(study, space)
    return [Problem(method, size, fewer) for method, fewer in spaces.items() if fewer for size in sizes]


def _allowed(offer_type: OfferType, levels: Sequence[float] | Array) -> Array:
    nearest = offer_type.nearest(np.array(levels, dtype=float))
    return nearest[np.isclose(nearest, levels)]


def _rounded_space(space: OfferSpace, step: float) -> OfferSpace | None:
    """None if rounding changes nothing. A type with no multiple of the step keeps its levels."""

    def rounded(offer_type: OfferType) -> OfferType:
        too_fine = (offer_type.high - offer_type.low) / step > MAX_LEVELS
        levels = np.zeros(0) if too_fine else multiples(step, offer_type.low, offer_type.high)
        return offer_type.limited_to(allowed) if len(allowed := _allowed(offer_type, levels)) else offer_type

    types = tuple(map(rounded, space.types))
    return None if types == space.types else replace(space, types=types)


def _tested_space(study: Study, space: OfferSpace) -> OfferSpace | None:
    """None unless every type has a tested level that the config allows."""
    tested = [
        tuple(_allowed(offer_type, study.tested_levels.get(offer_type.name, offer_type.tested)))
        for offer_type in space.types
    ]
    if not all(tested):
        return None
    return replace(space, types=tuple(map(OfferType.limited_to, space.types, tested)), additive=False)


@dataclass(frozen=True)
class Grouping:
    """A baseline that forms its groups first and then gives each one offer. A blanket offer has one group."""

    method: str
    size: int | None
    space: OfferSpace
    coordinates: Coordinates | None = None
    centres: tuple[Array, ...] = ()  # by market
    fixed_offer: Array | None = None

    def submit(self, customers: Customers, draws: Draws | None = None) -> list[Job]:
        needs = [*(self.coordinates.features.aliases if self.coordinates else ()), *(["unit"] if draws else [])]
        jobs = []
        for market in range(len(customers.markets)):
            centres = self.centres[market] if self.centres else np.zeros((1, 1))
            shape = [*([len(draws.numbers)] if draws else []), len(centres), customers.width]
            summand = partial(cluster_sums, self.coordinates, centres, draws)
            jobs.append(customers.add(market, summand, *shape, needs=needs))
        return jobs

    def outcomes(self, groups: Sequence[MarketGroup], sums: Sequence[Array]) -> dict[int, tuple[Array, Array, Array]]:
        """Each market's profit, cost and offers, from its groups' sums. Markets beyond their budget get NaN."""
        outcomes = {}
        for group in groups:
            together = np.concatenate([sums[market] for market in group.markets], axis=-2)
            chosen = self._allocate(together, group.budget)
            profit, cost = chosen.profit(self.space, together), chosen.cost(self.space, together)
            ends = np.cumsum([sums[market].shape[-2] for market in group.markets])
            for market, end in zip(group.markets, ends, strict=True):
                part = slice(end - sums[market].shape[-2], end)
                outcomes[market] = (profit[..., part].sum(-1), cost[..., part].sum(-1), chosen.dearer[..., part, :])
        return outcomes

    def mixes(self, limits: Limits, sums: Sequence[Array]) -> list[Mix]:
        """None where it cannot keep the limits. A fixed offer may always go to only a part."""
        space = self.space if self.fixed_offer is None else replace(self.space, allow_no_offer=True)
        return mix(space, sums, limits, self.fixed_offer) or []

    def _allocate(self, sums: Array, budget: float | None) -> Allocation:
        if self.fixed_offer is None:
            return allocate(self.space, sums, budget)
        offers = np.broadcast_to(self.fixed_offer, (*sums.shape[:-1], len(self.fixed_offer)))
        spend = self.space.cost(offers, sums).sum(axis=-1)
        share = (
            np.ones_like(spend) if budget is None else np.where(spend > budget, budget / np.maximum(spend, 1e-300), 1)
        )
        return Allocation(offers, np.full(offers.shape, np.nan), np.asarray(share), np.zeros_like(spend))


class GroupedBaselines:
    """The k-means, blanket and current-offer baselines, valued on all customers in one pass."""

    def __init__(self, study: Study, solver: Solver, sizes: Sequence[int], covariates: Features) -> None:
        self.groupings = _groupings(study, solver, sizes, covariates)
        jobs = [grouping.submit(solver.customers) for grouping in self.groupings]
        solver.customers.run()
        self._groups, self._sums = solver.groups, [[job.value for job in by_market] for by_market in jobs]
        self._limits, pairs = solver.groups[0].limits, list(zip(self.groupings, self._sums, strict=True))
        self._mixes = [grouping.mixes(self._limits, sums) for grouping, sums in pairs] if self._limits else []
        self.outcomes = [
            _mixed_outcomes(grouping.space, self._mixes[index], sums)
            if self._limits
            else grouping.outcomes(solver.groups, sums)
            for index, (grouping, sums) in enumerate(pairs)
        ]

    def drawn_profits(self, index: int, sums: Sequence[Array]) -> dict[int, Array]:
        """By market, from one grouping's (draws, groups, W) sums. Under limits a draw keeps their prices."""
        grouping = self.groupings[index]
        if not self._limits:
            return {market: outcome[0] for market, outcome in grouping.outcomes(self._groups, sums).items()}
        profits = {}
        for market, mixed in enumerate(self._mixes[index]):
            net = grouping.space.at(self._limits.priced(market, mixed.prices))
            both = np.concatenate([self._sums[index][market][None], sums[market]])
            if grouping.fixed_offer is None:
                values = net.ideal(both)[1].sum(axis=-1)
            else:
                values = net.profit(mixed.offers, mixed.shares @ both).sum(axis=-1)
            profits[market] = self.outcomes[index][market][0] + values[1:] - values[0]
        return profits

    def challengers(self) -> list[Challenger]:
        return [
            (grouping.size or 1, {market: (float(profit), offers) for market, (profit, _, offers) in outcomes.items()})
            for grouping, outcomes in zip(self.groupings, self.outcomes, strict=True)
        ]


def _mixed_outcomes(
    space: OfferSpace, mixes: Sequence[Mix], sums: Sequence[Array]
) -> dict[int, tuple[Array, Array, Array]]:
    outcomes = {}
    for market, (mixed, own) in enumerate(zip(mixes, sums, strict=False)):
        profit, cost = map(np.asarray, mixed.totals(space, own))
        outcomes[market] = (profit, cost, mixed.offers[1 + mixed.shares[1:].argmax(axis=0)])
    return outcomes


def _groupings(study: Study, solver: Solver, sizes: Sequence[int], covariates: Features) -> list[Grouping]:
    space, found = solver.customers.space, []
    if "blanket" in study.baselines:
        found.append(Grouping("blanket", None, space))
        if tested := _tested_space(study, space):
            found.append(Grouping("blanket_tested", None, tested))
    if current := study.current_offer:
        offer = np.array([current.level if offer_type.name == current.offer else np.nan for offer_type in space.types])
        found.append(Grouping("current", None, space, fixed_offer=offer))
    if not any(name.startswith("kmeans") for name in study.baselines):
        return found
    frame = solver.customers.frame
    total = min(_KMEANS_TOTAL, _KMEANS_CELLS // len(frame.columns))
    samples = draw_evenly(frame, solver.customers.markets, _KMEANS_ROWS, total)
    all_coordinates = [
        Coordinates(name, space) for name in ("kmeans_preferences", "kmeans_levels") if name in study.baselines
    ]
    if "kmeans_covariates" in study.baselines and covariates.names:
        all_coordinates += covariate_coordinates(space, covariates, pd.concat(samples).sort_values("key"), solver.seed)
    batches = [Batch(solver.customers.parameters, {name: rows[name].to_numpy() for name in rows}) for rows in samples]
    for coordinates in solver.progress.track(all_coordinates, "k-means"):
        by_market = [coordinates(batch) for batch in batches]
        for size in sizes:
            centres = tuple(
                cluster_centres(points, batch.weights, size, solver.seed)
                for points, batch in zip(by_market, batches, strict=True)
            )
            found.append(Grouping(coordinates.method, size, space, coordinates, centres))
    return found
