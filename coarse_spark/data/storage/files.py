"""Local paths and URIs, spelled so that Arrow on the driver and Spark on the executors mean the same place."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from urllib.parse import quote, unquote

import pyarrow as pa
from pyarrow import fs

from coarse_spark.errors import InputError

_URI = re.compile(r"([a-z][a-z0-9+.-]+):(?://([^/]*)|(?=/))(.*)", re.IGNORECASE | re.DOTALL)
_ARROW_SCHEMES = {"s3a": "s3", "s3n": "s3"}
# An upload to these appears whole or not at all, and they cannot rename a folder.
_OBJECT_STORES = ("s3", "gcs", "abfs")
# Databricks mounts object stores here. It documents whole, sequential writes to them, and no atomic rename.
MOUNTS = ("/Volumes/", "/dbfs/")
_DRAFT_NAME_LENGTH = 50  # of the final name, so that a draft's stays within a file system's 255 bytes
_file_system = cache(fs.FileSystem.from_uri)  # Connecting to a store is slow.


def resolve(base: str, path: str) -> str:
    """`path` made absolute against the folder `base`. A URI is returned as it is."""
    if _URI.match(path):
        return path
    path = os.path.expanduser(path)
    if os.sep == "/" and "\\" in path and not os.path.lexists(os.path.join(base, path)):
        path = path.replace("\\", "/")  # From a config written on Windows.
    if os.path.isabs(path) or not _URI.match(base):
        return os.path.abspath(os.path.join(os.path.expanduser(base), path))
    for name in path.split("/"):
        if name not in ("", "."):
            base = parent(base) if name == ".." else join(base, name)
    return base


def join(folder: str, *names: str) -> str:
    if not _URI.match(folder):
        return os.path.join(folder, *names)
    if folder.lower().startswith("file:"):
        names = tuple(quote(name, safe="/=") for name in names)
    return "/".join([folder.removesuffix("/"), *names])


def parent(path: str) -> str:
    if uri := _URI.match(path):
        return path[: uri.start(3)] + (uri[3].rstrip("/").rpartition("/")[0] or "/")
    return os.path.dirname(os.path.abspath(path))


def base_name(path: str) -> str:
    return os.path.basename((_local_path(path) or path).rstrip("/"))


def canonical(path: str) -> str:
    """One spelling for all the names of a place, with symbolic links followed."""
    if local := _local_path(path):
        return os.path.realpath(local)
    scheme, authority, rest = _split(path)
    return f"{_ARROW_SCHEMES.get(scheme, scheme)}://{authority}" + re.sub("/+", "/", rest).rstrip("/")


def follow_links(path: str) -> str:
    local = _local_path(path)
    return os.path.realpath(local) if local and os.path.islink(local) else path


def contains(folder: str, path: str) -> bool:
    """Whether `path` is `folder` or lies inside it."""
    outer, inner = (canonical(place).replace(os.sep, "/").rstrip("/") + "/" for place in (folder, path))
    return inner.startswith(outer)


def spark_path(path: str) -> str:
    """`path` for Spark to write to."""
    local = _local_path(path)
    if local is None:
        return path
    if (on_databricks() or path.startswith("dbfs:")) and local.startswith(MOUNTS):
        return "dbfs:" + local.removeprefix("/dbfs")
    # Without a scheme, a cluster would look on its default file system. Hadoop takes the rest literally.
    return "file:///" + local.replace(os.sep, "/").lstrip("/")


def spark_read_path(path: str) -> str:
    """`path` for Spark to read from, where it would otherwise be taken for a glob."""
    return re.sub(r"[\\*?\[\]{}]", r"\\\g<0>", spark_path(path))


def exists(path: str) -> bool:
    with _located(path, "reach") as (system, place):
        return system.get_file_info(place).type != fs.FileType.NotFound


def is_folder(path: str) -> bool:
    with _located(path, "reach") as (system, place):
        return system.get_file_info(place).type == fs.FileType.Directory


def list_names(folder: str) -> list[str]:
    """The names of the files and folders directly in `folder`."""
    with _located(folder, "list") as (system, place):
        return sorted(info.base_name for info in system.get_file_info(fs.FileSelector(place)))


def list_files(folder: str) -> dict[str, int]:
    """The size of each file at any depth, by its path from `folder`."""
    with _located(folder, "list") as (system, place):
        found = system.get_file_info(fs.FileSelector(place, recursive=True))
    return dict(sorted((info.path[len(place) :].lstrip("/"), info.size) for info in found if info.is_file))


@contextmanager
def open_file(path: str) -> Iterator[pa.NativeFile]:
    with _located(path, "read") as (system, place), system.open_input_file(place) as file:
        yield file


def read_bytes(path: str, limit: int | None = None) -> bytes:
    """The file's content, or its first `limit` bytes."""
    with open_file(path) as file:
        return file.read(file.size() if limit is None else min(limit, file.size()))


