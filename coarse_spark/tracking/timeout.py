"""The limit on how long a job waits for MLflow."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from queue import SimpleQueue
from time import monotonic

_PROMPT_SECONDS = 1.0  # quicker requests do not count, so a healthy server gets a large study whole
_POLL_SECONDS = 0.05  # how late the job may notice that the time is up
_THREAD_NAME = "coarse-spark-tracking"


class TimeLimitedTasks:
    """Runs tasks in order on a daemon thread, which cannot keep the process alive.

    Args:
        timeout: How many seconds slow requests may take in all before `wait` gives up.

    Attributes:
        gave_up: Whether that has happened. From then on, `wait` returns at once.
    """

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._tasks: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._slow_seconds = 0.0
        self._request_began: float | None = None
        self._all_done = threading.Event()
        self._all_done.set()
        self.gave_up = False
        threading.Thread(target=self._work, name=_THREAD_NAME, daemon=True).start()

    def submit(self, task: Callable[[], None]) -> None:
        """Queue a task and return at once. The task must not raise, as that would end the thread."""
        self._all_done = threading.Event()
        self._tasks.put(task)
        self._tasks.put(self._all_done.set)

    def wait(self) -> bool:
        """Wait for the tasks submitted so far. False if slow requests have taken `timeout` seconds in all."""
        while not self.gave_up and not self._all_done.wait(_POLL_SECONDS):
            pending = self._slow_pending_seconds()
            self.gave_up = pending > 0 and self._slow_seconds + pending > self._timeout
        return not self.gave_up

    def stop(self) -> None:
        """Let the thread end after the tasks submitted so far."""
        self._tasks.put(None)

    @contextmanager
    def request(self) -> Iterator[None]:
        """Mark the part of a task that depends on the tracking server."""
        self._request_began = monotonic()
        try:
            yield
        finally:
            seconds = self._slow_pending_seconds()
            self._request_began = None  # first, so that `wait` cannot count this request twice
            self._slow_seconds += seconds

    def _slow_pending_seconds(self) -> float:
        """How long the current request has taken; 0 if there is none, or if it still counts as prompt."""
        began = self._request_began
        seconds = 0.0 if began is None else monotonic() - began
        return seconds if seconds > _PROMPT_SECONDS else 0.0

    def _work(self) -> None:
        while True:
            task = self._tasks.get()
            if task is None:  # put there by `stop`
                return
            task()


def import_mlflow_quietly() -> None:
    """Import MLflow and drop the notices that it logs from our thread; the caller's own stay as they are."""
    logging.getLogger("mlflow.agent.hint").addFilter(_is_worth_showing)
    import mlflow  # noqa: F401

    for name in ("mlflow", "alembic"):
        for handler in logging.getLogger(name).handlers:
            handler.addFilter(_is_worth_showing)


def _is_worth_showing(record: logging.LogRecord) -> bool:
    return record.threadName != _THREAD_NAME or record.levelno >= logging.WARNING
