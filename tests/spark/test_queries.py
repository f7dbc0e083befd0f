"""How queries share passes. The passes themselves are done in pandas."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.local import LocalCustomers
from coarse_spark.config.settings import Settings
from coarse_spark.spark.queries import Analysis, Query


class CountedCustomers(LocalCustomers):
    def _pass(self, queries):
        self.passes += 1
        return super()._pass(queries)


@pytest.fixture
def customers():
    """Market 0 has x = 1 and 2, and market 1 has x = 4."""
    settings = Settings(offers={"a": {"max": 5, "cost": 1}})
    frame = pd.DataFrame({"key": range(3), "weight": 1.0, "alpha_a": 0.0, "beta_a": 1.0, "x": [1.0, 2, 4]})
    return CountedCustomers(frame, settings.space(), settings.parameters(), pd.Series(["p", "p", "q"]))


def total(market):
    return Query(market, lambda batch: batch.columns["x"].sum(), ())


def test_results_come_back_in_the_places_of_their_queries(customers):
    share = Analysis((total(0), total(None)), lambda sums: sums[0] / sums[1])
    results = customers.run({"markets": [total(1), None, total(0)], "share": share, "nothing": []})
    assert results == {"markets": [4, None, 3], "share": 3 / 7, "nothing": []}
    assert customers.passes == 1


def test_no_queries_take_no_pass(customers):
    assert customers.run([{}, Analysis(None, lambda _: "known")]) == [{}, "known"]
    assert customers.passes == 0


def test_too_many_sums_are_split_among_passes(customers, monkeypatch):
    monkeypatch.setattr("coarse_spark.spark.customers._SUMS_PER_PASS", 2)
    wide = Query(1, lambda batch: np.ones(3), (3,))
    first, *others = customers.run([wide, total(0), total(1), total(None)])
    assert first.tolist() == [1, 1, 1] and others == [3, 4, 7]
    assert customers.passes == 3


@pytest.mark.parametrize("rounds", [0, 1, 2])
def test_queries_alongside_an_algorithm_take_a_pass_only_if_it_makes_none(customers, rounds):
    def algorithm(passes):
        passes.run([])
        return [passes.run(total(0)) for _ in range(rounds)]

    assert customers.run_alongside(total(1), algorithm) == (4, [3] * rounds)
    assert customers.passes == max(rounds, 1)
