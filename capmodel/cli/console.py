"""A command's dealings with the outside: output, progress, signals, and errors as exit codes."""

import logging
import os
import signal
import sys
import time
import traceback
from collections.abc import Sequence
from functools import partial
from types import TracebackType
from typing import Any, TextIO

from capmodel.errors import CapmodelError, RunError, WaitingForResults

# Seconds between plain progress lines, and before any progress is shown at all.
_PLAIN_INTERVAL, _BAR_DELAY = 10.0, 0.3


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows
    )


def _write(stream: TextIO | None, text: str) -> None:
    """Print a line, replacing control characters and any that cannot be encoded. A closed pipe is no error."""
    if stream is None:
        return
    text = "".join(each if each.isprintable() or each == "\n" else "?" for each in text)
    try:
        stream.write(text.encode(stream.encoding or "utf-8", "replace").decode(stream.encoding or "utf-8") + "\n")
        stream.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        if stream is sys.stdout and not isinstance(error, BrokenPipeError):
            raise RunError(f"the result cannot be printed: {error.strerror}.") from error


class _Stopped(KeyboardInterrupt):
    pass


def _stop(number: int, _: object) -> None:
    raise _Stopped(number)


def _before_fork() -> None:
    if sys.platform != "win32" and signal.getsignal(signal.SIGTERM) is _stop:
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])


def _after_fork(*, child: bool) -> None:
    """A model's own workers must die when it terminates them, and not carry on as if they were capmodel.

    The signal is held back over the fork, since Python would forget one that came before the handler is reset.
    """
    if sys.platform != "win32" and signal.getsignal(signal.SIGTERM) is _stop:
        if child:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])


if sys.platform == "win32":
    _STOP_SIGNALS = (signal.SIGTERM, signal.SIGBREAK)
else:
    _STOP_SIGNALS = (signal.SIGTERM,)
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=partial(_after_fork, child=False),
        after_in_child=partial(_after_fork, child=True),
    )


class Console(logging.Handler):
    """Results go to standard output; progress, warnings and errors to standard error."""

    def __init__(self, *, as_json: bool, quiet: bool, debug: bool) -> None:
        super().__init__(logging.WARNING if quiet else logging.INFO)
        self._as_json, self._quiet, self._debug = as_json, quiet, debug
        self.failed = False
        self._bar: Any = None
        self._shown = time.monotonic()

    def __enter__(self) -> "Console":
        logger = logging.getLogger("capmodel")
        logger.addHandler(self)
        logger.setLevel(logging.INFO)
        self._previous = {number: signal.signal(number, _stop) for number in _STOP_SIGNALS}
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._end_bar()
        logging.getLogger("capmodel").removeHandler(self)
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        if error is None:
            raise SystemExit(int(self.failed))
        if self._debug:
            self.say("".join(traceback.format_exception(error)).rstrip())
        if isinstance(error, KeyboardInterrupt):
            self.say("stopped. Finished results are kept; run the same command to carry on.")
            raise SystemExit(128 + (error.args[0] if isinstance(error, _Stopped) else signal.SIGINT))
        if isinstance(error, MemoryError):
            error = RunError("there is not enough memory. Use fewer scenarios, points or --jobs.")
        elif not isinstance(error, CapmodelError):
            error = RunError(
                f"unexpected {type(error).__name__}: {error}. Run with --debug to see where, and report it."
            )
        self.say(str(error) if isinstance(error, WaitingForResults) else f"error: {error}")
        if self._as_json and isinstance(error, WaitingForResults):
            self.result({"waiting": True, "message": str(error)}, "")
        raise SystemExit(error.exit_code)

    def say(self, text: str) -> None:
        self._end_bar()
        _write(sys.stderr, text)

    def emit(self, record: logging.LogRecord) -> None:
        self._shown = time.monotonic()
        self.say(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())

    def result(self, summary: Any, text: str) -> None:
        from capmodel.files.store.files import json_text

        self._end_bar()
        _write(sys.stdout, json_text(summary).rstrip() if self._as_json else text)

    def progress(self, label: str, done: int, total: int) -> None:
        """A bar on a terminal; elsewhere a plain line now and then."""
        waited = time.monotonic() - self._shown
        if self._quiet or sys.stderr is None:
            return
        if not sys.stderr.isatty():
            if waited > _PLAIN_INTERVAL:
                self._shown += waited
                self.say(f"  {label}: {done:,} of {total:,}")
        elif self._bar is not None:
            self._bar.update(self._bar.task_ids[0], description=f"  {label}", completed=done, total=total)
        elif waited > _BAR_DELAY and done < total:
            from rich.console import Console as Terminal
            from rich.progress import MofNCompleteColumn, Progress

            columns = (*Progress.get_default_columns(), MofNCompleteColumn())
            self._bar = Progress(
                *columns, console=Terminal(stderr=True), transient=True, redirect_stdout=False, redirect_stderr=False
            )
            self._bar.add_task(f"  {label}", completed=done, total=total)
            self._bar.start()

    def _end_bar(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None
