"""An experiment's design, from the count of its rows at each level."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from coarse_spark.core import Arm, Curve, Design, FreeCurve
from coarse_spark.core.design import NO_TYPE
from coarse_spark.errors import InputError, counted

FEWEST_ROWS = 20  # of the control group and of each offer type; fewer leave some fold without any
_MOST_ARMS = 12  # per type; more levels than this are pooled into runs
_MOST_KNOWN_ARMS = 48  # a known propensity belongs to one level, so none are pooled; their bits fit in a double
_MOST_RUNS, _ROWS_PER_RUN = 6, 300  # enough runs to show a curve, and rows to measure each
_MOST_LISTED_LEVELS = 200  # of a run, which bounds a policy's size; rarer ones count as untested


def design_of(
    levels: pd.DataFrame,
    names: Sequence[str],
    curves: Sequence[Curve],
    known_propensity: bool,
    signed: Container[str] = (),
) -> Design:
    """`levels` has a row for each `offer_type` and level from `low` to `high`, with its `rows` and `customers`.

    The types named in `signed` may have negative levels, which make their curves free.
    """
    curves, levels = list(curves), levels.sort_values(["offer_type", "low"])
    control = levels[levels["offer_type"] == NO_TYPE]
    if (count := int(control["rows"].sum())) < FEWEST_ROWS:
        raise InputError(
            f"The control group has {counted(count, 'row')} with an outcome, and needs at least {FEWEST_ROWS}. "
            "Mark it with level 0, or give its value in the offer column as experiment.control."
        )
    arms = [Arm(NO_TYPE, 0.0, 0.0, 0.0, 0.0, count, _customers(control))]
    for d, (name, curve) in enumerate(zip(names, curves, strict=True)):
        tested = levels[levels["offer_type"] == d]
        if (tested["low"] < 0).any():
            if name not in signed:
                raise InputError(
                    f"offers.{name}.response: the {curve.shape} shape has no negative levels, and "
                    f"{tested['low'].min():g} was tested. Set response: free, or correct those rows."
                )
            curve = curves[d] = FreeCurve.replacing(curve, signed=True)
        rows, runs = tested["rows"].to_numpy(), np.arange(len(tested))
        if rows.sum() < FEWEST_ROWS:
            raise InputError(
                f"offers.{name} has {counted(rows.sum(), 'row')} with an outcome in the experiment, and needs at least "
                f"{FEWEST_ROWS}. Check its spelling in the offer column, or drop it."
            )
        if known_propensity and len(tested) > _MOST_KNOWN_ARMS:
            raise InputError(
                f"experiment.propensity: a known propensity needs at most {_MOST_KNOWN_ARMS} levels of each offer, "
                f"and {name!r} has more. Use propensity: estimate."
            )
        if not known_propensity and len(tested) > _MOST_ARMS:
            count = np.clip(rows.sum() // _ROWS_PER_RUN, 2, _MOST_RUNS)
            runs = (count * (rows.cumsum() - rows / 2) / rows.sum()).astype(int) + (tested["low"].to_numpy() > 0)
        arms += [_arm(d, curve, run) for _, run in tested.groupby(runs)]
    return Design(tuple(curves), tuple(arms)).freed()


def with_paid_ceilings(curves: Sequence[Curve], largest: Mapping[str, float]) -> list[Curve]:
    """A `paid_on` column whose `largest` value is at most 1 holds a chance or a share, which cannot exceed 1."""
    return [
        replace(curve, paid_ceiling=1.0) if curve.paid_on and largest[curve.paid_on] <= 1 else curve for curve in curves
    ]


def _arm(d: int, curve: Curve, run: pd.DataFrame) -> Arm:
    levels, low, high = (run["low"] + run["high"]) / 2, float(run["low"].min()), float(run["high"].max())
    level = float(np.clip(np.average(levels, weights=run["rows"]), low, high))
    response = float(np.average(curve.response(levels), weights=run["rows"]))
    commonest = run.nlargest(_MOST_LISTED_LEVELS, "rows")["low"] if len(run) > 1 else []
    return Arm(d, low, high, level, response, int(run["rows"].sum()), _customers(run), tuple(sorted(commonest)))


def _customers(run: pd.DataFrame) -> float:
    return float(f"{run['customers'].sum():.9g}")  # rounded, so that the order of addition changes no model
