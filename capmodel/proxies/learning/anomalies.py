"""Outliers, and the regions in which they lie.

Where a loss leaves its usual pattern in a way that no term explains, as under a mass lapse, a process would smooth the
results there into a small bump and lose its accuracy everywhere else. So they are set aside, and a classifier says
where else their region may reach. Points are in compressed standard units.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from capmodel.arrays import Array, slices
from capmodel.proxies.learning.constants import Constants
from capmodel.proxies.learning.gp import Process
from capmodel.proxies.learning.inputs import affine

_ALIKE = 0.25  # the least cosine between an outlier and the mean of its region
_MOST_REGIONS, _MOST_OUTSIDERS = 6, 1_000
_FEWEST_FOR_WIDTH = 8  # members, whose range then spans most of their region
NO_SIDE = -1e3


@dataclass(frozen=True)
class Region:
    """The chance of being inside is a logistic function of a plane, times one for each side of a box."""

    members: Array  # (members, inputs)
    excess: Array  # each member's result, less the process's prediction there
    plane: Array
    sides: Array  # (2, inputs): inside is above the first row, and below minus the second
    sharpness: float
    leaks: Array  # like `sides`: the chance that a side is no side at all

    def log_chance(self, points: Array) -> Array:
        log_chance = _log_expit(affine(points, self.plane))
        for end, at in np.argwhere(self.sides > -4):
            live = np.flatnonzero(log_chance > -25)  # hopeless points are not worth refining
            within = special.expit(self.sharpness * (points[live, at] * (-1) ** end - self.sides[end, at]))
            log_chance[live] += np.log(within + self.leaks[end, at] * (1 - within))
        return log_chance

    def nearest_excess(self, points: Array) -> Array:
        """That of the member nearest to each point."""
        return np.asarray(self.excess[nearest(self._placed(points), self._placed(self.members))[0]])

    def _placed(self, points: Array) -> Array:
        """Distance is by the inputs that bound the region and, above all, by how far inside it a point is."""
        bounding = 0.2 + np.abs(self.plane[:-1]) / (np.abs(self.plane[:-1]).max() or 1)
        bounding += special.ndtr(self.sides).sum(axis=0)
        depth = affine(points, self.plane) / (np.linalg.norm(self.plane[:-1]) or 1)
        for end, at in np.argwhere(self.sides > -4):
            depth = np.minimum(depth, points[:, at] * (-1) ** end - self.sides[end, at])
        return np.column_stack([points * bounding, 15 * np.clip(depth, -1, 1)])


def robust_sd(values: Array) -> float:
    """About 0, and unmoved by a third of them."""
    return float(np.quantile(np.abs(values), 0.68))


def outliers_left_out(process: Process, sds: float, least_error: float) -> Array:
    """The results that are far from what the others imply. The worst goes first, as it distorts its neighbours."""
    precision, weights = process.whitener.T @ process.whitener, process.weights.copy()
    out = np.zeros(len(process), dtype=bool)
    for _ in range((len(process) - process.inherited) // 3):
        rows = np.flatnonzero(~out)[process.inherited :]
        errors = weights[rows] / precision[rows, rows]
        scores = np.abs(errors) * np.sqrt(precision[rows, rows])
        far = (scores > sds * robust_sd(scores)) & (np.abs(errors) > least_error)
        if not far.any():
            break
        worst = rows[np.argmax(scores * far)]
        column = precision[worst] / precision[worst, worst]
        weights -= column * weights[worst]
        precision -= np.outer(column, precision[worst])
        out[worst] = True
    return out[process.inherited :]


def outlier_log_density(excess: Array, results: int) -> float:
    """Of these outliers among so many results, if each is one by chance and its excess follows Laplace's law."""
    share = len(excess) / results
    labels = results * (special.xlogy(share, share) + special.xlogy(1 - share, 1 - share))
    return float(labels - len(excess) * (np.log(2 * np.abs(excess).mean()) + 1))


