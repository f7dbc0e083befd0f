"""The output folder: each run has a folder of its own, and summary.json points to the last complete one."""

import hashlib
import json
import re
import secrets
from contextlib import suppress
from datetime import datetime, timedelta, timezone
from functools import partial
from typing import TYPE_CHECKING, Any

from coarse_spark.data.storage import files
from coarse_spark.errors import InputError, listing

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from coarse_spark.config.schema import Input, Output

_MARKER = "_coarse_spark_output"
_SUMMARY = "summary.json"
_POLICY = "policy.json"
_FOLDER = re.compile(r"\d{8}T\d{6}Z-[0-9a-f]{8}")  # of a run, or of curves
_LONGEST_JOB = timedelta(days=2)
_FILE_BROWSER_FILES = (".DS_Store", "Thumbs.db", "desktop.ini")


class OutputFolder:
    """Nothing here is overwritten except small pointer files, and those atomically."""

    def __init__(self, output: "Output", source: "Input") -> None:
        self.path, self._table, self._source = output.path, output.table, source
        self._inside = partial(files.join, self.path)
        self._unfinished: str | None = None
        self._published = ""

    def check(self, spark: "SparkSession") -> None:
        """Refuse an output that would touch the input or someone else's data. Writes nothing."""
        place = input_place(spark, self._source)
        is_earlier_result = place and any(files.contains(self._inside(part), place) for part in ("runs", "curves"))
        if place and not is_earlier_result:
            refuse_overlap(self.path, place)
        refuse_foreign_files(self.path, _MARKER, "coarse-spark")
        if self._table:
            from coarse_spark.data.storage import tables

            tables.refuse_input(spark, self._table, self._source.table, place)
            tables.require_replaceable(spark, self._table)

    def try_writing(self, spark: "SparkSession") -> None:
        """By the driver and by Spark, which must see the same folder. Leaves nothing behind."""
        missing: list[str] = []
        folder = self.path
        while not files.exists(folder) and folder != files.parent(folder):
            missing, folder = [*missing, folder], files.parent(folder)
        trial = self._inside(f".{_MARKER}.{secrets.token_hex(4)}")
        try:
            files.write_atomic(files.join(trial, "driver"), b"")
            try:
                spark.range(0, 1, 1, 1).write.parquet(files.spark_path(files.join(trial, "spark")))
            except Exception as error:  # Py4J's, gRPC's or Spark's own
                reason = " ".join(str(error).split("\n\tat ")[0].split())[:300]
                raise InputError(
                    f"output: Spark cannot write to {self.path}: {reason}. Give the cluster access."
                ) from error
            if not any(name.endswith(".parquet") for name in files.list_files(trial)):
                raise InputError(
                    f"output: the executors and the driver do not see the same {self.path}. Give a URI or a folder "
                    "that all the machines share."
                )
        finally:
            with suppress(InputError):
                files.remove_folder(trial)
            for folder in missing:
                files.remove_if_empty(folder)

    def prune(self, spark: "SparkSession", keep: int) -> None:
        """Delete the complete runs beyond the newest `keep`, and the curves that only deleted runs used."""
        place, names = input_place(spark, self._source), _contents(self._inside("runs"))
        summaries = {name: self._inside("runs", name, _SUMMARY) for name in names if _FOLDER.fullmatch(name)}
        complete = {name: json.loads(files.read_bytes(path)) for name, path in summaries.items() if files.exists(path)}
        current = json.loads(files.read_bytes(self._inside(_SUMMARY)))
        newest = sorted(complete, key=lambda name: (name == self._published, name))[-keep:]

        def removed(kind: str, name: str) -> bool:
            if is_spare := not (place and files.contains(self._inside(kind, name), place)):
                files.remove_folder(self._inside(kind, name))
            return is_spare

        kept = [own for name, own in complete.items() if name in newest or own == current or not removed("runs", name)]
        # A job that is still running may be reading any curves. One begun so long ago has been killed.
        if max(summaries.keys() - complete.keys(), default="") < _stamp(datetime.now(timezone.utc) - _LONGEST_JOB):
            used = {files.base_name(files.parent(own["curves"])) for own in kept if own.get("curves")}
            for name in _contents(self._inside("curves")):
                pointer = self._inside("curves", name)
                folder = files.read_bytes(pointer).decode().strip() if name.endswith(".txt") else ""
                if _FOLDER.fullmatch(folder) and folder not in used and removed("curves", folder):
                    files.remove_file(pointer)

    def begin(self, spark: "SparkSession") -> str:
        """Check and claim the output, and return the folder for this run's files."""
        self.check(spark)
        self._unfinished = self._new_folder("runs")
        files.make_folder(self._unfinished)
        return self._unfinished

    def publish(self, summary: dict[str, Any]) -> None:
        """Make this run the output's result. Call it last. Curves alone do not displace an earlier policy."""
        if self._unfinished is None:
            raise RuntimeError("publish() needs a run: call begin() first")
        data = (json.dumps(summary, indent=2, allow_nan=False) + "\n").encode()
        files.write_atomic(files.join(self._unfinished, _SUMMARY), data)
        # From here on the top summary may point to this run, so discard() must leave it.
        self._published, self._unfinished = files.base_name(self._unfinished), None
        with suppress(InputError):  # There is no earlier policy.
            if not summary.get("policy") and latest_policy(self.path):
                return
        files.write_atomic(self._inside(_SUMMARY), data)

    def discard(self) -> None:
        """Remove this run's folder, unless it was published."""
        if self._unfinished:
            files.remove_folder(self._unfinished)

    def new_curves_folder(self) -> str:
        """A path that does not exist yet. Curves live outside the runs, so that they outlast a failed one."""
        return self._new_folder("curves")

    def record_curves(self, digest: str, folder: str) -> None:
        """Note that `folder`, from new_curves_folder(), is complete."""
        files.write_atomic(self._curves_pointer(digest), files.base_name(folder).encode())

    def finished_curves(self, digest: str) -> str | None:
        pointer = self._curves_pointer(digest)
        name = files.read_bytes(pointer).decode().strip() if files.exists(pointer) else None
        folder = name and self._inside("curves", name)
        return folder if folder and _contents(folder) else None

    def _new_folder(self, kind: str) -> str:
        """Mark the output as ours, and name a folder in it that no other job will."""
        if not files.exists(self._inside(_MARKER)):
            files.write_atomic(self._inside(_MARKER), b"coarse-spark writes its results to this folder.\n")
        return self._inside(kind, f"{_stamp(datetime.now(timezone.utc))}-{secrets.token_hex(4)}")

    def _curves_pointer(self, digest: str) -> str:
        return self._inside("curves", hashlib.sha256(digest.encode()).hexdigest()[:32] + ".txt")


