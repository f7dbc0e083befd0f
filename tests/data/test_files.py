import pytest

from coarse_spark import InputError
from coarse_spark.data.csv.encodings import decode_text
from coarse_spark.data.storage import files


@pytest.fixture(params=["path", "file URI", "mock URI"])
def folder(request, tmp_path):
    local = tmp_path / "50% off [a]"
    return {"path": str(local), "file URI": local.as_uri(), "mock URI": f"mock://{local}"}[request.param]


def test_files_are_written_replaced_moved_and_removed(folder):
    path = files.join(folder, "a b", "c%20d.gz")
    files.write_atomic(path, b"old")
    files.write_atomic(path, b"newer")
    assert (files.read_bytes(path), files.read_bytes(path, 3), files.read_bytes(path, 99)) == (
        b"newer",
        b"new",
        b"newer",
    )
    assert files.is_folder(files.parent(path)) and not files.is_folder(path)
    files.move_folder(files.parent(path), files.join(folder, "moved"))
    assert files.list_files(folder) == {"moved/c%20d.gz": 5}
    files.remove_folder(folder)
    files.remove_folder(folder)
    assert not files.exists(folder)


def test_folders_are_copied_where_they_cannot_be_renamed(monkeypatch):
    monkeypatch.setattr(files, "_OBJECT_STORES", ("mock",))
    files.make_folder("mock:///store/old/city=a")
    files.write_atomic("mock:///store/old/city=a/part", b"rows")
    files.move_folder("mock:///store/old", "mock:///store/new")
    assert files.list_files("mock:///store") == {"new/city=a/part": 4}


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path, monkeypatch):
    def fill_the_disk(system, place, data):
        with system.open_output_stream(place) as stream:
            stream.write(data[:1])
        raise OSError(28, "full")

    (tmp_path / "file").write_bytes(b"old")
    monkeypatch.setattr(files, "_write", fill_the_disk)
    with pytest.raises(InputError, match="No space left"):
        files.write_atomic(str(tmp_path / "file"), b"new")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"file": b"old"}


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.txt: there is no such file"):
        files.read_bytes(str(tmp_path / "absent.txt"))


@pytest.mark.parametrize(
    ("base", "path", "expected"),
    [
        ("/conf", "../data/a.csv", "/data/a.csv"),
        ("/conf", "data\\a.csv", "/conf/data/a.csv"),
        ("/conf", "~/a.csv", "/home/me/a.csv"),
        ("/conf", "mock://bucket/a b", "mock://bucket/a b"),
        ("mock://bucket/conf/", "./../out", "mock://bucket/out"),
        ("file:///conf", "50% off", "file:///conf/50%25%20off"),
        ("dbfs:/conf", "/abs", "/abs"),
    ],
)
def test_resolve(monkeypatch, base, path, expected):
    monkeypatch.setenv("HOME", "/home/me")
    assert files.resolve(base, path) == expected


@pytest.mark.parametrize(
    ("path", "for_spark", "on_driver"),
    [
        ("/Volumes/main/a", "dbfs:/Volumes/main/a", "/Volumes/main/a"),
        ("dbfs:/Volumes/main/a", "dbfs:/Volumes/main/a", "/Volumes/main/a"),
        ("dbfs:/data/a", "dbfs:/data/a", "/dbfs/data/a"),
        ("/dbfs/data/a", "dbfs:/data/a", "/dbfs/data/a"),
        ("/FileStore/a", "dbfs:/FileStore/a", "/dbfs/FileStore/a"),
        ("/Workspace/a", "file:///Workspace/a", "/Workspace/a"),
    ],
)
def test_databricks_paths(monkeypatch, path, for_spark, on_driver):
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "16.4")
    assert (files.spark_path(path), files.canonical(path)) == (for_spark, on_driver)


def test_volumes_elsewhere_is_a_plain_folder():
    assert files.spark_path("/Volumes/usb/a") == "file:///Volumes/usb/a"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_text_saved_on_windows(encoding):
    text = "market: Zürich # 5 € off, größer\r\n"
    assert decode_text(text.encode(encoding), "conf.yaml") == text


@pytest.mark.parametrize(("text", "encoding"), [("Москва", "cp1251"), ("Wrocław", "cp1250"), ("Zürich", "mac_roman")])
def test_other_code_pages_are_not_taken_for_cp1252(text, encoding):
    with pytest.raises(InputError, match=r"conf\.yaml is not UTF-8"):
        decode_text(text.encode(encoding), "conf.yaml")
