"""The peak memory of a job's processes. Linux only."""

import os
import subprocess
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

_DRIVER = "driver's Python"
_JVM = "JVM"
_WORKER = "largest Python worker"


def run_with_peaks(command: Sequence[str], folder: Path) -> tuple[str, dict[str, float]]:
    """Run a command in a folder. Returns what it printed, and each kind of process's peak resident size in MB."""
    peaks = dict.fromkeys((_DRIVER, _WORKER, _JVM), 0.0)
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).resolve().parents[1])}
    with tempfile.TemporaryFile("w+") as printed:
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=printed, stderr=subprocess.STDOUT)
        while process.poll() is None:
            for pid in _family(process.pid):
                with suppress(OSError, KeyError):  # it has just ended
                    status = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
                    kind = _kind(status["Name"], is_root=pid == process.pid)
                    peaks[kind] = max(peaks[kind], int(status["VmHWM"].split()[0]) / 1024)
            time.sleep(1)
        printed.seek(0)
        output = printed.read()
    if process.returncode:
        raise RuntimeError(f"The job failed:\n{output}")
    return output, peaks


def _kind(name: str, is_root: bool) -> str:
    if is_root:
        return _DRIVER
    return _JVM if "java" in name else _WORKER


def _family(root: int) -> list[int]:
    """A process and all its descendants."""
    parents = {}
    for pid in filter(str.isdigit, os.listdir("/proc")):
        with suppress(OSError):
            parents[int(pid)] = int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])
    family = [root]
    for member in family:
        family += [pid for pid, parent in parents.items() if parent == member]
    return family