def _stamp(time: datetime) -> str:
    return f"{time:%Y%m%dT%H%M%SZ}"


def latest_policy(path: str) -> str:
    """The policy file that `path` stands for: itself, a run's, or that of an output's last complete run."""
    if files.exists(path) and not files.is_folder(path):
        return path
    if files.exists(policy := files.join(path, _POLICY)):
        return policy
    if not files.exists(summary := files.join(path, _SUMMARY)):
        problem = f"{path} holds no finished run" if files.exists(path) else f"There is no policy at {path}"
        raise InputError(f"{problem}. Give a {_POLICY} or the output folder of a finished run.")
    try:
        *_, run, name = json.loads(files.read_bytes(summary))["policy"].replace("\\", "/").split("/")
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{summary} names no policy. Make one with `coarse-spark run`.") from error
    # Only the run's name is taken from the summary, so that a moved or copied folder uses its own files.
    if not files.exists(policy := files.join(path, "runs", run, name)):
        raise InputError(f"{summary} points to {policy}, which is gone. Run the job again.")
    return policy


def input_place(spark: "SparkSession", source: "Input") -> str | None:
    """Where the input's files are, if that can be known."""
    if not source.table:
        return source.path
    from coarse_spark.data.storage import tables  # Imported late: latest_policy must work without Spark.

    return tables.table_details(spark, source.table).get("Location") or None


def refuse_overlap(output: str, place: str) -> None:
    holds, lies_inside = files.contains(output, place), files.contains(place, output)
    if holds or lies_inside:
        relation = "is" if holds and lies_inside else "contains" if holds else "lies inside"
        raise InputError(f"The output {output} {relation} the input {place}. Choose a folder apart from the input.")


def refuse_foreign_files(path: str, marker: str, writer: str, prefixes: tuple[str, ...] = ("",)) -> None:
    """Refuse a folder with files, unless `writer` left its `marker` there and their names begin with `prefixes`."""
    # Listed before the marker is looked for, as a job that starts meanwhile writes the marker first.
    names = [name for name in _contents(path) if not name.startswith(f".{marker}.")]
    is_marked = files.exists(files.join(path, marker))
    if foreign := [name for name in names if not (is_marked and name.startswith(prefixes))]:
        raise InputError(
            f"The output folder {path} holds files that {writer} did not write ({listing(foreign, 3)}). "
            "Choose a new or empty folder."
        )


def _contents(path: str) -> list[str]:
    """The names in an output folder, which need not exist yet."""
    if not files.exists(path):
        return []
    if not files.is_folder(path):
        raise InputError(f"The output {path} is a file. Choose a new or empty folder.")
    return [name for name in files.list_names(path) if name not in _FILE_BROWSER_FILES]
