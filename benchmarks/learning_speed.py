"""Our own time and memory under `learning`: `python -m benchmarks.learning_speed [PART]...`.

Each is a whole process, from drawing the scenarios to the bounds, with 400 heavy runs. The model's own time is slight.
"""

import filecmp
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import gigabytes, heading, row
from benchmarks.learning_trials import config_of

STEPWISE = "proxy={method: stepwise, max_total_degree: 2}"


def cost(case: str, scenarios: int, folder: Path, *overrides: str, stage: str = "bound", jobs: int = 1) -> list[float]:
    """The processor's seconds, and the peak of memory."""
    words = [sys.executable, "-m", "capmodel", stage, str(config_of(case)), "--out", str(folder), "--quiet"]
    for override in (f"risks.scenarios={scenarios}", "spend={runs: 400}", *overrides):
        words += ["--set", override]
    process = subprocess.Popen([*words, "--jobs", str(jobs)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) not in (0, 1):
        raise RuntimeError(f"failed: {' '.join(words)}")
    return [usage.ru_utime + usage.ru_stime, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)]


def peer(scratch: Path) -> None:
    heading("1,000,000 scenarios", "`stepwise`, s", "`learning`, s", "Ratio", "Peak")
    for case in ("life-30", "group"):
        # The polynomial's own fit is left out of its time, and ours is not.
        cost(case, 1_000_000, scratch / f"{case}-theirs", STEPWISE, "spend=null", stage="proxy-fit")
        theirs, _ = cost(case, 1_000_000, scratch / f"{case}-theirs", STEPWISE, "spend=null")
        ours, peak = cost(case, 1_000_000, scratch / case)
        row(case, theirs, ours, ours / theirs, gigabytes(peak))


def growth(scratch: Path) -> None:
    heading("mutual's funds", "Scenarios", "Seconds", "Times the first row's", "Peak")
    first = 0.0
    for count, scenarios in ((2, 100_000), (10, 100_000), (50, 100_000), (2, 1_000_000), (2, 10_000_000)):
        seconds, peak = cost("mutual", scenarios, scratch / f"{count}-{scenarios}", *_funds(count))
        first = first or seconds
        row(count, f"{scenarios:,}", seconds, seconds / first, gigabytes(peak))


def jobs(scratch: Path) -> None:
    """With enough funds for them to be fitted by other processes."""
    for count in (1, 2):
        cost("mutual", 150_000, scratch / f"jobs-{count}", *_funds(12), jobs=count)
    tables = [path.relative_to(scratch / "jobs-1") for path in (scratch / "jobs-1").glob("[pb]*/*.parquet")]
    same = filecmp.cmpfiles(scratch / "jobs-1", scratch / "jobs-2", tables, shallow=False)[0]
    print(f"\n{len(same)} of {len(tables)} tables have the same bytes on one job and on two.")


def _funds(count: int) -> tuple[str, str]:
    return "model.function=further.py:funds", f"model.parameters={{count: {count}}}"


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peer, growth, jobs)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))
