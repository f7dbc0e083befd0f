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
from coarse_spark.spark.customers import Customers
from coarse_spark.spark.queries import Query
from coarse_spark.spark.sampling import draw_evenly
from coarse_spark.study.draws import Draws
from coarse_spark.study.kmeans import Coordinates, cluster_centres, cluster_sums, covariate_coordinates

_KMEANS_ROWS = 10_000  # per market; enough to place a few centres
# These bound the driver's memory: the rows of all markets' samples, and those rows times their columns.
_KMEANS_TOTAL = 200_000
_KMEANS_CELLS = 20_000_000
_LEAST_DIVISOR = 1e-300  # keeps a spend of 0 from being divided by

# A grouping's profit and cost in one market, and the (S, D) offers of its S segments.
Outcome = tuple[Array, Array, Array]


def restricted_problems(study: Study, space: OfferSpace, sizes: Sequence[int]) -> list[Problem]:
    """The baselines that are the same problem on fewer offers: the tested arms, and rounded levels.

    Args:
        study: The config's section that names the baselines and the steps to round to.
        space: The offers that may be made.
        sizes: The numbers of offers, L.

    Returns:
        A problem for each size and each baseline that applies.
    """
    spaces = {f"rounded_{step:g}": _rounded_space(space, step) for step in study.rounding}
    if "tested_arms" in study.baselines:
        spaces["tested_arms"] = _tested_space(study, space)
    problems = []
    for method, restricted in spaces.items():
        if restricted:
            problems += [Problem(method, size, restricted) for size in sizes]
    return problems


def _allowed(offer_type: OfferType, levels: Sequence[float] | Array) -> Array:
    """Those of the levels that the type allows."""
    nearest = offer_type.nearest(np.array(levels, dtype=float))
    return nearest[np.isclose(nearest, levels)]


def _rounded_space(space: OfferSpace, step: float) -> OfferSpace | None:
    """The space with only multiples of `step` as levels; None if that changes nothing.

    A type with no multiple of the step, or with too many to list, keeps its levels.
    """

    def rounded(offer_type: OfferType) -> OfferType:
        is_too_fine = (offer_type.high - offer_type.low) / step > MAX_LEVELS
        levels = np.zeros(0) if is_too_fine else multiples(step, offer_type.low, offer_type.high)
        allowed = _allowed(offer_type, levels)
        return offer_type.limited_to(allowed) if len(allowed) else offer_type

    types = tuple(rounded(offer_type) for offer_type in space.types)
    return None if types == space.types else replace(space, types=types)


def _tested_space(study: Study, space: OfferSpace) -> OfferSpace | None:
    """The space with only the tested levels; None unless every type has one that the config allows."""
    tested = [
        tuple(_allowed(offer_type, study.tested_levels.get(offer_type.name, offer_type.tested)))
        for offer_type in space.types
    ]
    if not all(tested):
        return None
    types = tuple(offer_type.limited_to(levels) for offer_type, levels in zip(space.types, tested, strict=True))
    return replace(space, types=types, additive=False)


