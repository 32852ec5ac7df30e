"""Runs a user's command so that neither it nor its children can outlive us."""

import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from capmodel.errors import InputError
from capmodel.files.store.system import to_start
from capmodel.files.tables.decoding import decode
from capmodel.models.connectors import watcher

# Where there are no process groups, a command's children are noted this often, while their parent still leads to them.
_LOOK_SECONDS = 0.2
EXITED = "exited with status"


def _apart() -> dict[str, Any]:
    """Options that keep Ctrl-C, which is ours to handle, from a new process."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return {"start_new_session": True}


def last_output(log: Path) -> list[str]:
    """The last lines that a command printed, in whichever encoding it uses."""
    raw = log.read_bytes()[-4000:].lstrip(bytes(range(0x80, 0xC0)))  # the cut may fall within a UTF-8 character
    try:
        text = decode(raw, log, warn=lambda _: None)
    except InputError:
        text = raw.decode(errors="replace")
    return text.splitlines()[-15:]


class Supervisor:
    def __enter__(self) -> "Supervisor":
        import psutil

        self._watcher = subprocess.Popen(
            [sys.executable, "-I", "-S", watcher.__file__, str(Path(psutil.__file__).parents[1])],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            **_apart(),
        )
        return self

    def __exit__(self, *_: object) -> None:
        self._watcher.communicate()

    def run(self, arguments: Sequence[str], folder: Path, log: Path, timeout: float | None) -> str | None:
        """Run without a shell, with all output to `log`. Returns what went wrong, if anything did."""
        with log.open("wb") as output:
            try:
                process = subprocess.Popen(
                    to_start(arguments), cwd=folder, stdin=subprocess.DEVNULL, stdout=output, stderr=output, **_apart()
                )
            except OSError as error:
                return f"could not start ({error.strerror}); check its path, its #! line and that it is executable"
        births: dict[int, float] = {}
        try:
            code = self._wait(process, births, timeout)
            if code is None:
                return f"ran past its `timeout` of {timeout:g} seconds"
            return f"{EXITED} {code}" if code else None
        except ValueError:  # the watcher's input is closed: the run is being stopped
            return "was stopped"
        finally:
            watcher.end(births)
            process.kill()
            process.wait()
            with suppress(ValueError):
                for pid in births:
                    self._tell(pid, 0)

    def _wait(self, process: "subprocess.Popen[bytes]", births: dict[int, float], timeout: float | None) -> int | None:
        """Its exit status, or None if time ran out. It and its descendants are added to `births`."""
        import psutil

        deadline = None if timeout is None else time.monotonic() + timeout
        while True:
            with suppress(psutil.Error):
                leader = psutil.Process(process.pid)
                for each in [leader, *(() if watcher.has_groups() else leader.children(recursive=True))]:
                    if each.pid not in births:
                        births[each.pid] = each.create_time()
                        self._tell(each.pid, births[each.pid])
            with suppress(subprocess.TimeoutExpired):
                return process.wait(timeout if watcher.has_groups() else _LOOK_SECONDS)
            if deadline is not None and time.monotonic() >= deadline:
                return None

    def _tell(self, pid: int, born: float) -> None:
        assert self._watcher.stdin is not None
        self._watcher.stdin.write(b"%d %f\n" % (pid, born))
