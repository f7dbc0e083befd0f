"""Finding a SparkSession, or starting a local one."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import pyspark
from pyspark.sql import SparkSession

from coarse_spark.errors import InputError
from coarse_spark.spark import daemon
from coarse_spark.spark.catalog import catalog_settings

INSTALL_JAVA = (
    "Install Java 17 (`apt install openjdk-17-jre-headless`, `brew install openjdk@17` or "
    "https://adoptium.net) and put it on PATH or in JAVA_HOME."
)
# Spark generates long methods for wide tables, which Java would otherwise interpret, at a third of the speed.
_JAVA_OPTIONS = "-XX:+UseParallelGC -XX:-DontCompileHugeMethods"
_ROOM_FOR_CLASSES = "-XX:MetaspaceSize=256m"  # or loading Spark's classes sets off several full collections
# Optimising Spark's planner would take a core for 15 s. Only code that runs for each of many rows repays it.
_OPTIMISE_HOT_CODE = (
    "-XX:Tier4InvocationThreshold=200000 -XX:Tier4MinInvocationThreshold=20000 "
    "-XX:Tier4CompileThreshold=400000 -XX:Tier4BackEdgeThreshold=400000"
)
# The code that Spark generates for a query always is such code. Java 17 can be told so.
_OPTIMISE_QUERIES_EARLY = "-XX:CompileCommand=quiet -XX:CompileCommand=CompileThresholdScaling,*GeneratedClass*::*,0.03"
_OPTIMISE_NOTHING = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=240m"
_LOOPBACK = "127.0.0.1"
_MEMORY_SHARE = 3  # Java may take a third of the memory, which leaves room for the Python workers
_GIGABYTE = 2**30
_BYTES_PER_SLOT = 2 * _GIGABYTE  # for a task's Python worker, and for its share of Java
# Set by spark-submit, Spark Connect and Databricks, whose settings are theirs to choose.
_LAUNCHER_VARIABLES = ("PYSPARK_GATEWAY_PORT", "SPARK_REMOTE", "DATABRICKS_RUNTIME_VERSION")
# Set where a server holds the catalog.
_SERVER_VARIABLES = ("SPARK_REMOTE", "SPARK_CONNECT_MODE_ENABLED", "DATABRICKS_RUNTIME_VERSION")


def get_session(modules: Sequence[str] = (), for_small_input: bool = False, with_tables: bool = True) -> SparkSession:
    """The caller's session, untouched; or one with the launcher's settings; or a quiet local one on loopback.

    The process's environment variables are left as they are.

    Args:
        modules: The libraries that a local session's workers import once for all.
        for_small_input: Whether to spare a local session the optimisations that only a long job repays.
        with_tables: Whether the job may read or write tables. A new session then gets a catalog that outlasts it.

    Raises:
        InputError: If a session must be started, and there is no Java that suits Spark.
    """
    active = SparkSession.getActiveSession()
    if active:
        return active
    if any(name in os.environ for name in _LAUNCHER_VARIABLES):
        return _started({}, with_tables)

    java = _require_java()
    settings: dict[str, str] = {}
    if not _has_spark_settings():
        settings = local_settings(for_small_input, java) | _daemon_settings(modules)
        if "SPARK_LOCAL_IP" not in os.environ:
            settings |= {"spark.driver.host": _LOOPBACK, "spark.driver.bindAddress": _LOOPBACK}
        settings["spark.app.name"] = "coarse-spark"
    spark = _started(settings, with_tables)
    if "PYSPARK_PYTHON" not in os.environ and not is_connect(spark):
        # PySpark would start the first python3 on PATH, which may lack our libraries.
        spark.sparkContext.pythonExec = sys.executable
    return spark


def _started(settings: dict[str, str], with_tables: bool) -> SparkSession:
    has_server = any(name in os.environ for name in _SERVER_VARIABLES) or os.environ.get("SPARK_API_MODE") == "connect"
    if with_tables and not has_server:
        settings = settings | catalog_settings(settings)
    return SparkSession.builder.config(map=dict(settings)).getOrCreate()


def shipped_file(name: str) -> str:
    """Where the driver finds a file that spark-submit shipped by --files."""
    from pyspark import SparkFiles

    get_session()
    path = SparkFiles.get(name)
    return path if os.path.exists(path) else name


def local_settings(for_small_input: bool = False, java: int = 17) -> dict[str, str]:
    """Spark's settings for a local session, by key, under this major version of Java. See `get_session`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    log_settings = Path(__file__).with_name("log4j2.properties").as_uri()
    java_options = [f"-Dlog4j2.configurationFile={log_settings}", _JAVA_OPTIONS, _ROOM_FOR_CLASSES]
    if for_small_input:
        java_options.append(_OPTIMISE_NOTHING)
    else:
        java_options.append(_OPTIMISE_HOT_CODE)
        if java >= 17:
            java_options.append(_OPTIMISE_QUERIES_EARLY)
    return {
        "spark.master": f"local[{_task_slots(cores)}]",
        "spark.default.parallelism": str(cores),
        "spark.driver.memory": f"{max(1, _memory_bytes() // _MEMORY_SHARE // _GIGABYTE)}g",
        "spark.driver.extraJavaOptions": " ".join(java_options),
        "spark.sql.shuffle.partitions": str(cores if for_small_input else 2 * cores),
        "spark.sql.adaptive.enabled": str(not for_small_input).lower(),  # it plans each query again at every shuffle
        "spark.sql.artifact.isolation.enabled": "false",  # or executors ask the driver for every class they look up
        "spark.sql.codegen.cache.maxEntries": "1000",  # a job compiles more than the usual 100 classes
        "spark.sql.parquet.columnarReaderBatchSize": "500",  # so that a wide table's batch fits the processor's cache
        "spark.sql.execution.arrow.pyspark.enabled": "true",
        "spark.sql.execution.arrow.maxRecordsPerBatch": "32768",
        "spark.sql.execution.arrow.maxBytesPerBatch": str(2**31 - 1),  # under any less, Spark adds them up at each row
        "spark.python.sql.dataFrameDebugging.enabled": "false",  # a dozen calls to the JVM for each operator
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
    }


