import os
import re
import signal
import subprocess
import sys
import sysconfig
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from benchmarks.cluster import standalone_cluster
from benchmarks.designs import simulate
from tests.builders import job_config

ROOT = Path(__file__).resolve().parents[2]
DRIVER_ONLY = ("coarse_spark", "pydantic", "mlflow", "click", "matplotlib", "rich", "jinja2", "yaml")
# Spark would prefer a developer's own AWS keys to those in a test's core-site.xml.
NOT_INHERITED = ("PYSPARK", "PYTHONPATH", "AWS_ACCESS_KEY", "AWS_SECRET", "AWS_SESSION_TOKEN")


def inherited_variables():
    return {name: value for name, value in os.environ.items() if not name.startswith(NOT_INHERITED)}


@pytest.fixture
def experiment_config(tmp_path):
    """A small job that uses every stage."""
    simulation = simulate("smooth", 4_000, seed=0, features=5, noise=2)
    simulation.data["city"] = (simulation.data["id"] % 2).map({0: "north", 1: "south"})
    study = {"segments": [1, 2], "draws": 4, "rounding": [1], "budget_multiples": [0.5]}
    settings = simulation.settings(market="city", segments=2, budget=4_000, study=study)
    settings["experiment"]["folds"] = 2
    return job_config(tmp_path / "job", simulation.data, **settings)


@pytest.fixture
def bare_python(tmp_path):
    """This Python with its libraries, but without the editable install of coarse-spark."""
    script = tmp_path / "python"
    libraries = sysconfig.get_paths()["purelib"]
    script.write_text(
        f'#!/bin/sh\nPYTHONPATH="${{PYTHONPATH:+$PYTHONPATH:}}{libraries}" exec "{sys.executable}" -S "$@"\n'
    )
    script.chmod(0o755)
    command = [script, "-c", "import numpy, coarse_spark"]
    probe = subprocess.run(command, cwd=tmp_path, env={}, capture_output=True, text=True)
    assert "No module named 'coarse_spark'" in probe.stderr
    return str(script)


@pytest.fixture
def launch(tmp_path):
    """Starts a process in a group of its own, which is ended with the test."""
    started = []

    def start(command, stderr=subprocess.PIPE, **variables):
        environment = inherited_variables() | {"SPARK_LOCAL_IP": "127.0.0.1"} | variables
        pipes = {"stdout": subprocess.PIPE, "stderr": stderr, "text": True}
        started.append(subprocess.Popen(command, cwd=tmp_path, env=environment, start_new_session=True, **pipes))
        return started[-1]

    yield start
    for process in started:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@pytest.fixture
def cluster():
    with standalone_cluster(workers=2, environment=inherited_variables()) as started:
        yield started


@pytest.fixture
def executor_python(tmp_path):
    """A Python with only the libraries that the manual lists for an experiment's executors, and what those require."""
    row = re.search(r"^\| Executors \| (`numpy`.*)", (ROOT / "docs/deployment.md").read_text(), re.MULTILINE)[1]
    wanted = [name for name in re.findall(r"`([\w-]+)`", row) if name != "econml"]  # which is for the forest
    site = tmp_path / "site"
    site.mkdir()
    while wanted:
        distribution = metadata.distribution(wanted.pop())
        for entry in {file.parts[0] for file in distribution.files} - {"..", "__pycache__", *os.listdir(site)}:
            (site / entry).symlink_to(distribution.locate_file(entry))
        for requirement in map(Requirement, distribution.requires or []):
            if requirement.marker is None or requirement.marker.evaluate({"extra": ""}):
                wanted.append(requirement.name)
    script = tmp_path / "executor_python"
    script.write_text(f'#!/bin/sh\nPYTHONPATH="${{PYTHONPATH:+$PYTHONPATH:}}{site}" exec "{sys.executable}" -S "$@"\n')
    script.chmod(0o755)
    probe = f"from importlib.util import find_spec; print([name for name in {DRIVER_ONLY} if find_spec(name)])"
    assert subprocess.check_output([script, "-c", probe], cwd=tmp_path, env={}, text=True) == "[]\n"
    return str(script)
