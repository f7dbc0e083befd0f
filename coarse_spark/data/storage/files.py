"""Local paths and URIs, spelled so that Arrow on the driver and Spark on the executors mean the same place.

A function that reads, lists or writes raises InputError when the file system refuses or cannot be reached.
"""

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

# Its groups are the scheme, the authority (a host or a bucket) and the path.
_URI = re.compile(r"([a-z][a-z0-9+.-]+):(?://([^/]*)|(?=/))(.*)", re.IGNORECASE | re.DOTALL)
_ARROW_SCHEMES = {"s3a": "s3", "s3n": "s3"}
# An upload to these appears whole or not at all, and they cannot rename a folder.
_OBJECT_STORES = ("s3", "gcs", "abfs")
# Databricks mounts object stores here. It documents whole, sequential writes to them, and no atomic rename.
MOUNTS = ("/Volumes/", "/dbfs/")
_DRAFT_NAME_LENGTH = 50  # of the final name, so that a draft's stays within a file system's 255 bytes
_FIRST_ARROW_WITH_AZURE = 16  # PyArrow's major version
_file_system = cache(fs.FileSystem.from_uri)  # Connecting to a store is slow.


def resolve(base: str, path: str) -> str:
    """Make a path absolute.

    Args:
        base: The folder that a relative path starts from: a local path or a URI.
        path: A local path or a URI.

    Returns:
        `path` made absolute against `base`. A URI is returned as it is.
    """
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
    """The path to `names`, each inside the one before, within a local folder or a URI."""
    if not _URI.match(folder):
        return os.path.join(folder, *names)
    if folder.lower().startswith("file:"):
        names = tuple(quote(name, safe="/=") for name in names)
    return "/".join([folder.removesuffix("/"), *names])


def parent(path: str) -> str:
    """The folder that holds `path`. A root is its own parent."""
    uri = _URI.match(path)
    if not uri:
        return os.path.dirname(os.path.abspath(path))
    scheme_and_authority = path[: uri.start(3)]
    folder, _, _ = uri[3].rstrip("/").rpartition("/")
    return scheme_and_authority + (folder or "/")


def base_name(path: str) -> str:
    """The last name in `path`."""
    return os.path.basename((_local_path(path) or path).rstrip("/"))


def canonical(path: str) -> str:
    """One spelling for all the names of a place, with symbolic links followed."""
    local = _local_path(path)
    if local:
        return os.path.realpath(local)
    scheme, authority, rest = _split(path)
    return f"{_ARROW_SCHEMES.get(scheme, scheme)}://{authority}" + re.sub("/+", "/", rest).rstrip("/")


def follow_links(path: str) -> str:
    """Where `path` leads if it is a symbolic link, and otherwise `path`."""
    local = _local_path(path)
    return os.path.realpath(local) if local and os.path.islink(local) else path


def contains(folder: str, path: str) -> bool:
    """Whether `path` is `folder` or lies inside it."""
    outer = _with_last_slash(folder)
    inner = _with_last_slash(path)
    return inner.startswith(outer)


def _with_last_slash(path: str) -> str:
    """The canonical path, ending in one slash so that /data is no prefix of /database."""
    return canonical(path).replace(os.sep, "/").rstrip("/") + "/"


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
    """Whether there is a file or folder at `path`."""
    with _located(path, "reach") as (system, place):
        return system.get_file_info(place).type != fs.FileType.NotFound


def is_folder(path: str) -> bool:
    """Whether there is a folder at `path`."""
    with _located(path, "reach") as (system, place):
        return system.get_file_info(place).type == fs.FileType.Directory


def list_names(folder: str) -> list[str]:
    """The names of the files and folders directly in `folder`."""
    with _located(folder, "list") as (system, place):
        return sorted(info.base_name for info in system.get_file_info(fs.FileSelector(place)))


def list_files(folder: str) -> dict[str, int]:
    """The size of each file at any depth, by its path from `folder`."""
    with _located(folder, "list") as (system, place):
        entries = system.get_file_info(fs.FileSelector(place, recursive=True))
    sizes = [(info.path[len(place) :].lstrip("/"), info.size) for info in entries if info.is_file]
    return dict(sorted(sizes))


@contextmanager
def open_file(path: str) -> Iterator[pa.NativeFile]:
    """Open a file to read its bytes, and close it after the block."""
    with _located(path, "read") as (system, place), system.open_input_file(place) as file:
        yield file


