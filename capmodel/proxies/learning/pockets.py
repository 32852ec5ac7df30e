"""Pockets: regions where the loss leaves the pattern of the rest, in a way that no term explains.

Their results are kept out of the process, which would otherwise smooth them into a small bump and lose its
accuracy everywhere else. A classifier says where else the pocket may reach.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from capmodel.arrays import Array
from capmodel.proxies.learning.terms import affine

_SIDE_COST = 5.0  # the log prior odds against a side that would shut out every scenario
_ALIKE = 0.25  # the least cosine between a member and the mean of its pocket
_MOST_POCKETS, _MOST_OUTSIDERS = 6, 1_000


@dataclass(frozen=True)
class Pocket:
    """The chance of being inside is a logistic function of a plane, times one for each side of a box.

    Points are in compressed standard units.
    """

    members: Array  # (members, inputs)
    excess: Array  # (members, outputs): each result less the process's mean there
    plane: Array  # (inputs + 1,), the constant last
    sides: Array  # (2, inputs): inside is above the first row, and below minus the second
    sharpness: float
    leaks: Array  # like `sides`: the chance that a side is no side at all

    def log_chance(self, points: Array) -> Array:
        log_chance: Array = _log_expit(affine(points, self.plane))
        for end, at in np.argwhere(self.sides > -4):
            # Hopeless points are not worth refining.
            live = np.flatnonzero(log_chance > -25)
            within = special.expit(self.sharpness * (points[live, at] * (-1) ** end - self.sides[end, at]))
            log_chance[live] += np.log(within + self.leaks[end, at] * (1 - within))
        return log_chance

    def nearest_excess(self, points: Array) -> Array:
        """(points, outputs), as in the member nearest to each."""
        return self.excess[nearest(self._placed(points), self._placed(self.members))[0]]

    def _placed(self, points: Array) -> Array:
        """Nearness is by the inputs that bound the pocket and, above all, by how far inside it a point is."""
        telling = 0.2 + np.abs(self.plane[:-1]) / (np.abs(self.plane[:-1]).max() or 1)
        telling += special.ndtr(self.sides).sum(axis=0)
        depth = affine(points, self.plane) / (np.linalg.norm(self.plane[:-1]) or 1)
        for end, at in np.argwhere(self.sides > -4):
            depth = np.minimum(depth, points[:, at] * (-1) ** end - self.sides[end, at])
        return np.column_stack([points * telling, 15 * np.clip(depth, -1, 1)])


def _log_expit(values: Array) -> Array:
    logs: Array = np.minimum(values, 0) - np.log1p(np.exp(-np.abs(values)))
    return logs


def nearest(points: Array, others: Array) -> tuple[Array, Array]:
    """For each point, which of the others is nearest, and the squared distance."""
    which, squares = np.empty(len(points), dtype=int), np.einsum("ij,ij->i", points, points)
    norms = np.einsum("ij,ij->i", others, others)
    for start in range(0, len(points), 2048):
        part = slice(start, start + 2048)
        gaps = points[part] @ (-2 * others.T) + norms
        which[part] = gaps.argmin(axis=1)
        squares[part] += gaps[np.arange(len(gaps)), which[part]]
    return which, squares


def misfit(members: Array, excess: Array) -> Array:
    """How far each member's excess, a number, is from that of the nearest other; or from 0, if it is alone."""
    if len(members) < 2:
        alone: Array = np.abs(excess)
        return alone
    gaps = np.einsum("ij,ij->i", members, members) - 2 * members @ members.T
    np.fill_diagonal(gaps, np.inf)
    errors: Array = np.abs(excess - excess[gaps.argmin(axis=1)])
    return errors


def grouped(points: Array, kinds: Array) -> list[Array]:
    """Indices of the points that are of one kind and lie in much the same direction; the largest group first."""
    directions = points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-12)
    groups: list[list[int]] = []
    sums: list[Array] = []
    for at, direction in enumerate(directions):
        kin = [number for number, group in enumerate(groups) if kinds[group[0]] == kinds[at]]
        cosines = [direction @ sums[number] / (np.linalg.norm(sums[number]) or 1) for number in kin]
        if kin and (max(cosines) > _ALIKE or len(groups) >= _MOST_POCKETS):
            number = kin[int(np.argmax(cosines))]
            groups[number].append(at)
            sums[number] += direction
        else:
            groups.append([at])
            sums.append(direction.copy())
    return [np.array(group) for group in sorted(groups, key=len, reverse=True)]


def fitted_pocket(members: Array, excess: Array, outsiders: Array) -> Pocket:
    """The most probable classifier. It starts from the members' own box, whose needless sides then fall away."""
    from scipy import optimize

    outsiders = outsiders[np.sort(np.argsort(nearest(outsiders, members)[1], kind="stable")[:_MOST_OUTSIDERS])]
    points, count = np.vstack([members, outsiders]), members.shape[1]
    mirrored = np.hstack([points, -points])
    sharpness = min(4 + len(members) / 4, 16)
    slope_variance = 0.5 + len(members) ** 2 / 50

    def cost(values: Array) -> tuple[float, Array]:
        slopes, sides = values[:count], values[count + 1 :] / sharpness
        scores = np.column_stack([points @ slopes + values[count], sharpness * (mirrored - sides)])
        log_chance = np.minimum(_log_expit(scores).sum(axis=1), -1e-9)
        inside, outside = np.split(log_chance, [len(members)])
        pull = np.concatenate([-np.ones(len(members)), np.exp(outside) / -np.expm1(outside)])
        by_score = pull[:, None] * special.expit(-scores)
        total = -inside.sum() - np.log(-np.expm1(outside)).sum() + _SIDE_COST * special.ndtr(sides).sum()
        total += slopes @ slopes / (2 * slope_variance) + values[count] ** 2 / (200 * slope_variance)
        by_side = _SIDE_COST * np.exp(-np.square(sides) / 2) / np.sqrt(2 * np.pi) / sharpness
        by_slope = by_score[:, 0] @ points + slopes / slope_variance
        by_constant = by_score[:, 0].sum() + values[count] / (100 * slope_variance)
        return float(total), np.concatenate([by_slope, [by_constant], by_side - by_score[:, 1:].sum(axis=0)])

    box = mirrored[: len(members)].min(axis=0) - 2 / sharpness - 2 / len(members)
    start = np.concatenate([np.zeros(count + 1), box * sharpness])
    best = optimize.minimize(cost, start, jac=True, method="L-BFGS-B", options={"maxiter": 60}).x
    plane, sides = best[: count + 1], best[count + 1 :] / sharpness
    # A side rests on the outsiders that it alone shuts out. One that rests on few may be an accident of the sample.
    by_side = _log_expit(sharpness * (mirrored[len(members) :] - sides))
    log_chance = _log_expit(affine(outsiders, plane)) + by_side.sum(axis=1)
    support = (np.exp(log_chance[:, None] - by_side) - np.exp(log_chance[:, None])).sum(axis=0)
    sides[support < 0.3] = -1e3
    leaks = np.exp(-np.minimum(support, 12) * 0.7)
    return Pocket(members, excess, plane, sides.reshape(2, count), sharpness, leaks.reshape(2, count))