def alike_groups(members: Array, excess: Array, watched: Array) -> list[list[int]]:
    """The outliers with an excess of one kind that lie in much the same direction, or in one `watched` region."""
    members = members.copy()
    for number in np.unique(watched[watched > 0]):
        members[watched == number] = members[watched == number].mean(axis=0)
    kinds = np.sign(excess) * (1 + (np.abs(excess) > 1e50))
    directions = members / np.maximum(np.linalg.norm(members, axis=1, keepdims=True), 1e-12)
    groups: list[list[int]] = []
    for at, direction in enumerate(directions):
        kin = [group for group in groups if kinds[group[0]] == kinds[at]]
        centres = [directions[group].sum(axis=0) for group in kin]
        cosines = [direction @ centre / (np.linalg.norm(centre) or 1) for centre in centres]
        if kin and (max(cosines) > _ALIKE or len(groups) >= _MOST_REGIONS):
            kin[int(np.argmax(cosines))].append(at)
        else:
            groups.append([at])
    return groups


def classified(members: Array, excess: Array, outsiders: Array, constants: Constants) -> Region:
    """The most probable classifier. It starts from the members' own box, whose needless sides then fall away."""
    from scipy import optimize

    outsiders = outsiders[np.sort(np.argsort(nearest(outsiders, members)[1], kind="stable")[:_MOST_OUTSIDERS])]
    points, count = np.vstack([members, outsiders]), members.shape[1]
    mirrored = np.hstack([points, -points])
    # More members can support sharper edges.
    sharpness, slope_variance = min(4 + len(members) / 4, 16), 0.5 + len(members) ** 2 / 50
    if len(members) >= _FEWEST_FOR_WIDTH:  # and a narrow band needs them, or no point would be well inside both
        widths = np.ptp(members, axis=0)
        sharpness /= np.clip(widths[widths > 0].min(initial=1), 0.1, 1)
    side_price = constants.side_price
    precisions = np.append(np.ones(count), 0.01) / slope_variance

    def cost(values: Array) -> tuple[float, Array]:
        plane, sides = values[: count + 1], values[count + 1 :] / sharpness
        scores = np.column_stack([affine(points, plane), sharpness * (mirrored - sides)])
        inside, outside = np.split(np.minimum(_log_expit(scores).sum(axis=1), -1e-9), [len(members)])
        total = -inside.sum() - np.log(-np.expm1(outside)).sum()
        total += side_price * special.ndtr(sides).sum() + precisions @ plane**2 / 2
        pull = np.concatenate([-np.ones(len(members)), np.exp(outside) / -np.expm1(outside)])
        by_score = pull[:, None] * special.expit(-scores)
        by_plane = np.append(by_score[:, 0] @ points, by_score[:, 0].sum()) + precisions * plane
        by_side = side_price * np.exp(-np.square(sides) / 2) / np.sqrt(2 * np.pi) / sharpness
        return float(total), np.append(by_plane, by_side - by_score[:, 1:].sum(axis=0))

    box = mirrored[: len(members)].min(axis=0) - 2 / sharpness - 2 / len(members)
    start = np.append(np.zeros(count + 1), box * sharpness)
    best = optimize.minimize(cost, start, jac=True, method="L-BFGS-B", options={"maxiter": 60}).x
    plane, sides = best[: count + 1], best[count + 1 :] / sharpness
    # A side rests on the outsiders that it alone shuts out. One that rests on few may be an accident of the sample.
    by_side = _log_expit(sharpness * (mirrored[len(members) :] - sides))
    log_chance = _log_expit(affine(outsiders, plane)) + by_side.sum(axis=1)
    support = (np.exp(log_chance[:, None] - by_side) - np.exp(log_chance[:, None])).sum(axis=0)
    sides[support < 0.3] = NO_SIDE
    leaks = np.exp(-0.7 * np.minimum(support, 12))
    return Region(members, excess, plane, sides.reshape(2, count), sharpness, leaks.reshape(2, count))


def nearest(points: Array, others: Array) -> tuple[Array, Array]:
    """For each point, which of the others is nearest, and the squared distance."""
    which, squares = np.empty(len(points), dtype=int), np.einsum("ij,ij->i", points, points)
    norms = np.einsum("ij,ij->i", others, others)
    for part in slices(len(points), 2048):
        gaps = points[part] @ (-2 * others.T) + norms
        which[part] = gaps.argmin(axis=1)
        squares[part] += gaps.min(axis=1)
    return which, squares


def _log_expit(values: Array) -> Array:
    return np.asarray(np.minimum(values, 0) - np.log1p(np.exp(-np.abs(values))))
