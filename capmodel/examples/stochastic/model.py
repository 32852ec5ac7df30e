"""A synthetic book of maturity guarantees, valued by inner simulation on fresh paths in every run."""

import numpy as np

POLICIES = 40


def own_funds(factors: dict[str, np.ndarray], paths: int, model_points: int = POLICIES) -> dict[str, np.ndarray]:
    """With fewer `model_points`, each stands for a group of policies, and the model is quicker and a little wrong."""
    place = (np.arange(model_points) + 0.5) / model_points
    term, guarantee = 2 + 13 * place, 1.15 - 0.35 * place
    rng = np.random.default_rng()
    results = []
    for equity, rate, volatility, lapse in zip(
        *(factors[name] for name in ("equity", "rate", "volatility", "lapse")), strict=True
    ):
        spread = 0.15 * np.exp(volatility) * np.sqrt(term)
        fund = np.exp(equity + spread * rng.standard_normal((paths, 1)) - spread**2 / 2)
        staying = np.exp(-0.04 * np.exp(lapse) * term)
        cost = 1000 * (staying * np.maximum(guarantee * np.exp(-(0.03 + rate) * term) - fund, 0)).mean(axis=1)
        fees = 60 * np.exp(equity) * staying.mean()
        results.append((300 + fees - cost.mean(), cost.std(ddof=1) / np.sqrt(paths)))
    total, error = np.array(results).T
    return {"own_funds": total, "standard_error": error}
