"""The search for the hinges, steps and products that the kernels explain badly.

Options, guarantees and defaults put kinks and jumps across planes that need not follow any one factor. A smooth process
pays for each with many runs; named as a term, it costs a few. The search is projection pursuit (Friedman and Stuetzle,
1981, Projection pursuit regression), with each term fitted to what the process and the other terms leave, by
generalised least squares. A gain is twice the rise in log likelihood, and a term is kept if that is above its price.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import special

from capmodel.arrays import Array
from capmodel.proxies.learning.constants import Constants
from capmodel.proxies.learning.gp import LEVEL, Process, inverse_root, whitened
from capmodel.proxies.learning.inputs import affine
from capmodel.proxies.learning.kernels import Matern, Quadratic
from capmodel.proxies.learning.planes import step_between
from capmodel.proxies.learning.terms import Hinge, Product, Step, Term, TermColumns

# The planes that are tried first: across this many inputs, at these quantiles of the results.
_LEADING_INPUTS = 24
_LEVELS = (0.015, 0.04, 0.09, 0.17, 0.28, 0.42, 0.58, 0.72, 0.83, 0.91, 0.96, 0.985)
_CUTS = np.linspace(-0.6, 0.6, 7)  # from a hinge, at which a step is tried in its place
_RAMP = 0.12  # the width over which a step is softened, so that its plane has a gradient
_MOVED = 0.6  # how far a step may have moved since a prior's results


def revised(process: Process, constants: Constants, *, search: bool, suspects: Sequence[Array] = ()) -> Process:
    """With each term refitted or dropped and, if `search`, new ones. Each mask of `suspects` may lie beyond a step."""
    if not (search or process.terms):
        return process
    parts = process.parts()
    whitener = inverse_root(process.covariance(parts) - parts[-1])
    terms = list(process.terms)
    may_be_steps = constants.steps and not process.inherited  # a prior's values hold its hinges, and no steps
    for term in process.terms:
        others = [each for each in terms if each is not term]
        rest = Residual(process, whitener, others, constants)
        refitted = rest.refitted(term)
        if search and may_be_steps and isinstance(refitted, Hinge):
            refitted = max(refitted, rest.step_in_place_of(refitted), key=rest.worth)
        if rest.worth(refitted) > -6:  # a term that is in is kept a little longer, so that it does not come and go
            terms = [*others, refitted]
        elif process.inherited and isinstance(refitted, Step) and rest.is_unrefuted(refitted):
            terms = [*others, replace(refitted, size=term.size)]
        else:
            terms = others
    if search:
        terms += _new_planes(process, [whitener, _plain_whitener(process, parts)], terms, suspects, constants)
        terms = _with_ramps_as_steps(process, whitener, terms, constants) if may_be_steps else terms
        terms += _new_products(process, whitener, terms, constants)
    return replace(process, terms=tuple(terms))


def _plain_whitener(process: Process, parts: list[Array]) -> Array:
    """For a covariance of only a quadratic and noise.

    A process that has bent itself around a kink hides it from all but the true plane. This one is a poorer judge, but
    leads to the plane from much further away.
    """
    old, squares = process.inherited, process.points.bends[:, 0]
    kinds = [type(kernel) for kernel in process.kernels]
    polynomial = LEVEL + parts[0] + parts[kinds.index(Quadratic)] + 1e-3 * squares @ squares.T + np.diag(process.noise)
    if old:
        polynomial[:old, :old] += LEVEL + sum(process.discrepancies(parts))
    noise = np.diag(3e-3 * np.exp(process.points.remoteness))
    trial = whitened(inverse_root(polynomial + parts[-1] + noise), process.latent)
    return inverse_root(polynomial + noise * max(float(trial @ trial) / len(trial), 1e-3))


def _new_planes(
    process: Process, whiteners: list[Array], terms: list[Term], suspects: Sequence[Array], constants: Constants
) -> list[Term]:
    """Both covariances propose planes, in up to three passes, and the process's own judges them."""
    room = constants.most_planes - sum(not isinstance(term, Product) for term in terms)
    starts = _starting_planes(process)
    kinds = [kind for kind, used in ((Hinge, constants.hinges), (Step, constants.steps)) if used]
    if room <= 0 or not kinds:
        return []
    depths = affine(process.x, np.array([plane for plane, _ in starts]).T)
    todays = np.arange(len(process))[:, None] >= process.inherited
    shapes = np.hstack([np.maximum(depths, 0) if kind is Hinge else 1.0 * (depths > 0) * todays for kind in kinds])
    white = [whitened(each, shapes) for each in whiteners]
    is_step = np.repeat([kind is Step for kind in kinds], len(starts))
    direction = np.arange(len(is_step)) // len(_LEVELS)
    untried = np.ones((2, len(is_step)), dtype=bool)
    found: list[Term] = []
    for _ in range(3):
        judge, scout = (Residual(process, each, terms + found, constants) for each in whiteners)
        proposals: list[Hinge | Step] = []
        for rest, columns, open_ in zip((judge, scout), white, untried, strict=True):
            gains = rest.gains(columns) * open_
            least = max(constants.hinge_price * rest.dearness, 0.7 * gains.max())
            for step in (False, False, True):
                at = int(np.argmax(gains * open_ * (is_step == step)))
                # A hinge gains much more once its plane is turned, so it needs only half as much to be tried.
                if open_[at] and is_step[at] == step and gains[at] > least * (1 if step else 0.5):
                    plane, inputs = starts[at % len(starts)]
                    proposals.append(rest.sharpened(Step(plane, inputs) if step else Hinge(plane, inputs)))
                    if not step and len(inputs) == 1:
                        proposals.append(Hinge(plane, inputs))
                    open_ &= direction != direction[at]
        hopeful = [each for each in proposals if isinstance(each, Hinge) or judge.worth(each) > -15]
        if constants.steps and not found:  # these may show their worth only once their height is fitted
            hopeful += _steps_around(process.x[process.inherited :], suspects, constants)
        before = len(found)
        for term in sorted(map(judge.refitted, hopeful), key=judge.worth, reverse=True)[:3]:
            if judge.worth(term) > (constants.new_since_prior if process.inherited and isinstance(term, Step) else 0):
                found.append(term)
                judge = Residual(process, whiteners[0], terms + found, constants)
        if len(found) == before or len(found) >= room:
            break
    return found


