"""The simulated populations that the manual's figures are stated on. `promotions` only resembles the paper's data."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.designs import ARM_LEVELS, Simulation

PAPER_ROWS = 1_203_379
_PERCENT_COST = {"column": "order_value", "scale": 0.01}
_ROUGH_TYPES = {"credit": 5, "points": 20, "delivery": 10}
SETTINGS = {
    "promotions": {
        "id": "id",
        "allow_no_offer": False,
        "offers": {"dollar_off": {"max": 5, "cost": 1}, "percent_off": {"max": 20, "cost": _PERCENT_COST}},
    },
    "rough": {"id": "id", "offers": {name: {"max": top, "cost": f"cost_{name}"} for name, top in _ROUGH_TYPES.items()}},
}


def _lognormal(mean: float, spread: float | np.ndarray, normal: np.ndarray) -> np.ndarray:
    return mean * np.exp(spread * normal - spread**2 / 2)


def promotions(rows: int, seed: int = 0) -> pd.DataFrame:
    """Similar customers with a thin tail."""
    rng = np.random.default_rng(seed)
    shared, dollar_noise, basket, own, percent_noise = rng.standard_normal((5, rows))
    dollar = _lognormal(2.70, np.where(rng.random(rows) < 0.198, 0.168, 0.066), shared)
    order = np.exp(0.35 * basket - 0.06)
    percent = _lognormal(2.102, 0.062, 0.6 * shared + 0.8 * own) * np.sqrt(order)
    return pd.DataFrame({"id": seed * rows + np.arange(rows)}).assign(
        alpha_dollar_off=0.05 * dollar_noise - 0.292 - 0.898 * (dollar - 2.70),
        beta_dollar_off=dollar,
        alpha_percent_off=0.1 * percent_noise - 2.981 - 0.747 * (percent - 2.102),
        beta_percent_off=percent,
        order_value=17.675 * order,
    )


def rough(rows: int, seed: int = 0) -> pd.DataFrame:
    """Seven kinds of customer and widely varying costs, which make many local optima."""
    rng = np.random.default_rng(seed)
    tastes, prices, kinds = rng.normal(0, 0.5, (7, 3)), rng.normal(0, 0.4, (7, 3)), rng.integers(0, 7, rows)
    frame = pd.DataFrame({"id": np.arange(rows)})
    for name, taste, price in zip(_ROUGH_TYPES, tastes[kinds].T, prices[kinds].T, strict=True):
        cost = frame[f"cost_{name}"] = np.exp(price + rng.normal(0, 0.6, rows))
        beta = frame[f"beta_{name}"] = cost * np.exp(1 + taste + rng.normal(0, 0.5, rows))
        frame[f"alpha_{name}"] = rng.normal(0, 0.2, rows) - beta / 4
    return frame


def experiment(rows: int, seed: int = 0, features: int = 20) -> Simulation:
    """The paper's nine arms, with noise that dwarfs the effects."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((features, rows))
    coupon = 2.7 * np.exp(0.35 * x[1] - 0.25 * (x[2] > 0))
    discount = 1.5 * np.exp(0.2 * (x[0] + x[1]) + 0.4 * np.tanh(x[3]))
    truth = np.array([np.full(rows, -0.3), coupon, np.full(rows, -0.8), discount])
    arm = rng.integers(0, len(ARM_LEVELS), rows)
    untreated = 20 + 5 * x[0] + 3 * np.abs(x[4]) + 6 * rng.standard_normal(rows)
    return Simulation.of(x, arm, truth, untreated, lowest=(1, 2))


def many_types(rows: int, types: int, seed: int = 0) -> tuple[pd.DataFrame, dict]:
    """Known curves for any number of offer types, and the settings that solve them."""
    rng = np.random.default_rng(seed)
    shared = rng.standard_normal(rows)
    columns = {"id": np.arange(rows)}
    for d in range(types):
        columns[f"beta_t{d}"] = np.exp(1 + 0.2 * shared + 0.3 * rng.standard_normal(rows))
        columns[f"alpha_t{d}"] = rng.normal(-0.3, 0.1, rows)
    return pd.DataFrame(columns), {"id": "id", "offers": {f"t{d}": {"max": 5, "cost": 1} for d in range(types)}}


def many_arms(rows: int, types: int = 2, features: int = 20, seed: int = 0) -> tuple[pd.DataFrame, dict]:
    """An experiment with a control group and any number of offer types, at four levels each; and its settings."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((features, rows), dtype=np.float32)
    arm = rng.integers(0, 1 + 4 * types, rows)
    offer_type, step = np.divmod(arm - 1, 4)
    level = np.where(arm > 0, step + 2.0, 0.0)
    driver = x[(1 + offer_type) % features, np.arange(rows)]  # each type's response follows a feature of its own
    effect = np.where(arm > 0, 2.7 * np.exp(0.35 * driver) * np.log1p(level) - 0.3, 0)
    names = [f"x{place}" for place in range(features)]
    frame = pd.DataFrame(x.T, columns=names).assign(
        id=np.arange(rows),
        offer=np.array([*(f"t{d}" for d in range(types)), "control"])[offer_type],
        level=level,
        sales=20 + 5 * x[0] + 3 * np.abs(x[4]) + effect + 6 * rng.standard_normal(rows),
    )
    keys = {"outcome": "sales", "offer": "offer", "level": "level", "features": names}
    return frame, {"id": "id", "offers": {f"t{d}": {"cost": 1} for d in range(types)}, "experiment": keys}


def saved(frame: pd.DataFrame, path: Path) -> str:
    path.parent.mkdir(parents=True, exist_ok=True)
    frame.to_parquet(path, index=False, row_group_size=150_000)
    return str(path)


def saved_promotions(parts: int, folder: Path) -> str:
    """Fills `folder` up to `parts` files of the paper's size, each with customers of its own."""
    for seed in range(parts):
        if not (path := folder / f"{seed}.parquet").exists():
            saved(promotions(PAPER_ROWS, seed), path)
    return str(folder)
