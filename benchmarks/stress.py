"""A 10% stress on the mean of a lognormal loss, against the entropy-pooling package."""

import numpy as np
from entropy_pooling import ep

from benchmarks.harness import heading, peak_so_far, row, seconds
from capmodel import stress_weights


def main() -> None:
    losses = np.random.default_rng(0).lognormal(0, 0.25, 10_000_000)
    x, count = losses[:1_000_000].copy(), 1_000_000
    target, prior = 1.1 * x.mean(), np.full((count, 1), 1 / count)
    rows, means = np.vstack([np.ones(count), x]), np.array([[1.0], [target]])
    np.testing.assert_allclose(
        ep(prior, rows, means)[:, 0] * count, stress_weights(x, target, divergence="kl"), rtol=1e-3
    )
    peer = min(seconds(lambda method=method: ep(prior, rows, means, method=method)) for method in ("TNC", "L-BFGS-B"))
    heading("Method", "1,000,000: seconds", "Times faster than the peer", "10,000,000: times as long", "Peak memory")
    row("entropy-pooling, at its quicker solver", peer, 1.0, "", "")
    for name in ("kl", "chi2"):
        small = seconds(lambda name=name: stress_weights(x, target, divergence=name), 7)
        large = seconds(lambda name=name: stress_weights(losses, target, divergence=name))
        row(name, small, peer / small, large / small, peak_so_far())


if __name__ == "__main__":
    main()