def write_atomic(path: str, data: bytes) -> None:
    """Write a file and its parent folders. Readers see the old content or the new, never part of it."""
    with _located(path, "write") as (system, place):
        folder, slash, name = place.rpartition("/")
        if folder and system.type_name not in _OBJECT_STORES:
            system.create_dir(folder)
        if not _can_rename(system, place):
            _write(system, place, data)
            return
        draft = f"{folder}{slash}.{name[:_DRAFT_NAME_LENGTH]}.{uuid.uuid4().hex}.tmp"
        try:
            _write(system, draft, data)
            system.move(draft, place)
        except BaseException:
            with suppress(OSError):
                system.delete_file(draft)
            raise


def make_folder(path: str) -> None:
    with _located(path, "create") as (system, place):
        system.create_dir(place)


def move_folder(source: str, target: str) -> None:
    """Rename a folder to a name that is free, on the same file system."""
    with _located(source, "move") as (system, old), _located(target, "write") as (_, new):
        if _can_rename(system, old):
            system.move(old, new)
            return
        try:
            system.create_dir(new)
            fs.copy_files(old, new, source_filesystem=system, destination_filesystem=system)
        except BaseException:
            remove_folder(target)
            raise
        system.delete_dir(old)


def remove_folder(path: str) -> None:
    """Delete a folder with all that is in it, if it is there."""
    if is_folder(path):
        with _located(path, "remove") as (system, place):
            system.delete_dir(place)


def remove_file(path: str) -> None:
    with _located(path, "remove") as (system, place):
        system.delete_file(place)


def remove_if_empty(folder: str) -> None:
    """Only where that is one step, so that another job's new file is never lost."""
    if local := _local_path(folder):
        with suppress(OSError):
            os.rmdir(local)


def _can_rename(system: fs.FileSystem, place: str) -> bool:
    return system.type_name not in _OBJECT_STORES and not (on_databricks() and place.startswith(MOUNTS))


def on_databricks() -> bool:
    return "DATABRICKS_RUNTIME_VERSION" in os.environ


def _write(system: fs.FileSystem, place: str, data: bytes) -> None:
    with system.open_output_stream(place, compression=None) as stream:
        stream.write(data)


@contextmanager
def _located(path: str, action: str) -> Iterator[tuple[fs.FileSystem, str]]:
    """The file system of `path` and its name there. Failures inside the block become InputError."""
    try:
        if local := _local_path(path):
            yield fs.LocalFileSystem(), local.replace(os.sep, "/")
        else:
            scheme, authority, rest = _split(path)
            if scheme in ("abfs", "abfss") and int(pa.__version__.split(".")[0]) < 16:
                raise InputError(
                    f"Cannot {action} {path}: PyArrow reaches Azure from version 16, and this is {pa.__version__}. "
                    "Upgrade it, or use a path in a volume."
                )
            system, root = _file_system(f"{_ARROW_SCHEMES.get(scheme, scheme)}://{authority}/")
            yield system, (root + rest.lstrip("/") if root in ("", "/") else root.rstrip("/") + rest).rstrip("/")
    except FileNotFoundError as error:
        raise InputError(f"Cannot {action} {path}: there is no such file or folder. Check the path.") from error
    except (OSError, pa.ArrowException) as error:
        reason = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else str(error).rstrip(".")
        raise InputError(f"Cannot {action} {path}: {reason}. Check the path and your access to it.") from error


def _split(uri: str) -> tuple[str, str, str]:
    parts = _URI.match(uri)
    return (parts[1].lower(), parts[2] or "", parts[3]) if parts else ("", "", uri)


def _local_path(path: str) -> str | None:
    """Where the driver's operating system finds `path`, or None if it is remote."""
    scheme, authority, rest = _split(path)
    if scheme == "file":
        if authority not in ("", "localhost"):
            raise InputError(f"{path} names a host, {authority!r}. Write three slashes: file:///{authority}{rest}.")
        return os.path.abspath(re.sub(r"^/(?=[A-Za-z]:/)", "", unquote(rest)))
    if scheme == "dbfs":
        rest = f"/{authority}{rest}" if authority else rest
        return os.path.normpath(rest if rest.startswith("/Volumes/") else "/dbfs" + rest)
    if scheme:
        return None
    if on_databricks() and path.startswith(("/mnt/", "/FileStore/", "/databricks-datasets/")):
        return os.path.normpath("/dbfs" + path)
    return os.path.abspath(os.path.expanduser(path))
