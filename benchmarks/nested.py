"""`auto` against the best uniform nested estimator; its intervals' coverage; and the savings model's step."""

import numpy as np

from benchmarks.harness import heading, row, seconds
from benchmarks.problems import built_in, case, estimates, rmse, uniform_estimates
from capmodel.streams import stream

BUDGET = 400_000


def against_uniform() -> None:
    heading("Model", "`auto` RMSE, 100 seeds", "Uniform budget", "Uniform RMSE at its best inner count", "Ratio")
    grids = {"at-the-money put": (10, (250, 350, 500, 700, 1000)), "savings": (5, (25, 50, 80, 125, 200))}
    for name, (multiple, inners) in grids.items():
        (problem, truth), errors = case(name), {}
        for inner in inners:
            errors[inner] = rmse(uniform_estimates(problem, 100, multiple * BUDGET, inner), truth)
        best, ours = min(errors, key=errors.__getitem__), rmse(estimates(problem, 100, budget=BUDGET)["scr"], truth)
        row(
            f"{name} (SCR {truth:.4g})", ours, f"{multiple} times", f"{errors[best]:.3g} at {best}", ours / errors[best]
        )


def coverage() -> None:
    methods = {"auto": BUDGET, "nested": 10 * BUDGET, "geometric": 10 * BUDGET, "adaptive": 10 * BUDGET}
    heading("95% intervals that cover, of 200", *(f"`{method}`, {budget:.0e}" for method, budget in methods.items()))
    for name in ("at-the-money put", "two-sided"):
        problem, truth = case(name)
        runs = (estimates(problem, 200, method=method, budget=budget) for method, budget in methods.items())
        row(name, *(int(np.sum((each["ci_lower"] <= truth) & (truth <= each["ci_upper"]))) for each in runs))


def savings_step() -> None:
    model, rng = built_in("{type: savings}").models.model, stream(0, "step")
    factors, normals = {name: np.zeros(400) for name in model.factors}, np.empty((3, 4096))
    whole = seconds(lambda: model.inner(factors, 1024, rng), 5)
    drawing = seconds(lambda: [rng.standard_normal(out=normals) for _ in range(100 * (model.maturity - 1))], 5)
    heading("savings, 409,600 paths", "Seconds", "Times the drawing")
    row("Drawing the random numbers", drawing, 1.0)
    row("The whole inner simulation", whole, whole / drawing)


if __name__ == "__main__":
    against_uniform()
    coverage()
    savings_step()
