import pandas as pd
import pytest
from pyspark.sql import functions as F

from coarse_spark.data.experiments import survey


@pytest.mark.parametrize(("copies", "are_distinct"), [(0, True), (200, False)])
def test_copies_that_the_sample_missed_are_found_among_part_of_the_rows(spark, monkeypatch, copies, are_distinct):
    monkeypatch.setattr(survey, "_COMPARED_ROWS", 4_000)
    rows = spark.range(40_000 + copies).selectExpr("float(id % 40000) AS x0")
    sample = pd.DataFrame({"x0": range(100)})
    assert survey._are_distinct(rows, 40_000 + copies, {"x0": F.col("x0")}, sample) is are_distinct