def _steps_around(x: Array, suspects: Sequence[Array], constants: Constants) -> list[Step]:
    """One for each group. The other groups say nothing of it, since they may be beyond its step as well."""
    ordinary = ~np.any(suspects, axis=0)
    return [step_between(x[ordinary | own], own[ordinary | own], (), constants.stray_tilt) for own in suspects]


def _with_ramps_as_steps(process: Process, whitener: Array, terms: list[Term], constants: Constants) -> list[Term]:
    """Two parallel hinges close together can pass for a step, but would not carry the uncertainty in where it lies."""
    for first, second in combinations([term for term in terms if isinstance(term, Hinge)], 2):
        cosine = float(first.plane[:-1] @ second.plane[:-1])
        planes = np.array([first.plane, np.sign(cosine) * second.plane])
        others = [term for term in terms if term is not first and term is not second]
        if abs(cosine) < 0.93 or np.ptp(planes[:, -1]) > 0.6 or len(others) > len(terms) - 2:
            continue
        rest, both = (Residual(process, whitener, each, constants) for each in (others, terms))
        ramp = len(process) * np.log(rest.squares / both.squares) - rest.price(first) - rest.price(second)
        middle = Step(planes.mean(axis=0) / np.linalg.norm(planes.mean(axis=0)[:-1]), first.inputs)
        step = max((rest.refitted(each) for each in (middle, rest.sharpened(middle))), key=rest.worth)
        terms = [*others, step] if rest.worth(step) > max(ramp, 0) else terms
    return terms


