"""A random table of customers, with a column of every type. Each feature says something of how they respond."""

import datetime
import unicodedata
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd

ROW = "row"  # numbers the rows, so that answers can be compared. No config names it.
TYPES = ("coupon", "free gift")
LEVELS = (1.0, 2.0, 4.0)
NOT_IN_CSV = ("profile.tier", "single", "kind")
FEATURES = (
    *("double", "long", "short", "flag", "word", "day", "instant", "clock", "written", "money", "signup_date"),
    *NOT_IN_CSV,
)
_WORDS = ("Café", " café", unicodedata.normalize("NFD", "café"), "it's", "ZÜRICH", "a\\b", "${x}", "")


def pick(rng: np.random.Generator, *options):
    return options[rng.integers(len(options))]


def customers(rng: np.random.Generator, is_experiment: bool, is_csv: bool) -> pd.DataFrame:
    """Perhaps with ties among the curves, and with rows that are repeated but for their number and id."""
    count = int(rng.integers(700, 1_500) if is_experiment else rng.integers(40, 500))
    keenness = rng.normal(size=count)
    keenness = pick(rng, keenness, keenness.round(1), keenness.round())
    table = pd.DataFrame(_features(rng, keenness, is_csv))
    table["price"] = pick(rng, np.ones(count), rng.choice([0.7, 1.0, 1.3], count), rng.uniform(0.5, 1.5, count))
    table["weight"] = pick(rng, rng.integers(1, 6, count), rng.uniform(0.5, 3, count).round(1))
    may = rng.random(count) < 0.7
    table["may"] = pick(rng, may, may.astype(int), np.where(may, "yes", "no"))
    curves = {
        "alpha_coupon": np.full(count, -0.3),
        "beta_coupon": np.maximum(2.5 + 1.5 * keenness, 0),
        "alpha_free gift": pick(rng, np.full(count, 0.1), rng.choice([-0.3, 0.1, 0.2], count)),
        "beta_free gift": np.maximum(2.5 - keenness, 0),
    }
    table = table.assign(**curves)
    if rng.random() < 0.4:
        table = table.iloc[rng.integers(count // pick(rng, 2, 10), size=count)].reset_index(drop=True)

    table = table.assign(**(_experiment(rng, table) if is_experiment else _effects(table)))
    if is_experiment:  # last month's curves may still be there
        table = table.assign(beta_coupon=0.0) if rng.random() < 0.3 else table.drop(columns=list(curves))
    if not is_csv:
        single = [name for name in ("price", "weight", *curves) if name in table and rng.random() < 0.3]
        table = table.astype(dict.fromkeys(single, "float32"))
        table = table.assign(unused_list=[[1, 2]] * count, unused_bytes=b"\xff")
    table.insert(0, ROW, np.arange(count))
    return table.assign(**_labels(rng, count, is_csv))


def _features(rng: np.random.Generator, keenness: np.ndarray, is_csv: bool) -> dict:
    count = len(keenness)

    def steps(most: int) -> np.ndarray:
        """From 0 to `most`, rising with keenness."""
        return np.clip(np.round((keenness + 0.3 * rng.normal(size=count) + 2) * most / 4), 0, most).astype(int)

    def with_gaps(values, dtype=None) -> pd.Series:
        return pd.Series(values, dtype=dtype).where(rng.random(count) > pick(rng, 0, 0.1))

    # Evenings around the start of summer time in America, whose dates differ from zone to zone.
    clock = pd.Timestamp("2024-03-07 19:30") + pd.to_timedelta(24 * steps(6) + rng.integers(4, size=count), "h")
    written = pd.Series(clock.strftime("%Y-%m-%d"))
    written[rng.random(count) < pick(rng, 0, 0.05)] = pick(rng, "2023-02-30", "0000-00-00")
    features = {
        "double": with_gaps(steps(pick(rng, 4, 400)) / 10),
        "long": with_gaps(steps(8) * 10**9, "Int64"),
        "short": steps(5).astype("int16"),
        "flag": with_gaps(steps(1) == 1, "boolean"),
        "word": with_gaps(np.array(_WORDS, dtype=object)[steps(len(_WORDS) - 1)]),
        "day": with_gaps(np.where(steps(8) == 8, pick(rng, clock.date[0], datetime.date(2199, 1, 1)), clock.date)),
        "instant": with_gaps(clock.tz_localize(pick(rng, "America/New_York", "Asia/Kolkata", "UTC"))),
        "clock": with_gaps(clock),
        "written": with_gaps(written),
        "money": [Decimal(int(cents)).scaleb(-2) for cents in 10 * steps(20) + 5],
        "signup_date": with_gaps(45_000 + 40 * steps(12)),
    }
    if is_csv:
        return features
    return features | {
        "single": with_gaps(steps(4) / 10, "float32"),
        "kind": pd.Categorical(np.array(["low", "middle", "high"])[steps(2)]),
        "profile": [{"tier": tier, "other": 1} for tier in np.array(["bronze", None, "gold"])[steps(2)]],
    }


def _effects(table: pd.DataFrame) -> dict:
    return {
        f"{name} at {level:g}": table[f"alpha_{name}"] + table[f"beta_{name}"] * np.log1p(level)
        for name in TYPES
        for level in LEVELS
    }


def _experiment(rng: np.random.Generator, table: pd.DataFrame) -> dict:
    count = len(table)
    offer = rng.choice(["control", *TYPES], count)
    tested = pick(rng, LEVELS, LEVELS, np.linspace(1, 4, 16).round(1))
    level = np.where(offer == "control", 0, rng.choice(tested, count))
    effect = sum((offer == name) * (table[f"alpha_{name}"] + table[f"beta_{name}"] * np.log1p(level)) for name in TYPES)
    use = pick(rng, 0.95 - 0.2 * level, 0.25 * level - 0.1)
    return {
        "arm": offer,
        "dose": level,
        "sales": 5 + effect + rng.normal(size=count),
        "used": 1 * (rng.random(count) < use * (level > 0)),
    }


def _labels(rng: np.random.Generator, count: int, is_csv: bool) -> dict:
    numbers = rng.permutation(count)
    household = np.arange(count) // pick(rng, 2, 3, 7)
    ids = [numbers + 2**60, [f"é{number}" for number in numbers]]
    markets = [
        ["Besançon", unicodedata.normalize("NFD", "Besançon"), "o'hare"],
        [3, 10, 3],
        [True, False, True],
        pd.to_datetime(["2024-01-01", "2024-01-08", "2024-01-01"]).date,
    ]
    households = [household, [f"h{number}" for number in household]]
    if not is_csv:
        ids += [[uuid.uuid5(uuid.NAMESPACE_OID, str(number)).bytes for number in numbers], 1e7 + numbers / 2]
        ids += [pd.Timestamp("2024-11-03", tz="UTC") + pd.to_timedelta(numbers * 90.5, "s")]
        markets += [np.array([0.1, 0.2, 1e-5], dtype="float32"), [Decimal("1.50"), Decimal("2.00"), Decimal("1.50")]]
        markets += [pd.to_datetime(["2024-01-01", "2024-07-01", "2024-01-01"]).tz_localize("Europe/Paris")]
        households += [(household / 10).astype("float32")]
    market = pd.Series(pick(rng, *markets)).take(household % 3).reset_index(drop=True)
    return {"customer": pick(rng, *ids), "market": market, "household": pick(rng, *households)}