def _task_slots(cores: int) -> int:
    """One more than the cores, memory allowing. Five long tasks then share two or four cores, and leave none idle."""
    has_room = _memory_bytes() >= _BYTES_PER_SLOT * (cores + 1)
    return cores + 1 if has_room and cores > 1 else cores


def _daemon_settings(modules: Sequence[str]) -> dict[str, str]:
    if sys.platform != "linux" or os.environ.get("PYSPARK_PYTHON", sys.executable) != sys.executable:
        return {}  # macOS's numerical libraries do not survive a fork
    return {
        "spark.python.daemon.module": daemon.__name__,
        f"spark.executorEnv.{daemon.MODULES_VARIABLE}": " ".join(["pandas", "pyarrow", "pyspark.worker", *modules]),
    }


def is_connect(spark: SparkSession) -> bool:
    """Whether the session is a Spark Connect client."""
    return ".connect." in type(spark).__module__


def is_local(spark: SparkSession) -> bool:
    """Whether the driver and the executors are one Java process on this machine."""
    return not is_connect(spark) and bool(re.fullmatch(r"local(\[.*\])?", spark.conf.get("spark.master", None) or ""))


def _has_spark_settings() -> bool:
    folders = [os.environ.get("SPARK_CONF_DIR"), os.environ.get("SPARK_HOME") and f"{os.environ['SPARK_HOME']}/conf"]
    has_defaults = any(folder and Path(folder, "spark-defaults.conf").exists() for folder in folders)
    return has_defaults or "PYSPARK_SUBMIT_ARGS" in os.environ or "MASTER" in os.environ


def _memory_bytes() -> int:
    """The machine's memory, or the container's limit where that is lower."""
    if not hasattr(os, "sysconf"):
        return 8 * _GIGABYTE
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limit = Path("/sys/fs/cgroup/memory.max")
    if limit.exists() and limit.read_text().strip().isdigit():
        memory = min(memory, int(limit.read_text()))
    return memory


def _require_java() -> int:
    """Its major version."""
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=str(Path(home, "bin")) if home else None)
    if java is None:
        where = f"in JAVA_HOME ({home})" if home else "on PATH"
        raise InputError(f"Spark needs Java, and there is none {where}. {INSTALL_JAVA}")
    answer = subprocess.run([java, "-version"], capture_output=True, text=True, check=False)
    version = re.search(r'version "(?:1\.)?(\d+)', answer.stderr)
    if answer.returncode or version is None:
        raise InputError(f"Spark needs Java, and {java} does not run. {INSTALL_JAVA}")
    check_java(int(version[1]), pyspark.__version__)
    return int(version[1])


def check_java(java: int, spark: str) -> None:
    """Raise InputError unless this major version of Java suits this release of Spark."""
    is_old_spark = int(spark.split(".")[0]) < 4
    if java < (8 if is_old_spark else 17):
        raise InputError(f"Java {java} is too old for Spark {spark}. {INSTALL_JAVA}")
    if is_old_spark and java >= 21:
        raise InputError(f"Arrow in Spark {spark} fails on Java {java}. {INSTALL_JAVA} Or use Spark 4.")
