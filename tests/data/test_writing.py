import pandas as pd
import pytest

from coarse_spark import InputError
from coarse_spark.config.schema import Input, Output
from coarse_spark.data.storage import files
from coarse_spark.data.storage.output import OutputFolder
from coarse_spark.data.storage.writing import replace_assignments, write_frame, write_table

SOURCE = Input(path="/elsewhere/data.csv")


@pytest.fixture
def failing(spark):
    return spark.range(1).selectExpr("IF(id = 0, raise_error('executor lost'), id) AS id")


def test_a_frame_is_one_parquet_file(tmp_path):
    frame = pd.DataFrame({"market": [None, "a"], "profit": [1.5, float("nan")]})
    write_frame(frame, str(tmp_path / "tables/frontier.parquet"))
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "tables/frontier.parquet"), frame)


def test_assignments_are_replaced_whole_or_not_at_all(spark, tmp_path, failing, monkeypatch):
    path = tmp_path / "50%20 off [a]"
    replace_assignments(spark.range(5), str(path), SOURCE)
    replace_assignments(spark.range(2), path.as_uri(), SOURCE)
    with pytest.raises(Exception, match="executor lost"):
        replace_assignments(failing, str(path), SOURCE)

    def refuse_the_staged(source, target, move=files.move_folder):
        if source.endswith("staged"):
            raise InputError("no rename")
        move(source, target)

    monkeypatch.setattr(files, "move_folder", refuse_the_staged)
    with pytest.raises(InputError, match="no rename"):
        replace_assignments(spark.range(3), str(path), SOURCE)
    assert sorted(pd.read_parquet(path)["id"]) == [0, 1]
    assert list(tmp_path.iterdir()) == [path]


def test_assignments_spare_the_input_and_other_peoples_files(spark, tmp_path):
    (tmp_path / "part-0.parquet").write_text("theirs")
    with pytest.raises(InputError, match="did not write"):
        replace_assignments(spark.range(1), str(tmp_path), SOURCE)
    with pytest.raises(InputError, match="lies inside the input"):
        replace_assignments(spark.range(1), str(tmp_path / "out"), Input(path=str(tmp_path)))


def test_only_our_own_table_is_replaced(spark, tmp_path, failing):
    def check(table, source=SOURCE, path=tmp_path / "out"):
        OutputFolder(Output(path=str(path), table=table), source).check(spark)

    spark.sql(f"CREATE SCHEMA io_tables LOCATION '{tmp_path}/schema'")
    write_table(spark.range(3), "io_tables.offers")
    write_table(spark.range(1).toDF("a.b"), "spark_catalog.io_tables.OFFERS")
    with pytest.raises(Exception, match="executor lost"):
        write_table(failing, "io_tables.offers")
    assert [row.asDict() for row in spark.table("io_tables.offers").collect()] == [{"a.b": 0}]
    assert [row.tableName for row in spark.sql("SHOW TABLES IN io_tables").collect() if not row.isTemporary] == [
        "offers"
    ]

    spark.table("io_tables.offers").write.saveAsTable("io_tables.their_copy")
    with pytest.raises(InputError, match="not written by coarse-spark"):
        write_table(spark.range(1), "io_tables.their_copy")
    with pytest.raises(InputError, match="is the input"):
        check("io_tables.offers", Input(table="spark_catalog.`IO_tables`.offers"))
    with pytest.raises(InputError, match="lies inside the input"):
        check(None, Input(table="io_tables.offers"), tmp_path / "schema/offers/out")
    with pytest.raises(InputError, match="no schema absent"):
        check("absent.offers")
    spark.sql("DROP SCHEMA io_tables CASCADE")
