"""What the menu is compared with. Each baseline gets its own best offers, under the same bounds and limits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from coarse_spark.config.schema import Study
from coarse_spark.config.sizes import MAX_LEVELS
from coarse_spark.core import Array, Batch, MarketGroup, OfferSpace, OfferType
from coarse_spark.core.offers import multiples
from coarse_spark.data.features import Features
from coarse_spark.solve.frontier import Challenger
from coarse_spark.solve.prices.interface import Outcome, SegmentOffers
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
        self._offers: list[list[SegmentOffers]] = []  # by grouping and then group of markets
        self.outcomes: list[dict[int, Outcome]] = []
        pricings = [solver.pricing(group) for group in solver.groups]
        results = solver.customers.run([grouping.queries(solver.customers) for grouping in self.groupings])
        for grouping, sums in zip(self.groupings, results, strict=True):
            by_group = [
                pricing.segment_offers(grouping.space, _of_group(sums, pricing.group), grouping.fixed_offer)
                for pricing in pricings
            ]
            self._offers.append(by_group)
            self.outcomes.append(
                {market: outcome for offers in by_group for market, outcome in offers.outcomes.items()}
            )

    def drawn_profits(self, index: int, sums: Sequence[Array]) -> dict[int, Array]:
        """One grouping's profit in each of the bootstrap's draws.

        Args:
            index: The grouping's place in `groupings`.
            sums: By market, its segments' (draws, S, W) sums.

        Returns:
            By market, the (draws,) profits.
        """
        profits: dict[int, Array] = {}
        for group, offers in zip(self._groups, self._offers[index], strict=True):
            profits |= offers.drawn_profits(_of_group(sums, group))
        return profits

    def challengers(self) -> list[Challenger]:
        """Each grouping's offers as a menu, which the solver's must not fall short of."""
        challengers: list[Challenger] = []
        for grouping, outcomes in zip(self.groupings, self.outcomes, strict=True):
            menus = {market: (float(profit), offers) for market, (profit, _, offers) in outcomes.items()}
            challengers.append((grouping.size or 1, menus))
        return challengers


def _of_group(sums: Sequence[Array], group: MarketGroup) -> list[Array]:
    """The sums of a group's markets, from those of all markets."""
    return [sums[market] for market in group.markets]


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
