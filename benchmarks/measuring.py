"""Running cases, timing them and printing."""

import multiprocessing
import os
import statistics
import time
from collections.abc import Callable, Collection, Sequence
from typing import Any


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median of the times, and the last result."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds), result


def in_turns(works: Sequence[Callable[[], Any]], rounds: int) -> list[float]:
    """Each one's median time. They take turns, so that a machine whose speed drifts favours none."""
    seconds = [[timed(work)[0] for work in works] for _ in range(rounds)]
    return [statistics.median(own) for own in zip(*seconds, strict=True)]


def chosen_cases(names: Collection[str]) -> list[str]:
    """Those of a suite's cases that CASES names, as in CASES=quick,scans. Without it, all of them."""
    chosen = os.environ.get("CASES", ",".join(names)).split(",")
    if unknown := set(chosen) - set(names):
        raise SystemExit(f"CASES: there is no {', '.join(unknown)}. Choose from {', '.join(names)}.")
    return chosen


def show(label: str, *figures: str) -> None:
    print(f"{label:<46}{', '.join(figures)}", flush=True)


def in_processes(work: Callable[..., Any], cases: Sequence[tuple]) -> list:
    """`work` on each case's arguments, with a process and one thread for each core."""
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with multiprocessing.get_context("spawn").Pool() as pool:
        return pool.starmap(work, cases, chunksize=1)
