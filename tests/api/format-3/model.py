import numpy as np


def own_funds(factors):
    a, b, storm = factors["a"], factors["b"], factors["storm"]
    return {"life": 30 - 3 * a - 2 * np.maximum(a + b - 0.5, 0), "general": 12 - storm}


def noisy(factors):
    total = sum(own_funds(factors).values())
    return {"own_funds": total + np.random.default_rng().normal(0, 0.2, len(total)), "standard_error": 0.2 + 0 * total}
