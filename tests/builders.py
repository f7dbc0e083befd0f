"""Small populations, as matrices for the mathematics and as frames for Spark."""

import numpy as np
import pandas as pd

from coarse_spark.config.columns import Needs
from coarse_spark.core.curves import ConcaveCurve
from coarse_spark.core.hashing import hash_rows
from coarse_spark.core.offers import OfferSpace, OfferType
from coarse_spark.core.sample import Sample
from coarse_spark.data.features import Features
from coarse_spark.data.specs import ColumnSpec, ColumnSpecs
from coarse_spark.data.specs.inference import infer_specs
from tests.oracles import random_customers

NAMES = ("a", "b", "c")


def listed_space(levels, **options):
    return OfferSpace(
        tuple(OfferType(n, ConcaveCurve(), own[0], own[-1], own) for n, own in zip(NAMES, levels, strict=False)),
        **options,
    )


def free_space(types, **options):
    return OfferSpace(tuple(OfferType(name, ConcaveCurve(), 0.1, 10) for name in NAMES[:types]), **options)


def sample_of(alpha, beta, cost):
    """All of these customers, taken to be in random order."""
    order = np.arange(alpha.shape[1])
    matrix = np.vstack([*np.stack([alpha, beta], axis=1), cost, np.ones(len(order))])
    return Sample(matrix, np.full(len(order), 1 / len(order)), order + 0.5, np.inf, order, hash_rows(order, matrix))


def frame_of(alpha, beta, cost):
    columns = {"id": np.arange(alpha.shape[1])}
    for d, name in enumerate(NAMES[: len(alpha)]):
        columns |= {f"alpha_{name}": alpha[d], f"beta_{name}": beta[d], f"cost_{name}": cost[d]}
    return pd.DataFrame(columns)


def population(seed, customers, types=2):
    return frame_of(*random_customers(seed, customers, types))


def offers(types=2, **keys):
    return {name: {"cost": f"cost_{name}", **(keys or {"min": 0.1, "max": 10})} for name in NAMES[:types]}


def profit_of(frame, name, level):
    return frame[f"alpha_{name}"] + frame[f"beta_{name}"] * np.log(1 + level) - frame[f"cost_{name}"] * level


def job_config(folder, frame, **keys):
    """A config for `frame`, written as Parquet under `folder`, with MLflow off."""
    folder.mkdir(exist_ok=True)
    frame.to_parquet(folder / "data.parquet", index=False)
    paths = {"input": str(folder / "data.parquet"), "output": str(folder / "out")}
    return paths | {"id": "id", "offers": offers(), "mlflow": {"enabled": False}} | keys


def table(summary, name):
    return pd.read_parquet(summary["tables"][name])


def features_of(df):
    """All the columns of a Spark DataFrame, read as a fit would read them."""
    stored = ColumnSpecs.of(ColumnSpec(name, stored_type=kind) for name, kind in df.dtypes)
    specs, _ = infer_specs(df, needs(features=df.columns), stored, market_is_feature=False)
    return Features.of(specs, df.columns)


def needs(numbers=(), labels=(), features=(), level=None, categories=(), key="key"):
    """What to read. The labels are the id, the market and the offer, in that order."""
    measures = dict.fromkeys([*numbers, *filter(None, [level])], key)
    labelled = dict(zip(("id", "market", "offer"), labels, strict=False))
    levels = [level] if level else []
    return Needs(
        **labelled, measures=measures, features=dict.fromkeys(features, key), levels=levels, categories=[*categories]
    )
