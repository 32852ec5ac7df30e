"""Whole commands on matching books: the first run's compiling, and the proxy routes against full revaluation."""

import json
import tempfile
from pathlib import Path

from benchmarks.harness import command, gigabytes, heading, row, seconds
from benchmarks.matching import example, highspy_loop


def main() -> None:
    paper, large = example("matching-paper"), example("matching-book")
    scenarios = paper.assumptions.scenarios.sample(5_000, "bench")
    loop = seconds(lambda: highspy_loop(paper.models.model.programme, scenarios)) / 5_000
    with tempfile.TemporaryDirectory() as scratch:
        heading(
            "`target-exact` on matching-paper, 2 jobs", "Seconds", "Share of the loop's time for 100,000", "Peak memory"
        )
        for at, label in enumerate(
            ("First ever run, which compiles the kernels", "Any later run, into an empty folder")
        ):
            arguments = ("target-exact", paper.config.path, "--out", f"{scratch}/paper{at}", "--jobs", 2)
            taken, peak = command(*arguments, environment={"NUMBA_CACHE_DIR": f"{scratch}/cache"})
            row(label, taken, taken / (100_000 * loop), gigabytes(peak))

        heading(
            "matching-book, 200,000 scenarios, 2 jobs",
            "SCR",
            "Solves",
            "Seconds",
            "Share of the first",
            "Peak memory",
        )
        routes = {
            "Every scenario valued": ("simulate", "null"),
            "`screen`": ("target-exact", "{method: screen}"),
            "`chebyshev`, 9 points": ("target-exact", "{method: chebyshev, points: 9}"),
        }
        times = []
        for label, (stage, proxy) in routes.items():
            out = Path(scratch, str(len(times)))
            changes = ("--set", f"proxy={proxy}", "--set", "risks.scenarios=2e5")
            taken, peak = command(stage, large.config.path, *changes, "--out", out, "--jobs", 2)
            times.append(taken)
            summaries = {path.parent.name: json.loads(path.read_text()) for path in out.glob("*/summary.json")}
            solves = sum(each.get("heavy_runs", 0) for each in summaries.values())
            row(label, f"{summaries[stage]['scr']:.6f}", f"{solves:,}", taken, taken / times[0], gigabytes(peak))

        credit, out = large.config.path.with_name("credit.yaml"), Path(scratch, "credit")
        taken, peak = command("simulate", credit, "--set", "risks.scenarios=2e5", "--out", out, "--jobs", 2)
        summary = json.loads((out / "simulate" / "summary.json").read_text())
        figures = f"{summary['scr']:.6f}", f"{summary['heavy_runs']:,}"
        row("credit.yaml, every scenario valued", *figures, taken, taken / times[0], gigabytes(peak))


if __name__ == "__main__":
    main()
