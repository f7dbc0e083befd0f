"""What one fold's model gains from more rows, and from more effort. No Spark.

Each of some fresh customers gets the best of the tested arms by the model. The figure is the share of personalising's
true gain that this captures: 0 is the best arm for everyone, and 1 the best for each by the true effects.
"""

import os
from pathlib import Path

import numpy as np

from benchmarks import local
from benchmarks.first_step import simulation, unseen_forms
from benchmarks.measuring import in_processes, show
from coarse_spark.core.curves import dot
from coarse_spark.estimate.model import FirstStep, finished

_CASES = ((1_000_000, "quick"), (1_000_000, "standard"), (4_000_000, "standard"))
_MOST_CELLS = 100_000_000  # rows times features, which bounds this process's memory
_FRESH_ROWS = 30_000


def main(folder: Path) -> None:
    seed = int(os.environ.get("FIRST_SEED", 0))
    cases = [
        (form, rows, effort, seed)
        for form in unseen_forms.FORMS.values()
        for rows, effort in _CASES
        if rows * form.numbers <= _MOST_CELLS
    ]
    for (form, rows, effort, _), share in zip(cases, in_processes(captured, cases), strict=True):
        show(f"{form.respond.__name__}, {rows:,} rows, {effort}", f"{share:.3f}")


def captured(form: simulation.Form, rows: int, effort: str, seed: int) -> float:
    """The share for one campaign."""
    campaign = simulation.Campaign(form, rows, seed)
    config = campaign.config()
    config["experiment"]["effort"] = effort
    model = local.first_fold(campaign.table, config)

    fresh = campaign.fresh(_FRESH_ROWS)
    offers = simulation.ARMS[1:]
    costs = np.array([[campaign.unit_cost[offer] * level] for offer, level in offers])
    nothing = np.zeros(_FRESH_ROWS)
    true_profits = np.vstack([nothing, [fresh.effect(*offer) for offer in offers] - costs])
    predicted_profits = np.vstack([nothing, _effects(model, fresh) - costs])
    earned = true_profits[predicted_profits.argmax(axis=0), np.arange(_FRESH_ROWS)].sum()
    blanket = true_profits.sum(axis=1).max()
    return float((earned - blanket) / (true_profits.max(axis=0).sum() - blanket))


def _effects(model: FirstStep, customers: simulation.Campaign) -> np.ndarray:
    """(offers, rows): the model's effects at the tested levels."""
    features = model.features.matrix(model.features.pandas_columns(customers.table), customers.n)
    curves = model.folds[0].curves(model.design, np.asfortranarray(features))
    effects = []
    for d, levels in enumerate(simulation.LEVELS.values()):
        coefficients = finished(model.design, d, curves[d]).T
        effects += [dot(coefficients, model.design.curves[d].effect_basis(np.array(level))) for level in levels]
    return np.array(effects)
