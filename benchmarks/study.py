"""RMSE against cost for each nested method, with fitted slopes. Redraws docs/images/rmse-by-cost.png."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.harness import ROOT, heading, row
from benchmarks.problems import case, estimates, rmse
from capmodel.capital.nested.estimate import METHODS

SEEDS = 24
BUDGETS = {
    "at-the-money put": (400_000, 2_000_000, 10_000_000),
    "in-the-money put": (400_000, 2_000_000, 10_000_000),
    "savings": (100_000, 400_000, 1_600_000),
}


def main() -> None:
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    for axes, (name, budgets) in zip(figure.subplots(1, 3), BUDGETS.items(), strict=True):
        problem, truth = case(name)
        heading(name, *(f"{each:.2g}" for each in budgets), "Slope")
        for method in METHODS:
            runs = [estimates(problem, SEEDS, method=method, budget=each) for each in budgets]
            costs, errors = [each["cost"].mean() for each in runs], [rmse(each["scr"], truth) for each in runs]
            slope = np.polyfit(np.log(costs), np.log(errors), 1)[0]
            row(f"`{method}`", *errors, f"{slope:.2f}")
            axes.loglog(costs, errors, "o-", label=f"{method} ({slope:.2f})")
        axes.set(title=name, xlabel="Inner samples, pilots included", ylabel=f"RMSE of the SCR, {SEEDS} seeds")
        axes.legend(title="method (slope)", fontsize=8, title_fontsize=8)
    figure.savefig(ROOT / "docs" / "images" / "rmse-by-cost.png", dpi=100)


if __name__ == "__main__":
    main()