def _starting_planes(process: Process) -> list[tuple[Array, tuple[int, ...]]]:
    """Across each input that bends the loss most, the sums and differences of five, and the loss's own slope."""
    x, axes = process.x, np.eye(process.x.shape[1])
    weights = [kernel.theta[: len(axes)] for kernel in process.kernels[1:] if not isinstance(kernel, Matern)]
    weights.append(process.kernels[-1].theta[: len(axes)])
    bending = special.softmax(weights, axis=1).sum(axis=0)
    leading = np.argsort(-bending, kind="stable")[:_LEADING_INPUTS]
    normals = list(axes[leading])
    normals += [axes[i] + sign * axes[j] for i, j in combinations(leading[:5], 2) for sign in (1, -1)]
    slope = np.linalg.lstsq(np.column_stack([x, np.ones(len(x))]), process.latent, rcond=1e-8)[0][:-1]
    if slope.any():
        normals.append(slope * (np.abs(slope) > 0.1 * np.abs(slope).max()))
    starts = []
    for normal in normals:
        unit, inputs = normal / np.linalg.norm(normal), tuple(np.flatnonzero(normal).tolist())
        for level, cut in zip(_LEVELS, np.quantile(x @ unit, _LEVELS), strict=True):
            starts.append((np.append(unit, -cut) * (1 if level > 0.5 else -1), inputs))
    return starts


def _new_products(process: Process, whitener: Array, terms: list[Term], constants: Constants) -> list[Term]:
    """Up to six, from the 400 pairs with which the residual is most correlated."""
    x, room = process.x, constants.most_products - sum(isinstance(term, Product) for term in terms)
    if not constants.products or x.shape[1] < 2:
        return []
    rest = Residual(process, whitener, terms, constants)
    promise = np.abs(x.T @ ((whitener.T @ rest.residual)[:, None] * x))
    first, second = np.triu_indices(x.shape[1], 1)
    likely = np.argsort(-promise[first, second], kind="stable")[:400]
    shapes = whitened(whitener, x[:, first[likely]] * x[:, second[likely]])
    found: list[Term] = []
    for _ in range(min(room, 6)):
        best = likely[np.argmax(rest.gains(shapes))]
        product = rest.refitted(Product(int(first[best]), int(second[best])))
        if rest.worth(product) <= 0:
            break
        found.append(product)
        rest = Residual(process, whitener, terms + found, constants)
    return found