def read_bytes(path: str, limit: int | None = None) -> bytes:
    """The file's content, or its first `limit` bytes."""
    with open_file(path) as file:
        return file.read(file.size() if limit is None else min(limit, file.size()))


def write_atomic(path: str, data: bytes) -> None:
    """Write a file and its parent folders. Readers see the old content or the new, never part of it.

    Args:
        path: The file, which may exist.
        data: Its whole content.

    Raises:
        InputError: If it cannot be written.
    """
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
    """Create a folder and its parents, unless they are there."""
    with _located(path, "create") as (system, place):
        system.create_dir(place)


def move_folder(source: str, target: str) -> None:
    """Rename a folder. Where the store cannot rename, copy it and then delete it.

    Args:
        source: The folder.
        target: A name that is free, on the same file system.

    Raises:
        InputError: If it cannot be moved.
    """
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
    """Delete a file, which must be there."""
    with _located(path, "remove") as (system, place):
        system.delete_file(place)


def remove_if_empty(folder: str) -> None:
    """Delete an empty folder, but only where that is one step, so that another job's new file is never lost."""
    local = _local_path(folder)
    if local:
        with suppress(OSError):
            os.rmdir(local)


def _can_rename(system: fs.FileSystem, place: str) -> bool:
    return system.type_name not in _OBJECT_STORES and not (on_databricks() and place.startswith(MOUNTS))


def on_databricks() -> bool:
    """Whether this process runs on a Databricks runtime."""
    return "DATABRICKS_RUNTIME_VERSION" in os.environ


def _write(system: fs.FileSystem, place: str, data: bytes) -> None:
    with system.open_output_stream(place, compression=None) as stream:
        stream.write(data)


@contextmanager
def _located(path: str, action: str) -> Iterator[tuple[fs.FileSystem, str]]:
    """The file system of `path` and its name there. Failures inside the block become InputError."""
    try:
        local = _local_path(path)
        if local:
            yield fs.LocalFileSystem(), local.replace(os.sep, "/")
        else:
            scheme, authority, rest = _split(path)
            if scheme in ("abfs", "abfss") and int(pa.__version__.split(".")[0]) < _FIRST_ARROW_WITH_AZURE:
                raise InputError(
                    f"Cannot {action} {path}: PyArrow reaches Azure from version {_FIRST_ARROW_WITH_AZURE}, and this "
                    f"is {pa.__version__}. Upgrade it, or use a path in a volume."
                )
            system, root = _file_system(f"{_ARROW_SCHEMES.get(scheme, scheme)}://{authority}/")
            place = root + rest.lstrip("/") if root in ("", "/") else root.rstrip("/") + rest
            yield system, place.rstrip("/")
    except FileNotFoundError as error:
        raise InputError(f"Cannot {action} {path}: there is no such file or folder. Check the path.") from error
    except (OSError, pa.ArrowException) as error:
        reason = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else str(error).rstrip(".")
        raise InputError(f"Cannot {action} {path}: {reason}. Check the path and your access to it.") from error


def _split(uri: str) -> tuple[str, str, str]:
    """The scheme in lower case, the authority and the path. The first two are empty for a plain path."""
    match = _URI.match(uri)
    if not match:
        return "", "", uri
    scheme, authority, rest = match.groups()
    return scheme.lower(), authority or "", rest


def _local_path(path: str) -> str | None:
    """Where the driver's operating system finds `path`, or None if it is remote."""
    scheme, authority, rest = _split(path)
    if scheme == "file":
        if authority not in ("", "localhost"):
            raise InputError(f"{path} names a host, {authority!r}. Write three slashes: file:///{authority}{rest}.")
        # In file:///C:/data, the slash before the drive is no part of the path.
        return os.path.abspath(re.sub(r"^/(?=[A-Za-z]:/)", "", unquote(rest)))
    if scheme == "dbfs":
        rest = f"/{authority}{rest}" if authority else rest
        return os.path.normpath(rest if rest.startswith("/Volumes/") else "/dbfs" + rest)
    if scheme:
        return None
    if on_databricks() and path.startswith(("/mnt/", "/FileStore/", "/databricks-datasets/")):
        return os.path.normpath("/dbfs" + path)
    return os.path.abspath(os.path.expanduser(path))
