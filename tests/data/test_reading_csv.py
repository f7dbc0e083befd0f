import bz2
import gzip
import math

import pytest

from coarse_spark import InputError
from coarse_spark.config.schema import Input
from coarse_spark.data.csv import layout as csv_layout
from coarse_spark.data.sources.reading import read_input
from tests.builders import needs

CLEAN = "id,city,spend\n1,Zürich,1234.5\n2,NA,\n3,Cœur €,-0.25\n"
ROWS = [(1, "Zürich", 1234.5), (2, "NA", None), (3, "Cœur €", -0.25)]
FILLER = "id,spend,city\n" + "".join(f"{number},1,Rome\n" for number in range(30))


def read(spark, path, lenient=False, **options):
    names = {"id": "id", "city": "market", "spend": "outcome"}
    source = Input(path=str(path), **options)
    df = read_input(spark, source, needs(["spend"], ["id", "city"], key="outcome"), lenient=lenient)
    return sorted(tuple(row) for row in df.select(*names).collect())


@pytest.fixture
def save(tmp_path):
    def write(content, name="data.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def short_head(monkeypatch):
    monkeypatch.setattr(csv_layout, "HEAD_BYTES", 100)


SAVED_AS = {
    "Excel, UTF-8": '\ufeff"ID"," City ",Spend,\r\n1,Zürich,"$1,234.50",\r\n,,,\r\n2," NA ",#N/A,\r\n3,Cœur €,(0.25),',
    "Excel, Unicode text": ("Report\n\n" + CLEAN).replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "Excel, German": "sep=;\nKunden €;;\nid;city;spend\n1;Zürich;1.234,5\n\n2;NA;\n3;Cœur €;-0,25\n".encode("cp1252"),
    "line break": 'id,city,spend,note\n1,Zürich,1234.5,"a, ""b""\n4,c"\n2,NA,NaN,\\\n3,Cœur €,-2.5e-1,5" nail\n',
    "decimal commas and an exponent": "id;city;spend\n1;Zürich;1234,5\n2;NA;NaN\n3;Cœur €;-25e-2\n",
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_people_save_them_give_the_clean_rows(spark, save, form):
    assert read(spark, save(SAVED_AS[form])) == ROWS


def test_a_partitioned_folder_with_gzip_under_a_name_that_looks_like_a_glob(spark, save):
    name = "50% off [a] {b}*"
    save(gzip.compress(b"id,spend\n1,5\n"), f"{name}/city=007/a.csv.gz")
    save("", f"{name}/_SUCCESS")
    save("id,spend\n9,9\n", f"{name} too/city=008/a.csv")
    folder = save("Export 2\nID,Spend\n2,6\n", f"{name}/city=A%2FB/b.csv").parents[1]
    assert read(spark, folder.as_uri()) == [(1, "007", 5.0), (2, "A/B", 6.0)]


@pytest.mark.parametrize(("name", "compress"), [("a.csv.gz", gzip.compress), ("a.csv.bz2", bz2.compress)])
def test_a_compressed_file_is_read_unless_it_is_cut_off(spark, save, name, compress):
    data = compress(CLEAN.encode())
    assert read(spark, save(data, name)) == ROWS
    with pytest.raises(InputError, match="cut off"):
        read(spark, save(data[:-20], name))


def test_each_column_gets_the_type_that_its_role_calls_for(spark, save):
    table = {
        "zeros": (["007", "8", "9"], ["007", "8", "9"]),
        "fits": (["9223372036854775807", "-1", ""], [2**63 - 1, -1, None]),
        "huge": (["9223372036854775808", "1", "2"], ["9223372036854775808", "1", "2"]),
        "level": (["10%", "$5", "0"], [10.0, 5.0, 0.0]),
        "won": (["TRUE", "false", "-inf"], [1.0, 0.0, -math.inf]),
        "spend": (['"1,234"', "1 000", "\u22122.5"], [1234.0, 1000.0, -2.5]),
        "age.years": (["30", "-", "n/a"], [30.0, None, None]),
        "region `x`": (["north", "NULL", "#2"], ["north", "NULL", "#2"]),
        "zip": (["01234", "20095", "99501"], ["01234", "20095", "99501"]),
        "count": (["1", "NA", "3"], [1, None, 3]),
        "ratio": (["1.5", "1e-05", "3"], [1.5, 1e-5, 3.0]),
        "price": (["$1", "$2", "NA"], ["$1", "$2", "NA"]),
        "list": (['"1,2"', "3", "4"], ["1,2", "3", "4"]),
    }
    lines = [table, *zip(*(written for written, _ in table.values()), strict=True)]
    source = Input(path=str(save("\n".join(map(",".join, lines)))))
    wanted = dict.fromkeys(list(table)[:9], "key")
    df = read_input(spark, source, needs(["won", "spend"], ["zeros", "fits", "huge"], wanted, "level"))
    found = dict(zip(df.columns, map(list, zip(*df.collect(), strict=True)), strict=True))
    assert repr(found) == repr({name: expected for name, (_, expected) in table.items()})


def test_only_an_empty_cell_is_a_gap_in_a_text_feature(spark, save):
    path = save("plan,known,age,member\ngold,none,30,true\n none ,NA,none,null\nNA,,NA,false\n,1,41,missing\n")
    features = dict.fromkeys(["plan", "known", "age", "member"], "features")
    df = read_input(spark, Input(path=str(path)), needs(features=features, categories=["known"]))
    assert [tuple(row) for row in df.collect()] == [
        ("gold", "none", 30.0, 1.0),
        ("none", "NA", None, None),
        ("NA", None, None, 0.0),
        (None, "1", 41.0, None),
    ]


def test_unnamed_and_repeated_columns_are_kept_apart(spark, save):
    df = read_input(spark, Input(path=str(save(",id,note,Note,\n0,1,a,b,\n"))), needs(labels=["id"]))
    assert df.first().asDict() == {"_c0": 0, "id": 1, "note": "a", "Note_2": "b"}


@pytest.mark.parametrize(
    ("written", "message", "option", "value"),
    [
        ("id;city;spend\n1;a;1.234\n", r"'1\.234'.*input\.decimal", {"decimal": ","}, ("a", 1234.0)),
        ('id,city,spend\n1,a,"1,234"\n', r"'1,234'.*input\.decimal", {"decimal": ","}, ("a", 1.234)),
        ("id,city,spend\n1,a,10%\n", r"'10%'.*input\.percent", {"percent": "fraction"}, ("a", 0.1)),
        ("id,city,spend\n1,Тула,1\n".encode("cp1251"), r"input\.encoding", {"encoding": "cp1251"}, ("Тула", 1.0)),
    ],
)
def test_an_ambiguous_file_needs_an_option(spark, save, written, message, option, value):
    with pytest.raises(InputError, match=message):
        read(spark, save(written))
    assert read(spark, save(written), **option) == [(1, *value)]


def test_words_among_numbers_are_an_error_or_infinite(spark, save):
    path = save("id,city,spend\n1,a,1.5\n2,a,12d\n3,a,-\n4,a,\n")
    with pytest.raises(
        InputError, match=r"outcome: column 'spend' of .* has 2 values that are not numbers: '12d', '-'"
    ):
        read(spark, path)
    assert repr([row[2] for row in read(spark, path, lenient=True)]) == "[1.5, inf, inf, None]"


def test_stray_words_in_a_numeric_feature_are_named(spark, save):
    source = Input(path=str(save("age\n30\n41\nunknown\n52\n")))
    with pytest.raises(InputError, match="1 value that is not a number: 'unknown'"):
        read_input(spark, source, needs(features=["age"]))


@pytest.mark.parametrize(
    ("written", "message"),
    [
        (CLEAN + "4,Rome\n5,Rome,1,5\n", "2 rows with more or fewer cells than the header's 3: '4,Rome', '5,Rome,1,5'"),
        (CLEAN + '4,Rome,"1\n5,Rome,2\n', "row at line 5 is never closed"),
        (CLEAN + "Total,,1234.25\n", "row of totals"),
        (CLEAN + '4,Rome,"1,5"\n', "'1,5'. Its decimal mark is taken to be '.'"),
        (CLEAN + "4,Rome,$1\n5,Rome,€1\n", "mixes the currencies"),
        (CLEAN.replace("spend", "spent"), "Did you mean 'spent'"),
        (b"PK\x03\x04....", "Excel workbook"),
        (gzip.compress(CLEAN.encode(), mtime=0), r"end in \.gz"),
        (b"", "is empty"),
        (b"\n \n", "no header"),
    ],
    ids=range(10),
)
def test_a_broken_file_is_refused_with_its_cause(spark, save, written, message):
    with pytest.raises(InputError, match=message):
        read(spark, save(written))


@pytest.mark.parametrize(
    ("other", "message"),
    [("id,spend,city\n4,1,a\n", "different headers"), (CLEAN.encode("cp1252"), "differ in encoding")],
)
def test_files_in_a_folder_must_agree(spark, save, other, message):
    save(CLEAN, "a.csv")
    with pytest.raises(InputError, match=message):
        read(spark, save(other, "nested/b.csv").parents[1])


@pytest.mark.parametrize("name", ["_data.csv", "10:30.csv", "[1] 10:30/data.csv"])
def test_a_name_that_spark_would_pass_over_or_trip_on_is_refused(spark, save, name):
    with pytest.raises(InputError, match="Rename"):
        read(spark, save(CLEAN, name))


@pytest.mark.parametrize(
    ("tail", "city"),
    [(b'30,1,"Rome\n31,1,Oslo"\n', "Rome\n31,1,Oslo"), ("30,1,Cœur\n".encode("cp1252"), "Cœur")],
    ids=["a line break that leaves two full rows", "cp1252"],
)
def test_what_first_appears_after_the_head_is_still_read_right(spark, save, short_head, tail, city):
    rows = read(spark, save(FILLER.encode() + tail))
    assert (len(rows), rows[-1]) == (31, (30, city, 1.0))


@pytest.mark.parametrize(
    ("tail", "message"),
    [
        (b'29,1,"Old\nTown"\n30,1,"Rome\n31,1,Oslo\n32,1,Bern\n', "never closed"),
        (b"30,1\n", "1 row with more or fewer cells"),
        (b"30,1,Z\xc3\xbcrich\n31,1,Z\xfcrich\n", "not UTF-8"),
    ],
)
def test_faults_after_the_head_are_still_found(spark, save, short_head, tail, message):
    with pytest.raises(InputError, match=message):
        read(spark, save(FILLER.encode() + tail))


@pytest.mark.parametrize(("encoding", "word"), [("gbk", "北京乗"), ("shift_jis", "表ソ東京"), ("cp949", "서울똠")])
def test_multibyte_code_pages_are_read(spark, tmp_path, encoding, word):
    path = tmp_path / "data.csv"
    path.write_bytes(f'id,{word},note\n1001.0,"{word}, {word}",\n1002.0,{word},x\n'.encode(encoding))
    df = read_input(spark, Input(path=str(path), encoding=encoding), needs(labels=["id", word]))
    assert [tuple(row) for row in df.collect()] == [(1001, f"{word}, {word}", None), (1002, word, "x")]


def test_a_row_of_wide_spaces_is_blank(spark, save):
    spaces = "\u3000" * 8
    df = read_input(spark, Input(path=str(save(f"id,note\n1,a\n{spaces},{spaces}\n2,b\n"))), needs(labels=["id"]))
    assert sorted(row["id"] for row in df.collect()) == [1, 2]
