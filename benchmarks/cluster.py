"""A standalone Spark master and its workers on this machine, started by pyspark's own scripts.

    with standalone_cluster(workers=2) as cluster:
        spark = SparkSession.builder.master(cluster.url).getOrCreate()

All of it listens on the loopback address. Set SPARK_LOCAL_IP=127.0.0.1 for the driver too.
"""

import os
import re
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import pyspark

LOOPBACK = "127.0.0.1"
QUICK_JAVA = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"  # for several JVMs that share the machine, each for a minute
SPARK_HOME = Path(pyspark.__file__).parent
_START_SECONDS = 120  # a daemon takes about 3 on an idle machine
_POLL_SECONDS = 0.1
# The daemons only pass messages, so Java's optimising compiler would just take a core from the executors.
_DAEMON_OPTIONS = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -Dspark.master.rest.enabled=false"


@dataclass(frozen=True)
class Daemon:
    """A server in a process group of its own, which also holds all that it starts.

    Attributes:
        process: The server.
        log: The file that has its standard output and error.
    """

    process: subprocess.Popen
    log: Path

    def wait_for(self, pattern: str) -> str:
        """Wait until the log matches a regular expression.

        Args:
            pattern: The expression.

        Returns:
            The text that it matched.

        Raises:
            RuntimeError: If the server ends first, or takes too long.
        """
        deadline = time.monotonic() + _START_SECONDS
        while True:
            text = self.log.read_text(errors="replace")
            found = re.search(pattern, text)
            if found:
                return found[0]
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"The {self.log.stem} did not start:\n{text}")
            time.sleep(_POLL_SECONDS)

    def kill(self) -> None:
        """End the server and its children without warning, as the loss of their machine would."""
        if self.process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()


@dataclass(frozen=True)
class Cluster:
    """A running cluster.

    Attributes:
        url: What `--master` takes.
        master: The master.
        workers: The workers. Each runs one executor for an application.
    """

    url: str
    master: Daemon
    workers: list[Daemon]


@contextmanager
def daemon(command: list[str], log: Path, environment: Mapping[str, str]) -> Iterator[Daemon]:
    """Run a server for as long as the block lasts.

    Args:
        command: The program and its arguments.
        log: A file for its output. It runs in that file's folder.
        environment: All of its environment variables.

    Yields:
        The server, which may not be ready yet.
    """
    with log.open("wb") as output:
        process = subprocess.Popen(
            command,
            cwd=log.parent,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
    started = Daemon(process, log)
    try:
        yield started
    finally:
        started.kill()


@contextmanager
def standalone_cluster(
    workers: int, memory: str = "4g", environment: Mapping[str, str] | None = None
) -> Iterator[Cluster]:
    """Run a master and its one-core workers for as long as the block lasts.

    Args:
        workers: How many workers.
        memory: The most that an application may ask of each as `spark.executor.memory`.
        environment: All the environment variables of the daemons, and so of the executors. By default, this process's.

    Yields:
        The cluster, once every worker has registered.

    Raises:
        RuntimeError: If a daemon does not start.
    """
    with ExitStack() as running:
        folder = Path(running.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        variables = dict(os.environ if environment is None else environment) | {
            "SPARK_HOME": str(SPARK_HOME),
            "SPARK_LOCAL_IP": LOOPBACK,
            "SPARK_LOCAL_DIRS": str(folder),
            "SPARK_DAEMON_JAVA_OPTS": _DAEMON_OPTIONS,
        }

        def start(name: str, java_class: str, *arguments: str) -> Daemon:
            command = [str(SPARK_HOME / "bin" / "spark-class"), f"org.apache.spark.deploy.{java_class}"]
            command += ["--host", LOOPBACK, "--port", "0", "--webui-port", "0", *arguments]
            return running.enter_context(daemon(command, folder / f"{name}.log", variables))

        master = start("master", "master.Master")
        url = master.wait_for(r"spark://[\d.]+:\d+(?=\s)")
        master.wait_for("New state: ALIVE")
        started = []
        for number in range(workers):
            name = f"worker{number}"
            resources = ["--cores", "1", "--memory", memory, "--work-dir", str(folder / name)]
            started.append(start(name, "worker.Worker", *resources, url))
        for worker in started:
            worker.wait_for("Successfully registered with master")
        yield Cluster(url, master, started)
