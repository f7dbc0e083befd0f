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

_SHOWN_EXAMPLES = 3  # of faulty values, in a message


def predict(content: Content, frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Check some customers and assign their offers.

    Args:
        content: The policy.
        frame: The customers.

    Returns:
        The assignments, with `frame`'s index, and warnings of how these customers differ from those that the policy
        was fitted on.

    Raises:
        InputError: If a column that the policy needs is absent, or has values that it cannot use.
    """
    table = pandas_columns.with_struct_fields(frame, content.possible_needs().all)
    columns = [str(name) for name in table.columns]
    content = content.for_columns(columns)
    model = content.model_for(columns)
    needs = _needs(content, columns)
    named = pandas_columns.matched(table, needs.all)
    for name in named:
        on_pandas.require_readable(named[name], content.columns[name])

    # The assigner's inputs.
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
        rows = rows.assign(**_group_means(content, rows, named, weights))
    if content.needs_ties:
        if needs.id:
            lacks_id = pd.isna(on_pandas.label(named[needs.id], content.columns[needs.id]))
            _refuse(named[needs.id], lacks_id, "is missing")
        copies_agree_on = rows.drop(columns=list(content.aliases_set_by_features(columns)))
        if content.ties_by_weight:
            copies_agree_on = copies_agree_on.assign(weight=weights)
        rows["tie_breaker"] = tie_breakers(content.ties(columns), named, copies_agree_on, frame)

    warnings = content.curve_warnings(columns)
    for name in needs.features:
        warnings += on_pandas.reading_warnings(named[name], content.columns[name])
    if model:
        step = 1 + len(frame) // CHECKED_ROWS
        warnings += content.drift_warnings(named[::step])
    return content.assigner(rows).set_axis(frame.index), warnings


def _needs(content: Content, columns: list[str]) -> Needs:
    """Nothing is added up here, so the id and the weight are read only where an offer depends on them."""
    needs = content.needs(columns)
    return replace(
        needs, id=needs.id if content.needs_ties else None, weight=needs.weight if content.reads_weight else None
    )


def _numbers(content: Content, needs: Needs, named: pd.DataFrame) -> dict[str, Array]:
    """The parameters' and flags' columns, each as (N,) checked numbers."""
    numbers = {name: on_pandas.number(named[name], content.columns[name]) for name in needs.parameters | needs.flags}
    for name, column in numbers.items():
        if name in needs.flags:
            _refuse(named[name], ~np.isin(column, (0, 1)), UNREADABLE["flag"])
        _refuse(named[name], ~np.isfinite(column), "is missing, NaN or infinite")
        if name in needs.amounts:
            _refuse(named[name], column < 0, "is negative")
    return numbers


def _curves(content: Content, model: FirstStep, named: pd.DataFrame) -> Array:
    """(curve columns, N): the model's predictions, from checked features."""
    encoded = model.features.encode(named)
    for spec, column in zip(model.features.specs, encoded.T, strict=True):
        _refuse(named[spec.name], np.isinf(column), UNREADABLE.get(spec.kind, ""))
    return model.outputs(encoded) if len(named) else np.empty((len(content.curve_columns), 0))


def _markets(content: Content, column: pd.Series) -> Array:
    """(N,): each row's market, which must be one of the policy's."""
    markets = on_pandas.label(column, content.columns[str(column.name)])
    known = list(content.assigner.rules)
    is_known = pd.Series(markets).isin(known).to_numpy()
    _refuse(column, ~is_known, f"is not one of the policy's markets ({listing(known)})")
    return markets


def _weights(content: Content, needs: Needs, named: pd.DataFrame) -> Array:
    """(N,): each row's checked weight, or 1 where none is read."""
    if not needs.weight:
        return np.ones(len(named))
    weights = on_pandas.number(named[needs.weight], content.columns[needs.weight])
    _refuse(named[needs.weight], ~(np.isfinite(weights) & (weights > 0)), "is not above 0")
    return weights


def _group_means(content: Content, rows: pd.DataFrame, named: pd.DataFrame, weights: Array) -> dict[str, Array]:
    """For each row, its group's mean parameters, size and tie-breaker, each (N,).

    They are as `with_group_means` gives them in Spark, to the last bit.
    """
    assert content.within
    parameters = content.assigner.parameters
    groups = on_pandas.label(named[content.within], content.columns[content.within])
    _refuse(named[content.within], pd.isna(groups), "is missing")
    group_of, names = pd.factorize(groups)
    if content.market:
        is_split = rows["market"].groupby(group_of).transform("nunique").to_numpy() > 1
        _refuse(named[content.within], is_split, "has a value in several markets")

    matrix = weights * parameters.matrix({name: rows[name].to_numpy() for name in rows})
    order = np.lexsort(matrix[::-1])  # adding in order of value makes the sums independent of the rows' order
    sums = np.array([np.bincount(group_of[order], row[order], len(names))[group_of] for row in matrix], dtype=float)
    size = sums[parameters.layout.count]
    columns = dict(zip(parameters.of_groups().aliases.values(), [*sums / size, size], strict=True))
    columns["tie_breaker"] = checksums(names)[group_of]
    return {OF_GROUP + name: column for name, column in columns.items()}


def _refuse(column: pd.Series, faulty: Array, reason: str) -> None:
    """Raise an InputError with examples, if the (N,) mask `faulty` marks any of the column's rows."""
    if faulty.any():
        examples = listing(column[faulty].drop_duplicates().tolist(), _SHOWN_EXAMPLES)
        raise InputError(
            f"{counted(faulty.sum(), 'row')}: {column.name!r} {reason}, such as {examples}. Fix or drop them."
        )
