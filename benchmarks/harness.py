"""Timing, peak memory and tables."""

import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "capmodel" / "examples"


def seconds(call: Callable[[], object], repeats: int = 3) -> float:
    """The quickest of a few calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_so_far() -> str:
    """Of this process."""
    return gigabytes(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024))


def gigabytes(count: float) -> str:
    return f"{count / 1e9:.2f} GB"


def command(*arguments: object, environment: Mapping[str, str] | None = None) -> tuple[float, int]:
    """Run capmodel as a user would. Returns its seconds, and the peak of its and its workers' summed memory."""
    usual = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    words = [sys.executable, "-m", "capmodel", *map(str, arguments), "--quiet"]
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(
        words, env=usual | dict(environment or {}), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    )
    while True:
        with suppress(psutil.Error):
            peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children(recursive=True))))
        with suppress(psutil.TimeoutExpired):
            if process.wait(0.1) not in (0, 1):
                raise RuntimeError(process.stderr.read().decode())
            return time.perf_counter() - start, peak


def heading(*columns: str) -> None:
    print(f"\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}", flush=True)


def row(*cells: object) -> None:
    print(f"| {' | '.join(f'{each:.3g}' if isinstance(each, float) else str(each) for each in cells)} |", flush=True)
