"""Applying a policy to a pandas DataFrame."""

from dataclasses import replace

import numpy as np
import pandas as pd

from coarse_spark.config.columns import Needs
from coarse_spark.core.curves import Array
from coarse_spark.core.matrix import OF_GROUP
from coarse_spark.data import pandas_columns
from coarse_spark.data.drift import CHECKED_ROWS
from coarse_spark.data.specs import on_pandas
from coarse_spark.data.specs.spec import UNREADABLE, UNREADABLE_BY_RULES
from coarse_spark.data.ties import tie_breakers
from coarse_spark.data.values import checksums
from coarse_spark.errors import InputError, counted, listing
from coarse_spark.estimate.model import FirstStep
from coarse_spark.policy.content import Content


def predict(content: Content, frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The assignments, and warnings of how these customers differ from those that the policy was fitted on."""
    table = pandas_columns.with_struct_fields(frame, content.possible_needs().all)
    columns = [str(name) for name in table.columns]
    content = content.given(columns)
    model = content.model_for(columns)
    needs = _needs(content, columns)
    named = pandas_columns.matched(table, needs.all)
    for name in named:
        on_pandas.require_readable(named[name], content.columns[name])

    numbers = _numbers(content, needs, named)
    if model:
        numbers |= dict(zip(content.curve_columns, _curves(content, model, named), strict=True))
    rows = pd.DataFrame({alias: numbers[name] for name, alias in content.assigner.aliases.items()}, index=named.index)
    for alias, spec in content.rule_columns.items():
        rows[alias] = on_pandas.rule_value(named[spec.name], spec)
        _refuse(named[spec.name], np.isinf(rows[alias].to_numpy()), UNREADABLE_BY_RULES.get(spec.kind, ""))
    if content.market:
        rows["market"] = _markets(content, named[content.market])
    weights = _weights(content, needs, named)
    if content.within:
        rows = rows.assign(**_of_groups(content, rows, named, weights))
    if content.needs_ties:
        if needs.id:
            _refuse(named[needs.id], pd.isna(on_pandas.label(named[needs.id], content.columns[needs.id])), "is missing")
        copies_agree_on = rows.drop(columns=list(content.aliases_set_by_features(columns)))
        if content.ties_by_weight:
            copies_agree_on = copies_agree_on.assign(weight=weights)
        rows["tie_breaker"] = tie_breakers(content.ties(columns), named, copies_agree_on, frame)

    warnings = content.curve_warnings(columns)
    for name in needs.features:
        warnings += on_pandas.reading_warnings(named[name], content.columns[name])
    if model:
        warnings += content.drift_warnings(named[:: 1 + len(frame) // CHECKED_ROWS])
    return content.assigner(rows).set_axis(frame.index), warnings


def _needs(content: Content, columns: list[str]) -> Needs:
    """Nothing is added up here, so the id and the weight are read only where an offer depends on them."""
    needs = content.needs(columns)
    return replace(
        needs, id=needs.id if content.needs_ties else None, weight=needs.weight if content.reads_weight else None
    )


def _numbers(content: Content, needs: Needs, named: pd.DataFrame) -> dict[str, Array]:
    numbers = {name: on_pandas.number(named[name], content.columns[name]) for name in needs.parameters | needs.flags}
    for name, column in numbers.items():
        if name in needs.flags:
            _refuse(named[name], ~np.isin(column, (0, 1)), UNREADABLE["flag"])
        _refuse(named[name], ~np.isfinite(column), "is missing, NaN or infinite")
        if name in needs.amounts:
            _refuse(named[name], column < 0, "is negative")
    return numbers


def _curves(content: Content, model: FirstStep, named: pd.DataFrame) -> Array:
    """(curve columns, N)."""
    encoded = model.features.encode(named)
    for spec, column in zip(model.features.specs, encoded.T, strict=True):
        _refuse(named[spec.name], np.isinf(column), UNREADABLE.get(spec.kind, ""))
    return model.outputs(encoded) if len(named) else np.empty((len(content.curve_columns), 0))


def _markets(content: Content, column: pd.Series) -> Array:
    markets = on_pandas.label(column, content.columns[str(column.name)])
    known = list(content.assigner.rules)
    _refuse(
        column, ~pd.Series(markets).isin(known).to_numpy(), f"is not one of the policy's markets ({listing(known)})"
    )
    return markets


def _weights(content: Content, needs: Needs, named: pd.DataFrame) -> Array:
    if not needs.weight:
        return np.ones(len(named))
    weights = on_pandas.number(named[needs.weight], content.columns[needs.weight])
    _refuse(named[needs.weight], ~(np.isfinite(weights) & (weights > 0)), "is not above 0")
    return weights


def _of_groups(content: Content, rows: pd.DataFrame, named: pd.DataFrame, weights: Array) -> dict[str, Array]:
    """As `with_group_means` gives them in Spark, to the last bit."""
    assert content.within
    parameters = content.assigner.parameters
    groups = on_pandas.label(named[content.within], content.columns[content.within])
    _refuse(named[content.within], pd.isna(groups), "is missing")
    places, names = pd.factorize(groups)
    if content.market:
        is_split = rows["market"].groupby(places).transform("nunique").to_numpy() > 1
        _refuse(named[content.within], is_split, "has a value in several markets")

    matrix = weights * parameters.matrix({name: rows[name].to_numpy() for name in rows})
    by_value = np.lexsort(matrix[::-1])
    sums = np.array([np.bincount(places[by_value], row[by_value], len(names))[places] for row in matrix], dtype=float)
    size = sums[parameters.layout.count]
    columns = dict(zip(parameters.of_groups().aliases.values(), [*sums / size, size], strict=True))
    columns["tie_breaker"] = checksums(names)[places]
    return {OF_GROUP + name: column for name, column in columns.items()}


def _refuse(column: pd.Series, faulty: Array, reason: str) -> None:
    if faulty.any():
        examples = listing(column[faulty].drop_duplicates().tolist(), 3)
        raise InputError(
            f"{counted(faulty.sum(), 'row')}: {column.name!r} {reason}, such as {examples}. Fix or drop them."
        )
