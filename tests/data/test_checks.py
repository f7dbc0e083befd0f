from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from coarse_spark import InputError
from coarse_spark.config.columns import Needs
from coarse_spark.data import values
from coarse_spark.data.checks import check_rows
from coarse_spark.spark import frames
from tests.builders import features_of

NEEDS = Needs("id", "city", parameters={"beta": "offers.a.beta"}, amounts={"cost": "offers.a.cost"})
ROWS = [
    (1, "x", 1.0, 1.0),
    (2, "x", float("nan"), 1.0),
    (3, "x", float("inf"), -2.0),
    (4, " ", 1.0, 1.0),
    (5, "x", 1.0, 1.0),
    (5, "y", 1.0, 1.0),
    (None, "x", 1.0, 1.0),
]


@pytest.fixture(scope="module")
def faulty(spark):
    return spark.createDataFrame(ROWS, "id long, city string, beta double, cost double")


def test_one_error_counts_every_fault_with_examples(faulty):
    with pytest.raises(InputError) as caught:
        check_rows(faulty, NEEDS, "data.csv", reject=False)
    assert str(caught.value).splitlines() == [
        "6 of the 7 rows of data.csv cannot be used:",
        "  1 row: the id in 'id' is missing",
        "  1 row: the market in 'city' is missing (such as ' ' at id '4')",
        "  2 rows: 'beta' is missing, NaN or infinite (such as 'NaN', 'Infinity' at id '2', '3')",
        "  1 row: 'cost' is negative (such as '-2.0' at id '3')",
        "  2 rows: the id in 'id' is not unique (such as '5')",
        "Fix them, or set them aside with `bad_rows: reject`.",
    ]


def test_rejects_and_good_rows_are_all_the_rows(faulty):
    checked = check_rows(faulty, NEEDS, "data.csv", reject=True)
    rejects = checked.rejects.collect()
    assert [tuple(row) for row in checked.good.collect()] == ROWS[:1]
    assert checked.rejected == len(rejects) == 6
    assert {row.id: row.reason for row in rejects}[3] == "'beta' is missing, NaN or infinite; 'cost' is negative"


@pytest.mark.parametrize("ids", [[7, 8, 9, 8], [-(2**63), 2**63 - 1, 0, 0], [3, 2**40, 3, 5], ["a", "b ", "b", "c"]])
def test_one_repeated_id_is_found_whatever_the_ids_look_like(spark, ids):
    df = spark.createDataFrame([(own,) for own in ids], ["id"])
    assert check_rows(df, Needs("id"), "data", reject=True).rejected == 2
    assert check_rows(df.dropDuplicates().where("string(id) != 'b '"), Needs("id"), "data").rejected == 0


def test_spark_and_pandas_read_values_alike(spark):
    frame = pd.DataFrame(
        {
            "word": [" Café ", "café", "", None, "x'); --"],
            "code": [1.0, 2.5, np.nan, -3.0, 1.0],
            "flag": [True, False, True, True, False],
            "answer": ["TRUE", "false", None, "true", "true"],
            "money": [Decimal("1.50"), Decimal("2.00"), None, Decimal("0.25"), Decimal("3.00")],
        }
    )
    df = spark.createDataFrame(frame, "word string, code double, flag boolean, answer string, money decimal(9, 2)")
    texts = df.select(*(frames.text(df, name).alias(name) for name in frame)).collect()
    for name in frame:
        assert [row[name] for row in texts] == values.texts(frame[name]).tolist()

    features = features_of(df)
    encoded = df.select(*(column.alias(name) for name, column in features.columns(df).items())).toPandas()
    assert features.categories == {"word": ("café", "x'); --")}
    np.testing.assert_array_equal(features.matrix(encoded), features.encode(frame))
    np.testing.assert_array_equal(features.encode(frame)[1], [0, 2.5, 0, 0, 2])