@dataclass(frozen=True)
class Grouping:
    """A baseline that forms its segments first and then gives each one offer. A blanket offer has one segment.

    Attributes:
        method: The baseline's name.
        size: The number of k-means clusters, or None where there is one offer for everyone.
        space: The offers that it may make.
        coordinates: Where k-means places customers.
        centres: By market, the (S, coordinates) centres of the S segments.
        fixed_offer: (D,): the offer to make, where it is not chosen.
    """

    method: str
    size: int | None
    space: OfferSpace
    coordinates: Coordinates | None = None
    centres: tuple[Array, ...] = ()
    fixed_offer: Array | None = None

    def queries(self, customers: Customers, draws: Draws | None = None) -> list[Query]:
        """The queries for the segments' sums.

        Args:
            customers: All the customers.
            draws: The bootstrap's draws, to sum each of those instead.

        Returns:
            A query for each market. Its sums are (S, W), or (draws, S, W).
        """
        needs: list[str] = []
        if self.coordinates:
            needs += self.coordinates.features.aliases
        if draws:
            needs.append("unit")
        queries = []
        for market in range(len(customers.markets)):
            centres = self.centres[market] if self.centres else np.zeros((1, 1))
            shape = [len(centres), customers.width]
            if draws:
                shape.insert(0, len(draws.numbers))
            summand = partial(cluster_sums, self.coordinates, centres, draws)
            queries.append(Query(market, summand, tuple(shape), needs))
        return queries

    def outcomes(self, groups: Sequence[MarketGroup], sums: Sequence[Array]) -> dict[int, Outcome]:
        """Give each segment its offer, within the budgets.

        Args:
            groups: The markets, in groups that share a budget.
            sums: By market, the segments' (..., S, W) sums.

        Returns:
            By market, the (...) profit and cost and the (..., S, D) offers. Markets beyond their budget get NaN.
        """
        outcomes = {}
        for group in groups:
            together = np.concatenate([sums[market] for market in group.markets], axis=-2)
            allocation = self._allocate(together, group.budget)
            profit = allocation.profit(self.space, together)
            cost = allocation.cost(self.space, together)
            start = 0
            for market in group.markets:
                segments = slice(start, start + sums[market].shape[-2])
                offers = allocation.dearer[..., segments, :]
                outcomes[market] = (profit[..., segments].sum(axis=-1), cost[..., segments].sum(axis=-1), offers)
                start = segments.stop
        return outcomes

    def mixes(self, limits: Limits, sums: Sequence[Array]) -> list[Mix]:
        """Give each segment a mix of offers, within several limits. A fixed offer may always go to only a part.

        Args:
            limits: The limits that all markets share.
            sums: By market, the segments' (S, W) sums.

        Returns:
            A mix for each market, or an empty list where the baseline cannot keep the limits.
        """
        space = self.space if self.fixed_offer is None else replace(self.space, allow_no_offer=True)
        return mix(space, sums, limits, self.fixed_offer) or []

    def _allocate(self, sums: Array, budget: float | None) -> Allocation:
        """Offers for the (..., S, W) sums. A fixed offer goes to the share of customers that the budget pays for."""
        if self.fixed_offer is None:
            return allocate(self.space, sums, budget)
        offers = np.broadcast_to(self.fixed_offer, (*sums.shape[:-1], len(self.fixed_offer)))
        spend = self.space.cost(offers, sums).sum(axis=-1)
        if budget is None:
            share = np.ones_like(spend)
        else:
            share = np.where(spend > budget, budget / np.maximum(spend, _LEAST_DIVISOR), 1)
        no_offers = np.full(offers.shape, np.nan)
        return Allocation(dearer=offers, cheaper=no_offers, share=np.asarray(share), price=np.zeros_like(spend))


class GroupedBaselines:
    """The k-means, blanket and current-offer baselines, valued on all customers in one pass.

    Args:
        study: The config's section that names the baselines.
        solver: The solver, for its customers, groups and seed.
        sizes: The numbers of clusters for k-means.
        covariates: The features that k-means may cluster on.

    Attributes:
        groupings: Each baseline, at each size.
        outcomes: For each grouping, its `Outcome` by market.
    """

    def __init__(self, study: Study, solver: Solver, sizes: Sequence[int], covariates: Features) -> None:
        self.groupings = _groupings(study, solver, sizes, covariates)
        self._groups = solver.groups
        self._limits = solver.groups[0].limits
        self._sums = solver.customers.run([grouping.queries(solver.customers) for grouping in self.groupings])
        self._mixes: list[list[Mix]] = []
        self.outcomes: list[dict[int, Outcome]] = []
        for grouping, sums in zip(self.groupings, self._sums, strict=True):
            if self._limits:
                mixes = grouping.mixes(self._limits, sums)
                self._mixes.append(mixes)
                self.outcomes.append(_mixed_outcomes(grouping.space, mixes, sums))
            else:
                self.outcomes.append(grouping.outcomes(solver.groups, sums))

    def drawn_profits(self, index: int, sums: Sequence[Array]) -> dict[int, Array]:
        """One grouping's profit in each of the bootstrap's draws. Under limits a draw keeps their prices.

        Args:
            index: The grouping's place in `groupings`.
            sums: By market, its segments' (draws, S, W) sums.

        Returns:
            By market, the (draws,) profits.
        """
        grouping = self.groupings[index]
        if not self._limits:
            return {market: profit for market, (profit, _, _) in grouping.outcomes(self._groups, sums).items()}
        profits = {}
        for market, market_mix in enumerate(self._mixes[index]):
            priced_space = grouping.space.at(self._limits.priced(market, market_mix.prices))
            original_and_drawn = np.concatenate([self._sums[index][market][None], sums[market]])  # (1 + draws, S, W)
            if grouping.fixed_offer is None:
                _, by_segment = priced_space.ideal(original_and_drawn)
                net_profits = by_segment.sum(axis=-1)
            else:
                by_offer = priced_space.profit(market_mix.offers, market_mix.shares @ original_and_drawn)
                net_profits = by_offer.sum(axis=-1)
            original_profit, _, _ = self.outcomes[index][market]
            profits[market] = original_profit + net_profits[1:] - net_profits[0]
        return profits

    def challengers(self) -> list[Challenger]:
        """Each grouping's offers as a menu, which the solver's must not fall short of."""
        challengers: list[Challenger] = []
        for grouping, outcomes in zip(self.groupings, self.outcomes, strict=True):
            menus = {market: (float(profit), offers) for market, (profit, _, offers) in outcomes.items()}
            challengers.append((grouping.size or 1, menus))
        return challengers


