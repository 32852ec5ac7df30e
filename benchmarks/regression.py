"""Stepwise selection and evaluation against scikit-learn."""

import numpy as np
from sklearn.linear_model import OrthogonalMatchingPursuit
from sklearn.preprocessing import PolynomialFeatures

from benchmarks.harness import heading, peak_so_far, row, seconds
from capmodel.proxies.regression.fitters.problem import FitterOptions, Problem
from capmodel.proxies.regression.fitters.stepwise import fit_stepwise
from capmodel.proxies.regression.polynomial import Polynomial
from capmodel.proxies.regression.terms import TermLimits


def selection() -> None:
    rng = np.random.default_rng(0)
    unit, terms = rng.uniform(-1, 1, (8, 20_000)), TermLimits((3,) * 8, 8, 8).terms(10_000)[:5_233]
    values = np.exp(np.linspace(0.9, 0.2, 8) @ unit) + 0.01 * rng.normal(size=20_000)
    problem = Problem(unit, values, np.ones(20_000), TermLimits((3,) * 8, 8, 8), tuple(terms))
    fits = []
    ours, peak = seconds(lambda: fits.append(fit_stepwise(problem, FitterOptions(max_terms=150)))), peak_so_far()
    assert len(fits[0].terms) == 150
    matrix = problem.basis.rows(terms).T
    matrix /= np.linalg.norm(matrix, axis=0)
    heading("150 of 5,233 terms on 20,000 points", "Seconds", "Times capmodel's", "Residual sd", "Peak memory")
    row("capmodel, building the matrix too", ours, 1.0, float(np.std(values - fits[0](unit))), peak)
    for precompute in (False, True):
        peer = OrthogonalMatchingPursuit(n_nonzero_coefs=150, fit_intercept=False, precompute=precompute)
        taken = seconds(lambda peer=peer: peer.fit(matrix, values), repeats=1)
        error = float(np.std(values - peer.predict(matrix)))
        row(f"Orthogonal matching pursuit, precompute={precompute}", taken, taken / ours, error, peak_so_far())


def evaluation() -> None:
    """scikit-learn builds complete bases only, and the quadratic one in 23 factors has 300 terms."""
    rng = np.random.default_rng(0)
    unit, terms = rng.uniform(-1, 1, (23, 1_000_000)), TermLimits((2,) * 23, 2, 2).terms(300)
    polynomial = Polynomial(tuple(terms), rng.normal(size=300))
    features = PolynomialFeatures(2, order="F").fit(unit.T[:1])
    heading("300 terms on 1,000,000 scenarios", "Seconds", "Times capmodel's")
    ours = seconds(lambda: polynomial(unit))
    peer = min(
        seconds(
            lambda parts=parts: [features.transform(part) @ polynomial.coefficients for part in np.split(unit.T, parts)]
        )
        for parts in (20, 200, 1000)
    )
    row("capmodel", ours, 1.0)
    row("Polynomial features and a matrix product, at its best chunk size", peer, peer / ours)


if __name__ == "__main__":
    selection()
    evaluation()
