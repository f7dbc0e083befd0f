"""Where a job's runs go: the store, the experiment and the run that they nest in."""

import os
import re
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from coarse_spark.config.schema import Tracking
from coarse_spark.errors import InputError
from coarse_spark.tracking.params import masked

if TYPE_CHECKING:
    from mlflow import MlflowClient

_ANSWER_SECONDS = 3  # how long a server has to answer the health check
DEFAULT_EXPERIMENT = "coarse-spark"
# Databricks names an experiment by its path in the workspace, and every workspace has this folder.
_DATABRICKS_FOLDER = "/Shared"
_UNITY_CATALOG_NAME = re.compile(r"[^.\s/]+\.[^.\s/]+\.[^.\s/]+")  # catalog.schema.name


class Destination:
    """The store, registry and experiment to use: the config's, or else those that the caller has set for MLflow.

    Make it on the caller's thread, as the active run belongs to a thread. Making it does not import MLflow.

    Args:
        settings: The config's `mlflow` section.

    Attributes:
        given_uri: The tracking URI, if there is one. Otherwise the store is mlflow.db in the working directory.
        registry_uri: The model registry's URI, or None for MLflow's default.
        notes: Warnings for the user, which `locate` adds to.
    """

    def __init__(self, settings: Tracking) -> None:
        uri = os.environ.get("MLFLOW_TRACKING_URI")
        experiment_id = os.environ.get("MLFLOW_EXPERIMENT_ID")  # mlflow.set_experiment sets it too
        self._callers_run = os.environ.get("MLFLOW_RUN_ID")
        registry = os.environ.get("MLFLOW_REGISTRY_URI")  # mlflow.set_registry_uri sets it too
        if "mlflow" in sys.modules:
            import mlflow

            active = mlflow.active_run()
            if active:
                self._callers_run = active.info.run_id
            if active or experiment_id or mlflow.is_tracking_uri_set():
                uri = mlflow.get_tracking_uri()
        if not uri and "DATABRICKS_RUNTIME_VERSION" in os.environ:
            uri = "databricks"
        self.given_uri = settings.tracking_uri or uri
        self.registry_uri = registry or _default_registry(self.given_uri)
        self.notes: list[str] = []
        self._folder = Path.cwd()
        self._configured_experiment = settings.experiment
        self._callers_experiment_id = experiment_id if self.given_uri == uri else None  # an id belongs to its store
        self._fallback_experiment = os.environ.get("MLFLOW_EXPERIMENT_NAME") or DEFAULT_EXPERIMENT

    @property
    def is_unity_catalog(self) -> bool:
        """Whether models are registered in Unity Catalog."""
        return (self.registry_uri or "").startswith(("databricks-uc", "uc:"))

    def check_model_name(self, name: str | None) -> None:
        """Check the form of the name that a model will be registered under.

        Args:
            name: The config's `mlflow.register_as`, if it is set.

        Raises:
            InputError: If the registry is Unity Catalog and the name is not catalog.schema.name.
        """
        if name and self.is_unity_catalog and not _UNITY_CATALOG_NAME.fullmatch(name):
            raise InputError(
                f"mlflow.register_as: Unity Catalog names a model as catalog.schema.name, with no spaces or slashes, "
                f"and {name!r} is not such a name."
            )

    def unreachable(self) -> str | None:
        """Ask the tracking server once whether it is up. MLflow's client would retry for minutes.

        Returns:
            A message if it does not answer. None if it does, or if the store is not an HTTP server.
        """
        if not (self.given_uri or "").startswith(("http://", "https://")):
            return None
        import requests  # MLflow's own choice, with the same proxies and certificates

        verify = os.environ.get("MLFLOW_TRACKING_SERVER_CERT_PATH") or True
        try:
            requests.get(f"{str(self.given_uri).rstrip('/')}/health", timeout=_ANSWER_SECONDS, verify=verify)
        except requests.exceptions.SSLError:  # it answers, and the client may have been given more to go on
            return None
        except requests.RequestException as error:
            return (
                f"The MLflow server at {masked(self.given_uri)} does not answer ({type(error).__name__}). Start it, "
                "correct mlflow.tracking_uri, or set mlflow.enabled: false."
            )
        return None

    def prepare_store(self) -> str:
        """Return the store's URI, after creating the store if it is a SQLite file that does not exist."""
        uri = self.given_uri or _sqlite_uri(self._folder / "mlflow.db")
        if uri.startswith("sqlite:///"):
            _create_unless_present(uri, self._folder)
        return uri

    def locate(self, client: "MlflowClient") -> tuple[str, str | None]:
        """Find the experiment, creating or restoring it if need be, and the run to nest in.

        The config's experiment comes first, then that of the caller's run, then the one that the caller has set, and
        last `DEFAULT_EXPERIMENT`.

        Args:
            client: A client of the store.

        Returns:
            The experiment's id, and the id of the caller's run if this store holds one.

        Raises:
            MlflowException: If the store refuses a request.
        """
        from mlflow.exceptions import MlflowException

        parent = None
        if self._callers_run:
            try:
                parent = client.get_run(self._callers_run).info
            except MlflowException as error:
                if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                    raise
        experiment_id = parent.experiment_id if parent else self._callers_experiment_id
        if self._configured_experiment or not experiment_id:
            experiment_id = self._experiment_named(client, self._configured_experiment or self._fallback_experiment)
        parent_id = parent.run_id if parent else None
        return experiment_id, parent_id

    def _experiment_named(self, client: "MlflowClient", name: str) -> str:
        """The id of the experiment with this name, which is created if it is missing and restored if it was deleted."""
        from mlflow.exceptions import MlflowException

        name = experiment_path(name, self.given_uri or "")
        existing = client.get_experiment_by_name(name)
        if existing:
            if existing.lifecycle_stage == "deleted":  # it keeps its name, and takes no runs
                client.restore_experiment(existing.experiment_id)
                self.notes.append(
                    f"The MLflow experiment {name!r} had been deleted, and is restored with its runs. To start afresh, "
                    "set mlflow.experiment to another name."
                )
            return existing.experiment_id
        artifact_location = None if self.given_uri else str(self._folder / "mlruns")
        try:
            return client.create_experiment(name, artifact_location)
        except MlflowException:
            created_meanwhile = client.get_experiment_by_name(name)
            if created_meanwhile:
                return created_meanwhile.experiment_id
            raise


