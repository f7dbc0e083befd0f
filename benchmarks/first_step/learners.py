"""The peers: what an analyst would fit in place of our first step.

Each is trained on a table with the columns `offer`, `level` and `margin`. It returns a function from customers to
their estimated effect at each tested arm. The settings are the same for every table, but for the size of a leaf.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor

from benchmarks.first_step.fitting import Arm

CONTROL = ("control", 0.0)
Effects = Callable[[pd.DataFrame], dict[Arm, np.ndarray]]
_BOOSTING = {
    "n_estimators": 150,
    "learning_rate": 0.06,
    "num_leaves": 15,
    "reg_lambda": 10.0,
    "colsample_bytree": 0.8,
    "max_bin": 63,
    "random_state": 0,
    "n_jobs": 1,
    "verbose": -1,
}
_SMALL_TABLE = 20_000  # below this many rows, trees are smaller and learn more slowly, or they would fit noise
# Large leaves without honest splitting did best of four settings tried on a weak signal, and were the quickest.
_FOREST = {
    "n_estimators": 48,
    "min_samples_leaf": 1000,
    "max_features": 0.33,
    "max_samples": 0.3,
    "honest": False,
    "inference": False,
}


def boosting(rows: int) -> dict:
    """LightGBM's settings for this many rows. A leaf holds 1% of them, and from 20 to 300."""
    smaller = {"num_leaves": 7, "learning_rate": 0.03} if rows < _SMALL_TABLE else {}
    return _BOOSTING | smaller | {"min_child_samples": int(np.clip(rows // 100, 20, 300))}


def tested_arms(table: pd.DataFrame) -> list[Arm]:
    """The offers and levels that were given, without the control."""
    arms = table[["offer", "level"]].drop_duplicates().itertuples(index=False, name=None)
    return sorted(arm for arm in arms if arm != CONTROL)


def encoder(table: pd.DataFrame, features: list[str]) -> Callable[[pd.DataFrame], pd.DataFrame]:
    """A function that picks the features, with text as the categories that `table` has."""
    texts = [name for name in features if table[name].dtype == object]
    types = {name: pd.CategoricalDtype(sorted(table[name].dropna().unique())) for name in texts}
    return lambda customers: customers[features].astype(types)


def offer_model(table: pd.DataFrame, features: list[str], outcome: str, learner=LGBMRegressor) -> Effects:
    """One LightGBM that takes the offer as features. It gives the outcome itself at each arm, the control included.

    It sees each type's level, and that level as a share of the type's highest, so that types can share splits.
    """
    encode = encoder(table, features)
    arms = tested_arms(table)
    highest = dict(arms)

    def inputs(encoded: pd.DataFrame, offer, level) -> pd.DataFrame:
        levels = {f"level_{name}": (offer == name) * level / top for name, top in highest.items()}
        return encoded.assign(**levels, level_any=sum(levels.values()))

    model = learner(**boosting(len(table))).fit(inputs(encode(table), table["offer"], table["level"]), table[outcome])

    def predict(customers: pd.DataFrame) -> dict[Arm, np.ndarray]:
        encoded = encode(customers)
        return {arm: model.booster_.predict(inputs(encoded, *arm), num_threads=1) for arm in [CONTROL, *arms]}

    return predict


def chances(table: pd.DataFrame, features: list[str]) -> Effects:
    """The chance that `bought` is 1 at each arm, the control included."""
    if table["bought"].nunique() > 1:
        return offer_model(table, features, "bought", LGBMClassifier)
    return lambda customers: dict.fromkeys([CONTROL, *tested_arms(table)], np.ones(len(customers)))


def s_learner(table: pd.DataFrame, features: list[str]) -> Effects:
    """One LightGBM for the margin."""
    margins = offer_model(table, features, "margin")
    return lambda customers: _less_control(margins(customers))


def two_part(table: pd.DataFrame, features: list[str]) -> Effects:
    """One LightGBM for buying, times one for the buyers' margin."""
    buying = chances(table, features)
    baskets = offer_model(table[table["bought"] == 1], features, "margin")

    def predict(customers: pd.DataFrame) -> dict[Arm, np.ndarray]:
        chance = buying(customers)
        return _less_control({arm: chance[arm] * basket for arm, basket in baskets(customers).items()})

    return predict


def t_learner(table: pd.DataFrame, features: list[str]) -> Effects:
    """A LightGBM for each arm."""
    encode = encoder(table, features)
    models = {
        arm: LGBMRegressor(**boosting(len(rows))).fit(encode(rows), rows["margin"])
        for arm, rows in table.groupby(["offer", "level"])
    }
    return lambda customers: _less_control({arm: model.predict(encode(customers)) for arm, model in models.items()})


def causal_forest(table: pd.DataFrame, features: list[str]) -> Effects:
    """EconML's `CausalForestDML`, with log(1 + level) of each type as the treatments, so that levels share their rows.

    The margin is first adjusted by a cross-fitted LightGBM. Arms are taken to be drawn with fixed chances.
    """
    from econml.dml import CausalForestDML
    from sklearn.dummy import DummyRegressor

    encode = encoder(table, features)
    arms = tested_arms(table)
    offers = list(dict(arms))
    medians = encode(table).median(numeric_only=True)
    with_gaps = [name for name in features if table[name].isna().any()]

    def inputs(customers: pd.DataFrame) -> np.ndarray:
        filled = pd.get_dummies(encode(customers).fillna(medians))
        return np.hstack([filled.to_numpy(float), customers[with_gaps].isna().to_numpy(float)])

    doses = np.column_stack([np.log1p(table["level"]) * (table["offer"] == offer) for offer in offers])
    model_y = LGBMRegressor(**boosting(len(table)))
    forest = CausalForestDML(model_y=model_y, model_t=DummyRegressor(), n_jobs=1, random_state=0, **_FOREST)
    forest.fit(table["margin"].to_numpy(float), doses, X=inputs(table))

    def predict(customers: pd.DataFrame) -> dict[Arm, np.ndarray]:
        slopes = forest.const_marginal_effect(inputs(customers)).reshape(len(customers), -1)
        return {(offer, level): slopes[:, offers.index(offer)] * np.log1p(level) for offer, level in arms}

    return predict


def _less_control(outcomes: dict[Arm, np.ndarray]) -> dict[Arm, np.ndarray]:
    return {arm: outcome - outcomes[CONTROL] for arm, outcome in outcomes.items() if arm != CONTROL}
