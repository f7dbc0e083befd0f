"""Writing runs through MLflow's client, which leaves the caller's active run and settings alone."""

import json
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Dataset, DatasetInput, InputTag, Metric, Param, RunStatus, RunTag
from mlflow.exceptions import MlflowException
from mlflow.tracking.context.registry import resolve_tags
from mlflow.utils.time import get_current_time_millis

from coarse_spark.tracking.destination import Destination
from coarse_spark.tracking.params import masked, shortened
from coarse_spark.tracking.records import LoggedInput, Record

_PARENT_TAG = "mlflow.parentRunId"

# Lengths in bytes that every MLflow store accepts.
_MAX_NAME = 250
_MAX_TAG = 5_000
_MAX_PARAM = 500

_MAX_DATASET_NAME = _MAX_NAME // 2  # characters, kept from the end of the input's path or table name


class Runs:
    """One job's runs. The methods let MLflow's errors through, for `Tracker` to turn into warnings.

    Args:
        destination: Where the runs go.
        request: Makes a context that times its block. Whatever depends on the server happens inside one.
    """

    def __init__(self, destination: Destination, request: Callable[[], AbstractContextManager[None]]) -> None:
        self._request = request
        self._open: list[str] = []  # the job's run first
        self.uri = destination.prepare_store()
        with request():
            self._client = MlflowClient(self.uri, destination.registry_uri)
            self._experiment_id, self._callers_run = destination.locate(self._client)
            # The user, the source file and its commit, and on Databricks the job and the cluster.
            self._context = resolve_tags()

    def start_job(self, record: Record) -> str:
        """Open the job's run, under the caller's if there is one.

        Args:
            record: The run's name, tags, params and metrics.

        Returns:
            The run's id.
        """
        tags = dict(self._context)
        if self._callers_run:
            tags[_PARENT_TAG] = self._callers_run
        return self._start(record, tags)

    def start_child(self, record: Record, parent_id: str) -> str:
        """Open a market's or a draw's run.

        Args:
            record: The run's name, tags, params and metrics. Its files and children are not logged here.
            parent_id: The run to nest it in.

        Returns:
            The run's id.
        """
        user = self._context.get("mlflow.user", "unknown")
        return self._start(record, {_PARENT_TAG: parent_id, "job": self._open[0], "mlflow.user": user})

    def log_values(self, run_id: str, record: Record) -> None:
        """Log a record's metrics, params and tags to a run. Text that is too long for MLflow is cut."""
        now = get_current_time_millis()
        metrics = [Metric(name, value, now, step) for name, value, step in record.metrics]
        params = [Param(key, shortened(value, _MAX_PARAM)) for key, value in record.params.items()]
        tags = [RunTag(key, value) for key, value in _storable(record.tags).items()]
        with self._request():  # the client splits what exceeds the limits of one request
            self._client.log_batch(run_id, metrics, params, tags, synchronous=True)

    def log_input(self, run_id: str, read: LoggedInput) -> None:
        """Log the job's input as a run's dataset: its source, digest, schema and number of rows."""
        name = masked(read.source)
        if read.is_table:
            source_type = "delta_table"
            source = {"delta_table_name": name}
        else:
            source_type = "spark"
            source = {"path": name}
        columns = [{"name": column, "type": sql_type, "required": True} for column, sql_type in read.types.items()]
        dataset = Dataset(
            name=name[-_MAX_DATASET_NAME:],
            digest=read.digest,
            source_type=source_type,
            source=json.dumps(source),
            schema=json.dumps({"mlflow_colspec": columns}),
            profile=json.dumps({"num_rows": read.rows}),
        )
        dataset_input = DatasetInput(dataset, [InputTag("mlflow.data.context", "training")])
        with self._request():
            self._client.log_inputs(run_id, [dataset_input])

    def register(self, run_id: str, name: str) -> str:
        """Register a run's model as the next version of a registered model.

        Args:
            run_id: The run whose artifacts hold the model.
            name: The registered model, which is created if it is new.

        Returns:
            The version's number, as text.
        """
        with self._request():
            try:
                self._client.create_registered_model(name)
            except MlflowException as error:
                if "ALREADY_EXISTS" not in error.error_code:
                    raise
            source = f"{self._client.get_run(run_id).info.artifact_uri}/model"
            registered = self._client.create_model_version(name, source, run_id, await_creation_for=0)
            return str(registered.version)

    def log_files(self, run_id: str, files: Mapping[str, bytes]) -> None:
        """Upload files to a run. `files` holds each one's content, by its path among the artifacts."""
        with self.artifact_folder(run_id) as folder:
            for name, content in files.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(content)

    @contextmanager
    def artifact_folder(self, run_id: str) -> Iterator[Path]:
        """An empty folder. What the block puts in it is uploaded to the top of the run's artifacts."""
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder)
            with self._request():
                self._client.log_artifacts(run_id, folder)

    def end(self, run_id: str, status: str = "FINISHED") -> None:
        """End an open run with one of MLflow's statuses."""
        # The client's set_terminated prints links on standard output, which belongs to --json.
        store = self._client._tracking_client.store
        with self._request():
            store.update_run_info(run_id, RunStatus.from_string(status), get_current_time_millis(), None)
        self._open.remove(run_id)

    def end_job(self, status: str) -> None:
        """End the job's run. A child that is still open was cut short, so it has failed."""
        for depth, run_id in enumerate(list(self._open)):
            is_child = depth > 0
            self.end(run_id, "FAILED" if is_child else status)

    def _start(self, record: Record, tags: dict[str, str]) -> str:
        name = shortened(record.name, _MAX_NAME) or None
        with self._request():
            run = self._client.create_run(self._experiment_id, tags=_storable(tags | record.tags), run_name=name)
        self._open.append(run.info.run_id)
        self.log_values(run.info.run_id, replace(record, tags={}))
        return run.info.run_id


def _storable(tags: dict[str, str]) -> dict[str, str]:
    """The tags without credentials, and cut to a length that MLflow accepts."""
    return {key: shortened(masked(str(value)), _MAX_TAG) for key, value in tags.items()}