def experiment_path(name: str, tracking_uri: str) -> str:
    """An experiment's name in this store. On Databricks, one that is not yet a path goes in the shared folder."""
    if _is_databricks(tracking_uri) and not name.startswith("/"):
        return f"{_DATABRICKS_FOLDER}/{name}"
    return name


def _default_registry(tracking_uri: str | None) -> str | None:
    """Unity Catalog is Databricks' registry unless the caller names another; older clients must be told so."""
    if not tracking_uri or not _is_databricks(tracking_uri):
        return None
    profile = tracking_uri.removeprefix("databricks")
    return f"databricks-uc{profile}"


def _is_databricks(tracking_uri: str) -> bool:
    return tracking_uri.partition(":")[0] == "databricks"


def _sqlite_uri(database: Path) -> str:
    from sqlalchemy.engine import URL

    return URL.create("sqlite", database=database.as_posix()).render_as_string()


def _create_unless_present(uri: str, folder: Path) -> None:
    """Create a missing SQLite store whole, so that neither a second job nor a kill finds it half built."""
    from mlflow import MlflowClient
    from sqlalchemy.engine import make_url

    database = folder / str(make_url(uri).database)
    if database.exists():
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        built = Path(scratch, "mlflow.db")
        MlflowClient(_sqlite_uri(built))
        database.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=database.parent, prefix=".mlflow-") as beside:
            copy = shutil.copy(built, beside)
            with suppress(OSError):
                os.link(copy, database)  # unlike a rename, a link never replaces another job's store
            if not database.exists():  # a file system without links
                os.replace(copy, database)
