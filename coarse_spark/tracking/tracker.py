"""Tracking one job in MLflow, without ever failing it."""

import json
import shlex
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import yaml

from coarse_spark.config.schema import Tracking
from coarse_spark.errors import InputError
from coarse_spark.summary import Evaluated, Summary
from coarse_spark.tracking.destination import Destination
from coarse_spark.tracking.params import flat_params, masked, shortened
from coarse_spark.tracking.records import LoggedInput, LoggedModel, Record, evaluation_record, job_record
from coarse_spark.tracking.timeout import TimeLimitedTasks, import_mlflow_quietly
from coarse_spark.version import __version__

_MAX_CAUSE = 400  # bytes; a server's error can be a whole page


class Tracker:
    """The context of one job's MLflow run. `source` names the input, and `config` is JSON that is not yet masked.

    Entering returns at once, as MLflow is imported and the run opened in the background. An exception in the block
    marks the open runs failed. Trouble with MLflow never raises: read `warnings` after the block.
    """

    def __init__(self, settings: Tracking, source: str, config: dict[str, Any]) -> None:
        self._settings, self._source, self._config = settings, source, masked(config)
        self._run_id = ""
        self._failed = False
        # A client may reach the server and yet lack the right to its artifact store; metrics are still worth logging.
        self._artifacts_work = False
        self.warnings: list[str] = []
        self.ui_command: str | None = None
        self.registered: str | None = None

    def __enter__(self) -> "Tracker":
        self._destination = destination = Destination(self._settings)
        destination.check_model_name(self._settings.register_as)
        self._tasks = TimeLimitedTasks(self._settings.timeout)
        if self._settings.enabled:
            self._tasks.submit(lambda: self._attempt("open a run", lambda: self._open(destination)))
            self._submit("log the config", self._log_config)
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._failed = error is not None
        self._submit("end the run", lambda: self._runs.end_job("FAILED" if self._failed else "FINISHED"))
        self._tasks.stop()
        self._wait()

    @property
    def run_id(self) -> str | None:
        """The job's run, or None when tracking is off or no run could be opened in time."""
        if not self._run_id:
            self._wait()
        return self._run_id or None

    def early_warnings(self) -> list[str]:
        """So that whoever waits for a long job learns at its start that it will not be tracked."""
        return [reason] if self._settings.enabled and (reason := self._destination.unreachable()) else []

    def log(
        self,
        summary: Summary | Evaluated,
        artifacts: Mapping[str, bytes] | None = None,
        model: LoggedModel | None = None,
        read: LoggedInput | None = None,
    ) -> None:
        """Log the job's results, once. Each part is tried even if another fails."""
        self._submit("log the artifacts", lambda: self._log_artifacts(summary, artifacts or {}))
        self._submit("log the results", lambda: self._log_results(summary))
        if read:
            self._submit("log the input", lambda: self._runs.log_input(self._run_id, read))
        if model and self._settings.log_model:
            self._submit("log the model", lambda: self._log_model(model))
        self._wait()

    def _submit(self, action: str, task: Callable[[], None]) -> None:
        self._tasks.submit(lambda: self._attempt(action, task) if self._run_id else None)

    def _attempt(self, action: str, task: Callable[[], None]) -> None:
        try:
            task()
        except Exception as error:
            self.warnings.append(f"MLflow could not {action}: {_cause(error)}")

    def _wait(self) -> None:
        if not self._tasks.gave_up and not self._tasks.wait():
            self.warnings.append(
                f"MLflow did not answer within {self._settings.timeout:g} s, so its record of this job is "
                "missing or incomplete. Check the tracking server, or raise mlflow.timeout."
            )

    def _open(self, destination: Destination) -> None:
        import_mlflow_quietly()
        from coarse_spark.tracking.runs import Runs

        self._runs: Runs = Runs(destination, self._tasks.request)
        self.warnings += destination.notes
        tags = {"level": "job", "input": self._source, "version": __version__}
        self._run_id = self._runs.start_job(Record(self._settings.run_name or "", tags))
        if not destination.given_uri:
            script = Path(sys.executable).with_name("mlflow")  # not on PATH unless its environment is activated
            command = str(script) if script.exists() else "mlflow"
            self.ui_command = shlex.join([command, "ui", "--backend-store-uri", self._runs.uri])

    def _log_config(self) -> None:
        self._runs.log_values(self._run_id, Record(params=flat_params(self._config)))
        self._runs.log_files(self._run_id, {"config.yaml": yaml.safe_dump(self._config, sort_keys=False).encode()})
        self._artifacts_work = True

    def _log_results(self, summary: Summary | Evaluated) -> None:
        job, warnings = job_record(summary) if isinstance(summary, Summary) else (evaluation_record(summary), [])
        self.warnings += warnings
        self._runs.log_values(self._run_id, job)
        self._log_children(job, self._run_id)

    def _log_children(self, parent: Record, parent_id: str) -> None:
        for record in parent.children:
            run_id = self._runs.start_child(record, parent_id)
            self._log_children(record, run_id)
            if self._failed:  # interrupted, and the runs left open are about to be marked
                return
            if record.files and self._artifacts_work:
                self._runs.log_files(run_id, record.files)
            self._runs.end(run_id)

    def _log_artifacts(self, summary: Summary | Evaluated, artifacts: Mapping[str, bytes]) -> None:
        frames = summary.frames if isinstance(summary, Summary) else {}
        tables = {f"tables/{name}.csv": table.to_csv(index=False).encode() for name, table in frames.items()}
        summary_json = json.dumps(masked(summary.to_json()), indent=2).encode()
        self._runs.log_files(self._run_id, {**tables, **artifacts, "summary.json": summary_json})

    def _log_model(self, model: LoggedModel) -> None:
        from coarse_spark.tracking.model import Typing, save_model

        typing: Typing = "where_safe" if self._settings.register_as else "none"
        if self._destination.is_unity_catalog:
            typing = "all"
        with self._runs.artifact_folder(self._run_id) as folder:
            save_model(model, folder / "model", self._run_id, typing)
        if name := self._settings.register_as:
            self._attempt(f"register the model as {name!r}", lambda: self._register(name))

    def _register(self, name: str) -> None:
        self.registered = f"models:/{name}/{self._runs.register(self._run_id, name)}"
        self._runs.log_values(self._run_id, Record(tags={"registered_as": self.registered}))


def check_tracking(settings: Tracking) -> None:
    """Raises what a job would only warn of. Opens no run, and creates no store."""
    destination = Destination(settings)
    destination.check_model_name(settings.register_as)
    uri = destination.given_uri or ""
    failures: list[str] = []
    if (
        not settings.enabled
        or uri.startswith(("sqlite:", "file:"))
        or not (uri.startswith("databricks") or "://" in uri)
    ):
        return
    if reason := destination.unreachable():
        raise InputError(reason)

    def ask() -> None:
        import_mlflow_quietly()
        from mlflow import MlflowClient

        try:
            with tasks.request():
                MlflowClient(uri).search_experiments(max_results=1)
        except Exception as error:
            failures.append(_cause(error))

    tasks = TimeLimitedTasks(settings.timeout)
    tasks.submit(ask)
    tasks.stop()
    if not tasks.wait() or failures:
        raise InputError(
            f"MLflow at {masked(uri)} cannot be used: {failures[0] if failures else 'it does not answer'}. Check "
            "mlflow.tracking_uri and your credentials, or set mlflow.enabled: false."
        )


def _cause(error: Exception) -> str:
    return shortened(masked(" ".join(str(error).split())), _MAX_CAUSE) or type(error).__name__
