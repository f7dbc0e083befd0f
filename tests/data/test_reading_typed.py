from datetime import datetime, timezone
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from coarse_spark import InputError
from coarse_spark.config.schema import Input
from coarse_spark.data.sources.reading import read_input
from tests.builders import needs


def save(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path, version="2.6")
    return Input(path=str(path))


def test_parquet_numbers_become_doubles(spark, tmp_path):
    source = save(
        tmp_path / "no extension [1]",
        ID=["007"],
        exact=[Decimal("1.25")],
        text=["$1,234.50"],
        won=[True],
        level=pa.array([0.1], pa.float32()),
        other=[[1]],
    )
    numbers = ["exact", "text", "won"]
    df = read_input(spark, source, needs([*numbers, "se"], ["id"], level="level"), optional=True)
    expected = {"id": "007", "exact": 1.25, "text": 1234.5, "won": 1.0, "level": 0.1, "other": [1]}
    assert repr(df.first().asDict()) == repr(expected)


def test_partition_values_keep_their_zeros(spark, tmp_path):
    save(tmp_path / "store=007/week=1/a.parquet", id=[1])
    save(tmp_path / "store=7/week=2/a.parquet", id=[2])
    df = read_input(spark, Input(path=str(tmp_path)), needs(labels=["store"]))
    assert sorted(map(tuple, df.collect())) == [(1, "007", 1), (2, "7", 2)]


def test_nanosecond_timestamps_are_read_to_the_microsecond(spark, tmp_path):
    nanoseconds = [int(datetime(2024, 5, 6, tzinfo=timezone.utc).timestamp()) * 10**9 + 123_456_789]
    source = save(
        tmp_path / "a.parquet",
        local=pa.array(nanoseconds, pa.timestamp("ns")),
        zoned=pa.array(nanoseconds, pa.timestamp("ns", "UTC")),
        small=pa.array([200], pa.uint8()),
        kind=pa.array(["a"]).dictionary_encode(),
    )
    df = read_input(spark, source, needs())
    row = df.selectExpr("string(local)", "unix_micros(zoned)", "small", "kind").first()
    assert tuple(row) == ("2024-05-06 00:00:00.123456", nanoseconds[0] // 1000, 200, "a")


def test_faulty_parquet_inputs_are_refused(spark, tmp_path):
    def refused(path, message):
        with pytest.raises(InputError, match=message):
            read_input(spark, Input(path=str(path)), needs(["spend"], key="outcome"))

    save(tmp_path / "dates/a.parquet", spend=[datetime(2024, 1, 1).date()])
    refused(tmp_path / "dates", "outcome: column 'spend' .* holds date")
    refused(tmp_path / "datse", "Did you mean 'dates'")
    save(tmp_path / "dates/b.parquet", spend=[1.0])
    refused(tmp_path / "dates", "same columns and types")
    (tmp_path / "dates/b.parquet").write_bytes(b"PAR1 cut off")
    refused(tmp_path / "dates", r"b\.parquet is not a whole Parquet file")
    save(tmp_path / "dates/city=a/c.parquet", spend=[1.0])
    refused(tmp_path / "dates", "not partitioned alike")
    (tmp_path / "dates/_delta_log").mkdir()
    refused(tmp_path / "dates", "Delta table")


def test_a_table_name_is_only_a_name(spark):
    spark.sql("SELECT '1,5' AS Spend").createOrReplaceTempView("`io-view`")
    df = read_input(spark, Input(table="io-view"), needs(["spend"], key="outcome"))
    assert df.first().asDict() == {"spend": 1.5}
    with pytest.raises(InputError, match="Cannot read table"):
        read_input(spark, Input(table="io-view WHERE 1 = 1"), needs())
    with pytest.raises(InputError, match="not a table name"):
        read_input(spark, Input(table="a..b"), needs())
