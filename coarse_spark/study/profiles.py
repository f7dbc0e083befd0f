"""Describing the customers: what sets each segment apart, who is at a bound, and samples to plot."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from pyspark.sql import functions as F

from coarse_spark.config.columns import AS_YEAR
from coarse_spark.core import Array, AssignmentRule, Batch, OfferSpace, Sample, hashing, is_vacant
from coarse_spark.core.curves import Curve, dot, r_squared
from coarse_spark.core.matrix import INTERNAL
from coarse_spark.core.offers import significant
from coarse_spark.data.features import Features, text_hashes
from coarse_spark.solve.solver import Solver
from coarse_spark.spark.customers import Customers
from coarse_spark.spark.frames import with_computed

# What a reader can take in, and a chart can show.
_TRAITS_SHOWN, _CATEGORIES = 3, 8
_PLOTTED_MARKETS, _PLOTTED_ROWS, _EFFECT_ROWS = 12, 5_000, 2_000


def profile_tables(
    customers: Customers, rules: Sequence[AssignmentRule], covariates: Features, market_column: str | None
) -> dict[str, pd.DataFrame]:
    """The `profiles` and `bounds` tables, and `curve_fit` where effects per arm were supplied. One pass."""
    space, traits = customers.space, _traits(customers, covariates, market_column)
    wanted = list(traits)
    needs = [alias for alias, _ in wanted]
    moments, bounds, fits = [], [], []
    for market, rule in enumerate(rules):
        summand = partial(_trait_moments, space, rule, wanted)
        moments.append(customers.add(market, summand, 3, len(rule.menu) + 1, len(traits), needs=[*needs, *rule.needs]))
        bounds.append(customers.add(market, partial(_bound_counts, space), 2, len(space.types)))
    for part in customers.parameters.types:
        if part.arm_columns:
            levels = {customers.parameters.aliases[name]: level for name, level in part.arm_columns.items()}
            fits.append((part.name, customers.add(None, partial(_r_squared_sum, part.curve, levels), 1)))
    customers.run()

    profiles = [
        (market.name, *row)
        for market, job in zip(customers.markets, moments, strict=True)
        for row in _distinctions(job.value, list(traits.values()))
    ]
    at_bounds = [
        (market.name, offer_type.name, *(job.value[:, d] / market.customers))
        for market, job in zip(customers.markets, bounds, strict=True)
        for d, offer_type in enumerate(space.types)
        if offer_type.low < offer_type.high
    ]
    profile_columns = ["market", "segment", "feature", "value", "segment_mean", "market_mean", "difference"]
    tables = {
        "profiles": pd.DataFrame(profiles, columns=profile_columns),
        "bounds": pd.DataFrame(at_bounds, columns=["market", "offer", "at_min", "at_max"]),
    }
    everyone = sum(market.customers for market in customers.markets)
    shares = [(name, job.value[0] / everyone, "customers") for name, job in fits]
    tables["curve_fit"] = pd.DataFrame(shares, columns=["offer", "r2", "basis"])
    return {name: table for name, table in tables.items() if len(table)}


def _traits(
    customers: Customers, covariates: Features, market: str | None
) -> dict[tuple[str, int | None], tuple[str, str | None]]:
    """From (column, a category's hash) to (feature, category).

    Without covariates, the parameters describe customers.
    """
    traits: dict[tuple[str, int | None], tuple[str, str | None]] = {}
    for alias, name in zip(covariates.aliases, covariates.names, strict=True):
        if name not in covariates.categories:
            traits[alias, None] = (name + AS_YEAR * (name in covariates.dates), None)
        elif name != market:
            traits |= {
                (alias, int(text_hashes([value])[0])): (name, value)
                for value in covariates.categories[name][:_CATEGORIES]
            }
    return traits or {
        (alias, None): (name, None)
        for name, alias in customers.parameters.aliases.items()
        if not name.startswith(INTERNAL)
    }


def _distinctions(moments: Array, labels: list[tuple[str, str | None]]) -> list[tuple[object, ...]]:
    counts, sums, squares = moments
    with np.errstate(divide="ignore", invalid="ignore"):
        means, overall = sums / counts, sums.sum(axis=0) / counts.sum(axis=0)
        spread = np.sqrt(squares.sum(axis=0) / counts.sum(axis=0) - overall**2)
        differences = np.where(spread > 1e-6 * np.abs(overall), (means - overall) / spread, np.nan)
    rows: list[tuple[object, ...]] = []
    for segment, row in enumerate(np.nan_to_num(differences)):
        # The largest difference of each feature; of a category, one that the segment has more of.
        strongest: dict[str, int] = {}
        for trait in np.argsort(-np.round(np.abs(row), 9) - 1e-10 * (row > 0), kind="stable"):
            if abs(row[trait]) > 1e-6:
                strongest.setdefault(labels[trait][0], trait)
        rows += [(segment, *labels[t], means[segment, t], overall[t], row[t]) for t in strongest.values()][
            :_TRAITS_SHOWN
        ]
    return rows


def _trait_moments(
    space: OfferSpace, rule: AssignmentRule, traits: Sequence[tuple[str, int | None]], batch: Batch
) -> Array:
    """(3, L + 1, traits): each trait's count, sum and sum of squares. A trait is a column, or a category in it."""
    columns = batch.columns
    values = np.array([columns[name] if code is None else columns[name] == code for name, code in traits], dtype=float)
    known = ~np.isnan(values)
    values[~known] = 0
    members = rule.segments(space, batch) == np.arange(len(rule.menu) + 1)[:, None]
    return np.stack([(members * batch.weights) @ part.T for part in (known.astype(float), values, values**2)])


def _bound_counts(space: OfferSpace, batch: Batch) -> Array:
    """(2, D): how many customers' ideal level of each type is its lowest, and its highest."""
    levels = space.best_levels(batch.matrix.T)
    bounds = np.array([(offer_type.low, offer_type.high) for offer_type in space.types]).T
    return np.isclose(levels, bounds[:, None, :], rtol=1e-9, atol=1e-12).transpose(0, 2, 1) @ batch.weights


def _r_squared_sum(curve: Curve, levels: dict[str, float], batch: Batch) -> Array:
    return r_squared(curve, batch.stacked(list(levels)).T, curve.response(list(levels.values()))) @ batch.weights


def count_full_offers(customers: Customers) -> list[int]:
    """By market, the distinct offers that full personalisation makes, at three significant figures."""
    space, parameters, frame = customers.space, customers.parameters, customers.frame

    def codes(rows: pd.DataFrame) -> pd.DataFrame:
        matrix = parameters.matrix({name: rows[name].to_numpy() for name in rows})
        offers, _ = space.for_full_personalisation().ideal(matrix.T)
        hashes = hashing.hash_rows(np.zeros(len(rows)), significant(offers, 3).T).view(np.int64)
        return pd.DataFrame(np.where(is_vacant(offers), 0, hashes))

    coded = with_computed(frame, codes, {name: F.col(name) for name in parameters.aliases.values()}, {"code": "long"})
    offers = coded.select(F.expr("market" if "market" in frame.columns else "0 AS market"), "code").distinct()
    counts = dict(map(tuple, offers.groupBy("market").agg(F.expr("count_if(code != 0)")).collect()))
    return [counts[market.code] for market in customers.markets]


def plot_samples(solver: Solver, rules: Sequence[AssignmentRule]) -> dict[str, pd.DataFrame]:
    space, markets = solver.customers.space, solver.customers.markets
    largest = sorted(range(len(markets)), key=lambda market: -markets[market].customers)[:_PLOTTED_MARKETS]
    # On a grid of levels the customers would hide one another.
    unrounded = replace(space, types=tuple(replace(offer_type, levels=()) for offer_type in space.types))
    points, matrices = [], []
    for market in largest:
        sample = _evenly(solver.samples[market], space.layout.count, _PLOTTED_ROWS // len(largest))
        levels = unrounded.best_levels(sample.matrix.T).T
        ideal = {f"ideal_{offer_type.name}": row for offer_type, row in zip(space.types, levels, strict=True)}
        segments = rules[market].segments(space, sample)
        points.append(pd.DataFrame({"market": markets[market].name, "segment": segments, **ideal}))
        matrices.append(sample.matrix[:, : _EFFECT_ROWS // len(largest)])
    matrix, effects = np.concatenate(matrices, axis=1), []
    for d, offer_type in enumerate(space.types):
        levels = np.array(
            offer_type.tested or offer_type.levels or np.linspace(offer_type.low, offer_type.high, 5)[1:].tolist()
        )
        for level in np.unique(levels[np.linspace(0, len(levels) - 1, 4).round().astype(int)]):
            effect = dot(matrix[space.layout.effect[d]].T, offer_type.curve.effect_basis(level))
            effects.append(pd.DataFrame({"offer": offer_type.name, "level": level, "effect": effect}))
    return {"customers": pd.concat(points, ignore_index=True), "effects": pd.concat(effects, ignore_index=True)}


def _evenly(sample: Sample, count_row: int, rows: int) -> Sample:
    """A uniform sample out of the weighted one: the customers with the lowest draws, each as one."""
    rows = rows if sample.is_whole else min(rows, len(sample) // 3)
    places = np.argsort(sample.rank * sample.importance / sample.matrix[count_row])[:rows]
    return replace(sample.at(places), matrix=sample.matrix[:, places] / sample.matrix[count_row, places])
