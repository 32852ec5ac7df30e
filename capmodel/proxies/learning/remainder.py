"""Fits one term to what the process and the other terms leave, by generalised least squares.

A gain is twice the rise in log likelihood.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from capmodel.arrays import Array
from capmodel.proxies.learning.planes import separating
from capmodel.proxies.learning.process import Process, whitened
from capmodel.proxies.learning.terms import Break, Product, Term, affine, term_columns

# The gain that a term, or one more input to it, must bring: above the best that chance gives among so many.
_PRODUCT, _KINK, _JUMP, _INPUT = 13.0, 11.0, 22.0, 7.0
_FEWEST_BEYOND = 4
_LEAST_SIZE = 3e-4  # of the spread of the loss
_STRAY_TILT = 0.015  # the prior sd of a jump's lean on other inputs
_MOVED = 0.6  # how far a jump may have moved since a prior's results


class Remainder:
    """The results, whitened, less what some terms explain."""

    def __init__(self, process: Process, whitener: Array, terms: list[Term]) -> None:
        self.points = process.evidence.points
        self._bare = process.evidence.bare
        self._whitener = whitener
        self._known = process.terms
        columns = whitened(whitener, term_columns(terms, self.points, self._bare))
        # The rows of the identity are the coefficients' prior: this is ridge regression.
        self._basis = np.linalg.qr(np.vstack([columns, np.eye(columns.shape[1])]))[0][: len(columns)]
        signal = whitened(whitener, process.evidence.signal())
        self.residual = self._cleared(signal)
        # The process is never quite right, so the gain of a spurious term grows with the results.
        self.dearness = 1 + (len(signal) - self._bare) / 400
        self.squares = max(float(np.vdot(signal, self.residual)), 1e-6 * len(signal))

    def _cleared(self, white: Array) -> Array:
        cleared: Array = white - self._basis @ (self._basis.T @ white)
        return cleared

    def _fits(self, white: Array) -> tuple[Array, Array]:
        """For each whitened column alone, its coefficients (columns, outputs) and the squares that it explains."""
        whole = np.einsum("ij,ij->j", white, white)
        norms = np.maximum(whole - np.square(self._basis.T @ white).sum(axis=0), 1e-9 * whole + 1e-30)
        coefficients = white.T @ self.residual / norms[:, None]
        return coefficients, np.square(coefficients).sum(axis=1) * norms

    def _gain(self, explained: Array) -> Array:
        gain: Array = -len(self.points) * np.log(np.maximum(1 - explained / self.squares, 1e-6))
        return gain

    def gains(self, white: Array) -> Array:
        return self._gain(self._fits(white)[1])

    def _white(self, columns: Array) -> Array:
        """A break's columns, whitened. A prior's results have none."""
        return whitened(self._whitener, columns * (np.arange(len(columns)) >= self._bare)[:, None])

    def can_place(self, term: Break) -> bool:
        return term.jumps or int(np.count_nonzero(term.shape(self.points[self._bare :]))) > 5

    def gain_of(self, term: Term) -> float:
        return self._fit_of(term)[1]

    def _fit_of(self, term: Term) -> tuple[Array, float]:
        shape = term.shape(self.points)
        if isinstance(term, Break):
            return self._fit(shape)
        coefficients, explained = self._fits(whitened(self._whitener, shape[:, None]))
        return coefficients[0], float(self._gain(explained)[0])

    def _fit(self, shape: Array) -> tuple[Array, float]:
        coefficients, explained = self._fits(self._white(shape[:, None]))
        return coefficients[0], float(self._gain(explained)[0])

    def worth(self, term: Term) -> float:
        """Its gain, less what it must bring."""
        shape = term.shape(self.points[self._bare :])
        coefficients, gain = self._fit_of(term)
        if np.linalg.norm(coefficients) < _LEAST_SIZE:
            return -np.inf
        if isinstance(term, Product):
            return gain - _PRODUCT
        beyond = np.count_nonzero(shape)
        if min(beyond, len(shape) - beyond) < max(_FEWEST_BEYOND, 3 * (len(term.inputs) + len(term.varying))):
            return -np.inf
        return gain - self.price(term)

    def price(self, term: Break) -> float:
        further = len(term.inputs) + len(term.varying) - 1
        return self.dearness * ((_JUMP if term.jumps else _KINK) + _INPUT * further)

    def sharpened(self, start: Break) -> Break:
        moved = self._descended(start)
        return max(self._profiled(start), self._profiled(moved), key=self.worth) if start.jumps else moved

    def refitted(self, term: Term) -> Term:
        if isinstance(term, Break):
            term = self._relabelled(self._profiled(term)) if term.jumps else self._descended(term)
        return replace(term, size=2 * float(np.linalg.norm(self._fit_of(term)[0])))

    def _descended(self, term: Break) -> Break:
        """Gauss–Newton steps on the plane, which may take in further inputs. A jump is softened to have a slope."""

        def softened(plane: Break) -> tuple[Array, Array]:
            depth = plane.depth(self.points)
            if not plane.jumps:
                return np.maximum(depth, 0), (depth > 0).astype(float)
            shape = special.expit(depth / 0.12)
            return shape, shape * (1 - shape) / 0.12

        # With a prior there are few results to go on, so its planes move a little at a time and take in no input.
        held = 1.0 if self._bare and any(term is each for each in self._known) else np.inf
        for _ in range(8 if held > 1 else 2):
            shape, slope = softened(term)
            coefficients, gain = self._fit(shape)
            size = float(np.linalg.norm(coefficients))
            if size < _LEAST_SIZE / 10:
                break
            moves = np.column_stack([shape, slope, slope[:, None] * self.points])
            inputs, step = self._step(self._white(moves), coefficients / size, term.inputs, held * size)
            for length in (1, 0.4, 0.1):
                normal = term.normal.copy()
                normal[list(inputs)] += length * step[2:] / size
                scale = float(np.linalg.norm(normal)) or 1.0
                offset = float(term.offset + length * step[1] / size) / scale
                moved = replace(term, normal=normal / scale, offset=offset, inputs=inputs)
                rise = (
                    self._fit(softened(moved)[0])[1] - gain - self.dearness * _INPUT * (len(inputs) - len(term.inputs))
                )
                if rise > 0:
                    term = moved
                    break
            if rise < 0.3:
                break
        return term

    def _step(
        self, moves: Array, direction: Array, inputs: tuple[int, ...], freedom: float = np.inf
    ) -> tuple[tuple[int, ...], Array]:
        """Least squares on the shape, the offset and some inputs: those given, and any others that clearly help."""
        gram = moves.T @ self._cleared(moves)
        gram[np.diag_indices_from(gram)] += 1e-9 * np.einsum("ij,ij->j", moves, moves) + 1e-30
        gram[1:, 1:] += np.diag(np.append(0.3, np.full(len(gram) - 2, 0.03)) ** -2) / freedom**2
        pull = moves.T @ self.residual @ direction
        used = [0, 1, *(2 + at for at in inputs)]
        while True:
            solved = np.linalg.solve(gram[np.ix_(used, used)], np.column_stack([pull[used], gram[used]]))
            step = solved[:, 0]
            norms = np.maximum(gram.diagonal() - np.einsum("ij,ij->j", gram[used], solved[:, 1:]), 1e-30)
            further = np.square(pull - step @ gram[used]) / norms
            further[used] = 0
            left = max(self.squares - step @ pull[used], 1e-6 * self.squares) / len(self.points)
            if freedom < np.inf or further.max() < (self.dearness * _INPUT + 3) * left or len(used) >= len(inputs) + 6:
                return tuple(at - 2 for at in used[2:]), step
            used.append(int(further.argmax()))

    def _profiled(self, term: Break) -> Break:
        """Let the size of a jump depend on some inputs, as when a default takes a share of an exposure."""
        even = replace(term, profile=None)
        beyond = even.shape(self.points)
        coefficients = self._fit(beyond)[0]
        if not coefficients.any():
            return even
        moves = np.column_stack([beyond, np.zeros(len(beyond)), beyond[:, None] * self.points])
        inputs, step = self._step(self._white(moves), coefficients / np.linalg.norm(coefficients), ())
        if not inputs:
            return even
        profile = np.zeros(self.points.shape[1] + 1)
        profile[[-1, *inputs]] = np.delete(step, 1)
        profile /= np.sqrt(np.mean(np.square(affine(self.points[beyond > 0], profile))))
        return max(even, replace(term, profile=profile), key=self.worth)

    def _relabelled(self, term: Break) -> Break:
        """Ask of each result which side of the jump fits it better, and put the plane between the two sets."""
        precision = np.einsum("ij,ij->j", self._whitener, self._whitener)
        precision = np.maximum(precision - np.square(self._basis.T @ self._whitener).sum(axis=0), 1e-9 * precision)
        for attempt in range(4):
            shape = term.shape(self.points)
            coefficients, gain = self._fit(shape)
            white = self._cleared(self._white(shape[:, None]))
            pull = self._whitener.T @ (self.residual - white * coefficients) @ coefficients
            noise = self.squares * np.exp(-gain / len(shape)) / len(shape)
            height = term.height(self.points)
            log_odds = height * (pull + precision * (coefficients @ coefficients) * (shape - height / 2)) / noise
            beyond, clear = log_odds > 0, np.abs(log_odds) > 2
            depth = term.depth(self.points)
            # A prior's results still hold the plane near where it was, from as close as it is unlikely to have moved.
            beyond[: self._bare] = depth[: self._bare] > 0
            clear[: self._bare] = np.abs(depth[: self._bare]) > min(_MOVED, 0.7 * depth.max())
            clear &= _credible(depth, beyond, clear)
            if attempt and (beyond == (shape != 0))[clear].all():
                break
            moved = replace(self.plane(beyond, clear, term.inputs), profile=term.profile)
            if self._fit(moved.shape(self.points))[1] < gain - 4:
                return replace(term, doubt=moved.doubt)
            term = moved
        return term

    def plane(self, beyond: Array, known: Array, inputs: tuple[int, ...]) -> Break:
        """A jump between two sets of results, that leans on few inputs if few will do."""
        count = self.points.shape[1]
        features, sides = np.column_stack([self.points, np.ones(len(beyond))])[known], beyond[known]

        def solved(leaning: Array) -> tuple[Array, Array, int]:
            prior_sd = np.append(np.where(leaning, 1, _STRAY_TILT), 3)
            mean, covariance = separating(features, sides, prior_sd)
            return mean, covariance, int(((features @ mean > 0) != sides).sum())

        leaning = np.isin(np.arange(count), inputs)
        mean, covariance, wrong = solved(leaning)
        if wrong or not inputs or (np.abs(mean[:count]) > 2 * _STRAY_TILT)[~leaning].any():
            free, spread, fewest = solved(np.ones(count, dtype=bool))
            scores = (np.abs(free) / np.sqrt(spread.diagonal()))[:count]
            for least in (scores.max(), 3, 2, 1, 0):
                leaning = (scores >= least) | np.isin(np.arange(count), inputs) & (scores > 1)
                mean, covariance, wrong = solved(leaning)
                if wrong <= fewest and not (np.abs(mean[:count]) > 2 * _STRAY_TILT)[~leaning].any():
                    break
        scale = float(np.linalg.norm(mean[:count])) or 1.0
        # Doubt over the length of the normal does not move the plane.
        across = np.eye(count + 1) - np.outer(mean, np.append(mean[:count], 0)) / scale**2
        variances, directions = np.linalg.eigh(across @ covariance @ across.T)
        # Results on the wrong side show that the edge is not quite a plane.
        doubt = directions * np.sqrt(np.maximum(variances, 1e-12)) * (1 + wrong) / scale
        used = tuple(np.flatnonzero(leaning).tolist())
        return Break(mean[:count] / scale, float(mean[count]) / scale, used, 1.0, True, doubt)


def _credible(depth: Array, beyond: Array, clear: Array) -> Array:
    """A result may dispute its side only from near the plane. Deeper in, it is the jump's size that is wrong."""
    credible = np.ones(len(depth), dtype=bool)
    for side in (False, True):
        here = (depth > 0) == side
        agreeing = np.sort(np.abs(depth[here & clear & (beyond == side)]))
        if len(agreeing) > _FEWEST_BEYOND:
            credible[here & (beyond != side) & (np.abs(depth) > agreeing[_FEWEST_BEYOND])] = False
    return credible
