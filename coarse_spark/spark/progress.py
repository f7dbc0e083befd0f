"""Telling whoever waits how far a job is, and timing its stages."""

import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from rich.console import Console

_LONG_STAGES = ("read", "estimate", "study")  # whose start a log shows too
_Item = TypeVar("_Item")


class Progress:
    """Shows how far a job is: bars on a terminal, a line per stage in a log, and nothing without a console.

    Args:
        console: Where to write, if anywhere.

    Attributes:
        seconds: The time that each stage has taken, by its name.
    """

    def __init__(self, console: "Console | None" = None) -> None:
        from rich import progress  # executors import the solver, and need not have Rich

        self.seconds: dict[str, float] = {}
        self._console = console
        columns = (progress.SpinnerColumn(), "{task.description}", progress.BarColumn(), progress.TimeElapsedColumn())
        # Notebooks and some job runners claim colour, which Rich takes for a terminal, and then keep every frame.
        hidden = console is None or console.is_jupyter or not (console.is_terminal and console.file.isatty())
        self._bars = progress.Progress(*columns, console=console, transient=True, redirect_stdout=False, disable=hidden)

    @classmethod
    def on_standard_error(cls) -> "Progress":
        """Progress that is written to standard error."""
        from rich.console import Console

        force_terminal = None if sys.stderr.isatty() else False  # None leaves it to Rich
        return cls(Console(stderr=True, force_jupyter=False, force_terminal=force_terminal))

    @classmethod
    def for_notebook(cls) -> "Progress":
        """Plain lines where a person is watching a cell run, and nothing in a program."""
        get_ipython = getattr(sys.modules.get("IPython"), "get_ipython", None)
        if get_ipython is not None and hasattr(get_ipython(), "kernel"):
            return cls.on_standard_error()
        return cls()

    @contextmanager
    def stage(self, name: str, quiet: bool = False) -> Iterator[None]:
        """Show and time a block as a stage of the job.

        Args:
            name: The stage's name. The block's time adds to any that the stage has so far.
            quiet: Whether the block is only the beginning of its stage, so that no time is reported yet.
        """
        started = time.perf_counter()
        if self._bars.disable and name in _LONG_STAGES and name not in self.seconds:
            self.say(f"{name} started")
        label = name.replace("_", "-")
        task = self._bars.add_task(label.capitalize(), total=None)
        try:
            with nullcontext() if self._bars.disable else self._bars:
                yield
        finally:
            self._bars.remove_task(task)
        self.seconds[name] = round(self.seconds.get(name, 0) + time.perf_counter() - started, 2)
        if not quiet:
            self.say(f"{label}: {self.seconds[name]:.1f} s")

    def track(self, items: Sequence[_Item], description: str) -> Iterator[_Item]:
        """Go through items under a bar.

        Args:
            items: What to go through.
            description: The bar's label.

        Yields:
            Each item. The bar advances when the next is asked for.
        """
        task = self._bars.add_task(f"  {description}", total=len(items))
        try:
            for item in items:
                yield item
                self._bars.advance(task)
        finally:
            self._bars.remove_task(task)

    def note_tracking(self, troubles: Sequence[str], ui_command: str | None) -> None:
        """Report on logging to MLflow.

        Args:
            troubles: What went wrong. Each is a warning.
            ui_command: The command that shows the runs, if there is one.
        """
        for trouble in troubles:
            self.warn(trouble)
        if ui_command:
            self.say(f"Compare runs in MLflow: {ui_command}")

    def warn(self, trouble: str) -> None:
        """Write a warning to the console or, without one, issue it as a Python warning."""
        if self._console:
            self._console.print(f"Warning: {trouble}", style="yellow", markup=False, highlight=False, soft_wrap=True)
        else:
            warnings.warn(trouble, stacklevel=5)

    def say(self, line: str) -> None:
        """Write a line to the console, if there is one."""
        if self._console:
            self._console.print(line, style="dim", markup=False, highlight=False, soft_wrap=True)
