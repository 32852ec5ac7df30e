"""Correlation matrices: rank measures to copula parameters, repair, and a stable square root."""

import numpy as np

from capmodel.arrays import Array

# Eigenvalues this far below zero are rounding in a singular matrix.
EIGENVALUE_TOLERANCE = 1e-10


def to_linear(matrix: Array, measure: str, dof: float | None = None) -> Array:
    """The copula's parameter matrix that has these `spearman` or `kendall` correlations."""
    if measure == "linear":
        return matrix
    if measure == "kendall":
        linear = np.sin(np.pi * matrix / 2)
    elif dof is None:
        linear = 2 * np.sin(np.pi * matrix / 6)
    else:
        linear = _from_spearman_of_t(matrix, dof)
    return np.where(np.abs(matrix) == 1, matrix, linear)


def _from_spearman_of_t(matrix: Array, dof: float) -> Array:
    """Invert ρ_S = (6/π) E asin(ρ W / √((W + W′)(W + W″))), for independent W = 1/χ²(dof).

    The Gaussian formula does not hold here, and is the further off the smaller `dof` is.
    """
    from scipy.interpolate import CubicSpline
    from scipy.stats import chi2, norm

    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    tails, weights = norm.sf(np.abs(nodes)), weights / weights.sum()
    mixing = 1 / np.where(nodes < 0, chi2.ppf(tails, dof), chi2.isf(tails, dof))
    share = np.sqrt(mixing[:, None] / (mixing[:, None] + mixing))
    shrink = (share[:, :, None] * share[:, None, :]).ravel()
    probability = np.einsum("i,j,k->ijk", weights, weights, weights).ravel()
    linear = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 101))
    spearman = np.arcsin(np.minimum(shrink, 1) * linear[:, None]) @ probability
    return np.where(matrix == 0, 0.0, CubicSpline(spearman / spearman[-1], linear)(matrix))


def smallest_eigenvalue(matrix: Array) -> float:
    return float(np.linalg.eigvalsh(matrix)[0])


def nearest_correlation(matrix: Array) -> Array:
    """Alternating projections: Higham (2002), Computing the nearest correlation matrix."""
    current, correction = matrix.copy(), np.zeros_like(matrix)
    for _ in range(5_000):
        shifted = current - correction
        values, vectors = np.linalg.eigh(shifted)
        definite = (vectors * np.maximum(values, 0)) @ vectors.T
        correction = definite - shifted
        previous, current = current, definite.copy()
        np.fill_diagonal(current, 1.0)
        if np.abs(current - previous).max() < 1e-13:
            break
    scale = np.sqrt(np.diag(definite))
    repaired = (definite + definite.T) / 2 / np.outer(scale, scale)
    np.fill_diagonal(repaired, 1.0)
    return np.clip(repaired, -1, 1)


def lower_root(matrix: Array) -> Array:
    """A Cholesky factor that allows a singular matrix.

    Unlike an eigenvector root it moves little when the matrix does, and an appended factor leaves
    the earlier rows as they were, so draws stay comparable between dates.
    """
    root = np.zeros_like(matrix)
    for column in range(len(matrix)):
        rest = matrix[column:, column] - (root[column:, :column] * root[column, :column]).sum(axis=1)
        if rest[0] > EIGENVALUE_TOLERANCE:
            root[column:, column] = rest / np.sqrt(rest[0])
    return root
