"""Correlation matrices: rank measures to copula parameters, repair, and a stable square root."""

import itertools

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError

# Eigenvalues this far below zero are rounding in a singular matrix.
EIGENVALUE_TOLERANCE = 1e-10
# The linear correlations at which a rank correlation is computed, to be inverted.
_GRID = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 101))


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


def to_linear_by_group(matrix: Array, measure: str, dofs: tuple[float, ...]) -> Array:
    """The same for a grouped t copula, with each factor's degrees of freedom."""
    linear = matrix.copy()
    for one, other in itertools.combinations_with_replacement(sorted(set(dofs)), 2):
        rows, columns = (np.flatnonzero(np.equal(dofs, dof)) for dof in (one, other))
        stated = matrix[np.ix_(rows, columns)]
        if one == other or measure == "linear":
            block = to_linear(stated, measure, one)
        else:
            block = _between_groups(stated, measure, one, other)
        linear[np.ix_(rows, columns)] = block
        linear[np.ix_(columns, rows)] = block.T
    return linear


def _mixing(dof: float) -> tuple[Array, Array]:
    """Nodes and weights for a mean over W = 1/χ²(dof). The nodes have the same ranks whatever `dof` is."""
    from scipy.stats import chi2, norm

    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    tails = norm.sf(np.abs(nodes))
    return 1 / np.where(nodes < 0, chi2.ppf(tails, dof), chi2.isf(tails, dof)), weights / weights.sum()


def _mean_arcsine(one: float, other: float) -> Array:
    """E asin(ρ √(V W / ((V + V′)(W + W″)))) at each ρ of the grid, where V and W have one rank and primes are copies.

    It is π/6 of Spearman's correlation between t factors with these degrees of freedom.
    """
    shares = []
    for dof in (one, other):
        mixing, weights = _mixing(dof)
        shares.append(np.sqrt(mixing[:, None] / (mixing[:, None] + mixing)))
    shrink = (shares[0][:, :, None] * shares[1][:, None, :]).ravel()
    probability = np.einsum("i,j,k->ijk", weights, weights, weights).ravel()
    means: Array = np.arcsin(np.minimum(shrink, 1) * _GRID[:, None]) @ probability
    return means


def _from_spearman_of_t(matrix: Array, dof: float) -> Array:
    """The Gaussian formula does not hold here, and is the further off the smaller `dof` is."""
    from scipy.interpolate import CubicSpline

    spearman = _mean_arcsine(dof, dof)
    return np.where(matrix == 0, 0.0, CubicSpline(spearman / spearman[-1], _GRID)(matrix))


def _between_groups(stated: Array, measure: str, one: float, other: float) -> Array:
    """Kendall's tau is (2/π) E asin(ρ (√(V W) + √(V′ W′)) / √((V + V′)(W + W′))), with V and W as above."""
    from scipy.interpolate import PchipInterpolator

    if measure == "spearman":
        curve = 6 / np.pi * _mean_arcsine(one, other)
    else:
        (first, weights), (second, _) = _mixing(one), _mixing(other)
        both = np.sqrt(first * second)
        shrink = np.add.outer(both, both) / np.sqrt(np.add.outer(first, first) * np.add.outer(second, second))
        angles = np.arcsin(np.minimum(shrink.ravel(), 1) * _GRID[:, None])
        curve = 2 / np.pi * angles @ np.outer(weights, weights).ravel()
    if np.abs(stated).max() > curve[-1]:
        raise InputError(
            f"factors with {one:g} and {other:g} degrees of freedom cannot have a {measure} correlation beyond "
            f"±{curve[-1]:.4f}. Lower it, or put them in one group."
        )
    return np.where(stated == 0, 0.0, PchipInterpolator(curve, _GRID)(stated))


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
    return np.asarray(np.clip(repaired, -1, 1))


def lower_root(matrix: Array) -> Array:
    """A Cholesky factor that allows a singular matrix.

    Unlike an eigenvector root it moves little when the matrix does, and an appended factor leaves
    the earlier rows as they were, so draws stay comparable between dates.
    """
    root = _cholesky(matrix)
    if np.abs((root**2).sum(axis=1) - 1).max() <= 1e-8:
        return root
    # A pivot near 0 has magnified the matrix's rounding, and a factor would not have variance 1.
    lift = 10 * EIGENVALUE_TOLERANCE
    return _cholesky((matrix + lift * np.eye(len(matrix))) / (1 + lift))


def _cholesky(matrix: Array) -> Array:
    root = np.zeros_like(matrix)
    for column in range(len(matrix)):
        rest = matrix[column:, column] - (root[column:, :column] * root[column, :column]).sum(axis=1)
        if rest[0] > EIGENVALUE_TOLERANCE:
            root[column:, column] = rest / np.sqrt(rest[0])
    return root