class Residual:
    """The latent values, whitened, less what some terms explain."""

    def __init__(self, process: Process, whitener: Array, terms: list[Term], constants: Constants) -> None:
        self._x, self._old, self._whitener, self._constants = process.x, process.inherited, whitener, constants
        columns = whitened(whitener, TermColumns(terms)(self._x, inherited=self._old))
        # The rows of the identity are the coefficients' prior: this is ridge regression.
        self._basis = np.linalg.qr(np.vstack([columns, np.eye(columns.shape[1])]))[0][: len(columns)]
        signal = whitened(whitener, process.latent)
        self.residual = self._cleared(signal)
        self._scarcity: float = 1 + constants.scarcity_price * self._x.shape[1] / (len(signal) - self._old)
        self.dearness: float = self._scarcity + (len(signal) - self._old) / constants.price_doubles
        self.squares = max(float(signal @ self.residual), 1e-6 * len(signal))

    def gains(self, white: Array) -> Array:
        """Of each whitened column alone."""
        return self._fits(white)[1]

    def gain(self, term: Term) -> float:
        return self._fit_of(term)[1]

    def worth(self, term: Term) -> float:
        """Its gain, less its price."""
        constants = self._constants
        coefficient, gain = self._fit_of(term)
        if abs(coefficient) < constants.least_size:
            return -np.inf
        if isinstance(term, Product):
            return gain - self._scarcity * constants.product_price
        x = self._x[self._old :] if isinstance(term, Step) else self._x
        beyond = np.count_nonzero(term.shape(x))
        if min(beyond, len(x) - beyond) < max(constants.fewest_beyond, 3 * _inputs_read(term)):
            return -np.inf
        return gain - self.price(term)

    def price(self, term: Hinge | Step) -> float:
        if isinstance(term, Hinge) and len(term.inputs) == 1:
            return self.dearness * self._constants.strike_price
        price = self._constants.step_price if isinstance(term, Step) else self._constants.hinge_price
        return self.dearness * (price + self._constants.factor_price * (_inputs_read(term) - 1))

    def is_unrefuted(self, step: Step) -> bool:
        """A prior's step has proved itself once, so it stays while few of today's results lie beyond it."""
        beyond = np.count_nonzero(step.shape(self._x[self._old :]))
        return bool(beyond < self._constants.fewest_beyond or self.gain(step) > self.price(step) / 2)

    def sharpened(self, start: Hinge | Step) -> Hinge | Step:
        moved = self._turned(start)
        if isinstance(start, Step) and isinstance(moved, Step):
            return max(self._with_profile(start), self._with_profile(moved), key=self.worth)
        return moved

    def step_in_place_of(self, hinge: Hinge) -> Term:
        """The best step across its leading input. While few results lie beyond a default, a hinge fits them as well."""
        at = int(np.argmax(np.abs(hinge.plane[:-1])))
        normal = np.sign(hinge.plane[at]) * np.eye(self._x.shape[1])[at]
        cuts = -hinge.plane[-1] / abs(hinge.plane[at]) + _CUTS
        steps = [self._with_profile(Step(np.append(normal, -cut), (at,))) for cut in cuts]
        best = max(steps, key=self.worth)
        return self.refitted(best) if self.worth(best) > self.worth(hinge) - self.price(best) else hinge

    def refitted(self, term: Term) -> Term:
        if isinstance(term, Step):
            term = self._relabelled(self._with_profile(term))
        elif isinstance(term, Hinge):
            term = self._turned(term)
        return replace(term, size=2 * abs(self._fit_of(term)[0]))

    def _cleared(self, white: Array) -> Array:
        return np.asarray(white - self._basis @ (self._basis.T @ white))

    def _white(self, term: Term, columns: Array) -> Array:
        """A term's columns, whitened. A prior's results have none of a step."""
        if isinstance(term, Step):
            columns = columns.copy()
            columns[: self._old] = 0
        return whitened(self._whitener, columns)

    def _fits(self, white: Array) -> tuple[Array, Array]:
        """The coefficient and the gain of each whitened column alone."""
        whole = np.einsum("ij,ij->j", white, white)
        norms = np.maximum(whole - np.square(self._basis.T @ white).sum(axis=0), 1e-9 * whole + 1e-30)
        coefficients = self.residual @ white / norms
        left = np.maximum(1 - np.square(coefficients) * norms / self.squares, 1e-6)
        return coefficients, -len(self._x) * np.log(left)

    def _fit(self, white: Array) -> tuple[float, float]:
        coefficients, gains = self._fits(white[:, None])
        return float(coefficients[0]), float(gains[0])

    def _fit_of(self, term: Term) -> tuple[float, float]:
        return self._fit(self._white(term, term.shape(self._x)))

    def _turned(self, term: Hinge | Step) -> Hinge | Step:
        """After Gauss–Newton steps on its plane, which may take in further inputs."""

        def softened(plane: Array) -> tuple[Array, Array]:
            depth = affine(self._x, plane)
            if isinstance(term, Hinge):
                return np.maximum(depth, 0), 1.0 * (depth > 0)
            shape = special.expit(depth / _RAMP)
            return shape, shape * (1 - shape) / _RAMP

        for _ in range(8):
            shape, slope = softened(term.plane)
            size, gain = self._fit(self._white(term, shape))
            if abs(size) < self._constants.least_size / 10:
                break
            moves = self._white(term, np.column_stack([shape, slope, slope[:, None] * self._x]))
            inputs, step = self._least_squares(moves, term.inputs)
            price = self.dearness * self._constants.factor_price * (len(inputs) - len(term.inputs))
            for length in (1, 0.4, 0.1):
                plane = term.plane.copy()
                plane[[-1, *inputs]] += length * step[1:] / size
                plane /= np.linalg.norm(plane[:-1]) or 1.0
                rise = self._fit(self._white(term, softened(plane)[0]))[1] - gain - price
                if rise > 0:
                    term = replace(term, plane=plane, inputs=inputs)
                    break
            if rise < 0.3:
                break
        return term

    def _least_squares(self, moves: Array, inputs: tuple[int, ...]) -> tuple[tuple[int, ...], Array]:
        """On a shape, an offset and some inputs: those given, and up to four others that clearly help."""
        gram = moves.T @ self._cleared(moves)
        gram[np.diag_indices_from(gram)] += 1e-9 * np.einsum("ij,ij->j", moves, moves) + 1e-30
        pull = self.residual @ moves
        used = [0, 1, *(2 + at for at in inputs)]
        while True:
            solved = np.linalg.solve(gram[np.ix_(used, used)], np.column_stack([pull[used], gram[used]]))
            step = solved[:, 0]
            norms = np.maximum(gram.diagonal() - np.einsum("ij,ij->j", gram[used], solved[:, 1:]), 1e-30)
            further = np.square(pull - step @ gram[used]) / norms
            further[used] = 0
            variance = max(self.squares - step @ pull[used], 1e-6 * self.squares) / len(self._x)
            price = (self.dearness * self._constants.factor_price + 3) * variance
            if further.max() < price or len(used) >= len(inputs) + 6:
                return tuple(at - 2 for at in used[2:]), step
            used.append(int(further.argmax()))

    def _with_profile(self, step: Step) -> Step:
        """With a height that depends on some inputs, if that is worth their price."""
        level = replace(step, profile=None)
        beyond = level.shape(self._x)
        if beyond[self._old :].sum() < self._constants.fewest_beyond:
            return level
        moves = np.column_stack([beyond, np.zeros(len(beyond)), beyond[:, None] * self._x])
        inputs, solved = self._least_squares(self._white(step, moves), ())
        if not inputs:
            return level
        profile = np.zeros(len(step.plane))
        profile[[-1, *inputs]] = np.delete(solved, 1)
        profile /= np.sqrt(np.mean(np.square(affine(self._x[beyond > 0], profile))))
        return max(level, replace(step, profile=profile), key=self.worth)

    def _relabelled(self, step: Step) -> Step:
        """Ask of each result which side of the step fits it better, and put the plane between the two sets."""
        x, old = self._x, self._old
        precision = np.einsum("ij,ij->j", self._whitener, self._whitener)
        precision = np.maximum(precision - np.square(self._basis.T @ self._whitener).sum(axis=0), 1e-9 * precision)
        for attempt in range(4):
            shape, height, depth = step.shape(x), step.height(x), affine(x, step.plane)
            white = self._white(step, shape)
            size, gain = self._fit(white)
            pull = size * self._whitener.T @ (self.residual - size * self._cleared(white))
            variance = self.squares * np.exp(-gain / len(x)) / len(x)
            log_odds = height * (pull + precision * size**2 * (shape - height / 2)) / variance
            beyond, clear = log_odds > 0, np.abs(log_odds) > 2
            # A prior's results still hold the plane near where it was, from as close as it is unlikely to have moved.
            beyond[:old], clear[:old] = depth[:old] > 0, np.abs(depth[:old]) > min(_MOVED, 0.7 * depth.max())
            clear &= _credible(depth, beyond, clear, self._constants.fewest_beyond)
            if attempt and (beyond == (shape != 0))[clear].all():
                break
            moved = step_between(x[clear], beyond[clear], step.inputs, self._constants.stray_tilt)
            moved = replace(moved, profile=step.profile)
            if self._fit_of(moved)[1] < gain - 4:
                return replace(step, plane_root=moved.plane_root)
            step = moved
        return step


def _inputs_read(term: Hinge | Step) -> int:
    return len(term.inputs) + (len(term.varying) if isinstance(term, Step) else 0)


def _credible(depth: Array, beyond: Array, clear: Array, nearest: int) -> Array:
    """A result may dispute its side only from near the plane. Deeper in, it is the step's height that is wrong."""
    credible = np.ones(len(depth), dtype=bool)
    for side in (False, True):
        here = (depth > 0) == side
        agreeing = np.sort(np.abs(depth[here & clear & (beyond == side)]))
        if len(agreeing) > nearest:
            credible[here & (beyond != side) & (np.abs(depth) > agreeing[nearest])] = False
    return credible
