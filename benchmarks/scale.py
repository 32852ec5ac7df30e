"""Ten times the scenarios; two processes against one; and the start-up time."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import EXAMPLES, command, gigabytes, heading, row, seconds

FAMILIES = ("{dist: normal}", "{dist: lognormal, mean: 1, sd: 0.2}", "{dist: t, df: 6, scale: 0.8}")
LOSS = " + ".join(f"{1 + at % 5} * x{at} + 0.1 * x{at} * x{(at + 1) % 30} + 0.05 * sin(x{at})" for at in range(30))
CONFIG = f"""
risks:
  factors: {{{", ".join(f"x{at}: {FAMILIES[at % 3]}" for at in range(30))}}}
  copula: {{correlation: {[[0.3] * at + [1] for at in range(30)]}}}
model: {{type: formula, loss: {LOSS}}}
proxy: {{method: stepwise, max_total_degree: 2, max_terms: 300, design: {{points: 4000}}}}
"""


def tenfold(scratch: Path) -> None:
    config, measured = scratch / "config.yaml", {}
    config.write_text(CONFIG)
    for count in ("1e6", "1e7"):
        old, new, size = scratch / f"old{count}", scratch / f"new{count}", ("--set", f"risks.scenarios={count}")
        command("proxy-fit", config, *size, "--out", old)
        for stage in ("simulate", "bound", "target-exact", "attribute"):
            measured[stage, count] = command(stage, config, *size, "--out", old)
        measured["report", count] = command("report", old)
        command("attribute", config, *size, "--set", "seed=2", "--out", new)
        measured["diff", count] = command("diff", old, new)
    heading("30 factors", "1,000,000: seconds", "10,000,000: seconds", "Times as long", "Peak memory")
    for stage in dict.fromkeys(stage for stage, _ in measured):
        (small, _), (large, peak) = measured[stage, "1e6"], measured[stage, "1e7"]
        row(f"`{stage}`", small, large, large / small, gigabytes(peak))


def two_processes(scratch: Path) -> None:
    cases = {
        "`simulate`, matching-book, 1,000,000 solves": (
            "simulate",
            "matching-book",
            "proxy=null",
            "risks.scenarios=1e6",
        ),
        "`bound`, matching-book, Chebyshev proxies": (
            "bound",
            "matching-book",
            "proxy={method: chebyshev}",
            "risks.scenarios=3e5",
        ),
        "`mlmc-scr`, savings, 1.5e8 inner samples": ("mlmc-scr", "savings", "mlmc.budget=1.5e8"),
        "`stress`, nonlife, 200 replications": (
            "stress",
            "nonlife",
            "risks.scenarios=1e5",
            "stress.uncertainty.replications=200",
        ),
    }
    heading("Whole command", "1 job: seconds", "2 jobs: seconds", "Times faster", "Range", "Peak memory")
    for label, (stage, example, *changes) in cases.items():
        arguments = (stage, EXAMPLES / example / "config.yaml", *(word for each in changes for word in ("--set", each)))
        # A shared host's speed drifts by more than the margin in question, so the two settings take turns.
        runs = np.array(
            [
                [command(*arguments, "--jobs", jobs, "--out", scratch / f"{stage}{jobs}-{turn}") for jobs in (1, 2)]
                for turn in range(3)
            ]
        )
        times, peak = runs[:, :, 0], runs[:, 1, 1].max()
        ratios = times[:, 0] / times[:, 1]
        spread = f"{ratios.min():.2f} to {ratios.max():.2f}"
        row(label, *np.median(times, axis=0), np.median(ratios), spread, gigabytes(peak))


def start_up() -> None:
    def timed(*words: str) -> float:
        return seconds(lambda: subprocess.run([sys.executable, *words], check=True, stdout=subprocess.DEVNULL), 15)

    ours, peer = timed("-m", "capmodel", "--help"), timed("-c", "import typer")
    heading("Start-up", "Seconds", "Times the import")
    row("Importing Typer", peer, 1.0)
    row("`capmodel --help`", ours, ours / peer)


if __name__ == "__main__":
    for part in (tenfold, two_processes):
        with tempfile.TemporaryDirectory() as folder:
            part(Path(folder))
    start_up()
