"""Writes the synthetic events.csv and reserves.csv, in place of a catastrophe model and a reserving bootstrap."""

import numpy as np

YEARS, SAMPLES = 10_000, 5_000

if __name__ == "__main__":
    rng = np.random.default_rng(1)
    periods = np.repeat(np.arange(1, YEARS + 1), rng.poisson(0.6, YEARS))
    events = [periods, np.arange(1, len(periods) + 1), rng.lognormal(1.6, 1.1, len(periods))]
    np.savetxt("events.csv", np.transpose(events), "%d,%d,%.2f", header="Period,EventId,Loss", comments="")

    scores = rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], SAMPLES)
    spread = np.array([0.06, 0.11])
    reserves = [180, 120] * np.exp(spread * scores - spread**2 / 2)
    np.savetxt("reserves.csv", reserves, "%.2f,%.2f", header="Motor,Liability", comments="")