def _mixed_outcomes(space: OfferSpace, mixes: Sequence[Mix], sums: Sequence[Array]) -> dict[int, Outcome]:
    """By market, the outcome of its mix. A segment's offer is the one that most of it gets, leaving no offer aside."""
    outcomes = {}
    for market, (market_mix, market_sums) in enumerate(zip(mixes, sums, strict=False)):
        profit, cost = market_mix.totals(space, market_sums)
        commonest = 1 + market_mix.shares[1:].argmax(axis=0)
        outcomes[market] = (np.asarray(profit), np.asarray(cost), market_mix.offers[commonest])
    return outcomes


def _groupings(study: Study, solver: Solver, sizes: Sequence[int], covariates: Features) -> list[Grouping]:
    """The groupings that the study asks for."""
    space = solver.customers.space
    groupings = []
    if "blanket" in study.baselines:
        groupings.append(Grouping("blanket", None, space))
        tested_space = _tested_space(study, space)
        if tested_space:
            groupings.append(Grouping("blanket_tested", None, tested_space))
    current = study.current_offer
    if current:
        offer = np.array([current.level if offer_type.name == current.offer else np.nan for offer_type in space.types])
        groupings.append(Grouping("current", None, space, fixed_offer=offer))
    if any(name.startswith("kmeans") for name in study.baselines):
        groupings += _kmeans_groupings(study, solver, sizes, covariates)
    return groupings


def _kmeans_groupings(study: Study, solver: Solver, sizes: Sequence[int], covariates: Features) -> list[Grouping]:
    """A grouping for each k-means baseline and size, with centres from a uniform sample of each market."""
    customers = solver.customers
    space = customers.space
    total_rows = min(_KMEANS_TOTAL, _KMEANS_CELLS // len(customers.frame.columns))
    samples = draw_evenly(customers.frame, customers.markets, _KMEANS_ROWS, total_rows)
    all_coordinates = [
        Coordinates(name, space) for name in ("kmeans_preferences", "kmeans_levels") if name in study.baselines
    ]
    if "kmeans_covariates" in study.baselines and covariates.names:
        all_coordinates += covariate_coordinates(space, covariates, pd.concat(samples).sort_values("key"), solver.seed)
    batches = [Batch(customers.parameters, {name: rows[name].to_numpy() for name in rows}) for rows in samples]

    groupings = []
    for coordinates in solver.progress.track(all_coordinates, "k-means"):
        points_by_market = [coordinates(batch) for batch in batches]
        for size in sizes:
            centres = tuple(
                cluster_centres(points, batch.weights, size, solver.seed)
                for points, batch in zip(points_by_market, batches, strict=True)
            )
            groupings.append(Grouping(coordinates.method, size, space, coordinates, centres))
    return groupings
