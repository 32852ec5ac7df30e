"""The Gaussian process, against a slow plain version."""

from dataclasses import replace

import numpy as np
import pytest

from capmodel.proxies.learning import covariance as cov
from capmodel.proxies.learning.planes import separating
from capmodel.proxies.learning.pockets import fitted_pocket
from capmodel.proxies.learning.process import Evidence, Process
from capmodel.proxies.learning.pursuit import revised
from capmodel.proxies.learning.scaling import Scaling, compressed
from capmodel.proxies.learning.terms import Break, Product, term_columns
from capmodel.proxies.learning.tuning import Density, flatten, tuned, unflatten

TERMS = (Product(0, 2, 0.3), Break(np.array([0.6, 0.8, 0.0]), -0.2, (0, 1), 0.5))


def process_of(loss, count=40, inputs=3, terms=(), old=0, seed=0):
    rng = np.random.default_rng(seed)
    points = 1.4 * rng.normal(size=(count, inputs))
    outputs = np.column_stack([loss(points.T), points[:, 0] ** 2])
    evidence = Evidence(points, outputs, np.full(old, 1e-3), np.array([1.0, 0.0]))
    return Process(cov.Kernel.initial(inputs), Scaling.of(rng.normal(size=(5000, inputs))).knots, terms, evidence)


def varied(old=0):
    process = process_of(lambda x: x[0] + 0.1 * np.sin(2 * x[1]) + 0.1 * abs(x[2]), terms=TERMS, old=old)
    values = flatten(process.kernel)
    return replace(process, kernel=unflatten(values + 0.4 * np.random.default_rng(1).normal(size=len(values))))


def plain_covariance(process, a, b):
    kernel, total = process.kernel, cov.LEVEL
    u, v = compressed(a), compressed(b)
    for k, knots in enumerate(process.knots):
        slope, kinks, bends = np.exp(kernel.by_input[:3, k])
        total += slope * a[k] * b[k] + bends * ((u[k] * v[k]) ** 2 + (u[k] * v[k]) ** 3 / 25)
        for knot, side in zip(knots, [-1] * 7 + [1] * 7, strict=True):
            total += kinks * max(side * (a[k] - knot), 0) * max(side * (b[k] - knot), 0)
    radial, roughness, growth, nugget = np.exp(kernel.overall)
    r = np.sqrt(kernel.weights(cov.NEARNESS) @ (u - v) ** 2)
    amplitude = ((0.5 + np.mean(a**2) / 2) * (0.5 + np.mean(b**2) / 2)) ** (growth / 2)
    total += amplitude * (radial * (1 + r + (1 - roughness) * r**2 / 3) * np.exp(-r) + nugget * (r == 0))
    columns = term_columns(process.terms, np.array([a, b]))
    return total + (kernel.weights(cov.PAIRS) @ (u * v)) ** 2 + columns[0] @ columns[1]


def test_the_mean_and_covariance_are_those_of_the_textbook():
    process, new = varied(), 2 * np.random.default_rng(2).normal(size=(5, 3))
    points = np.vstack([process.evidence.points, new])
    whole = np.array([[plain_covariance(process, a, b) for b in points] for a in points])
    leaning = np.linalg.solve(whole[:40, :40], whole[:40, 40:])
    posterior = whole[40:, 40:] - whole[40:, :40] @ leaning
    assert process.mean(new) == pytest.approx(leaning.T @ process.evidence.outputs, abs=1e-7)
    assert process.covariance(new) == pytest.approx(posterior, abs=1e-7)
    errors, sd = process.left_out()
    scores = (errors[:, 0] / sd) ** 2
    weights = leaning**2 * sd[:, None] ** 2
    local = scores / scores.mean() @ weights / weights.sum(axis=0)
    assert process.sd(new) ** 2 == pytest.approx(posterior.diagonal() * (0.4 + 0.6 * local), rel=1e-5)


def test_left_out_errors_are_those_of_refitting_without_each_result():
    process = varied()
    for at in (0, 17):
        rest = replace(process, evidence=process.evidence.where(np.arange(40) != at))
        point = process.evidence.points[[at]]
        errors, sd = process.left_out()
        assert errors[at] == pytest.approx(process.evidence.outputs[at] - rest.mean(point)[0], abs=1e-7)
        assert sd[at] ** 2 == pytest.approx(rest.covariance(point)[0, 0], rel=1e-5)


@pytest.mark.parametrize("old", [0, 15])
def test_the_gradient_matches_differences(old):
    process = varied(old)
    density, at = Density(process), flatten(process.kernel)
    steps = 1e-4 * np.eye(len(at))
    differences = [(density(unflatten(at + step))[0] - density(unflatten(at - step))[0]) / 2e-4 for step in steps]
    assert density(process.kernel)[1] == pytest.approx(differences, abs=1e-4)


def found_in(loss):
    return revised(tuned(process_of(loss, count=130, inputs=5), 20), search=True).terms


def test_a_kink_that_follows_no_factor_is_found():
    terms = found_in(lambda x: 0.5 * x[2] + 0.03 * x[3] ** 2 + np.maximum(0.8 * x[0] - 0.6 * x[4] - 0.5, 0))
    planes = [np.append(term.normal, term.offset) for term in terms if isinstance(term, Break) and not term.jumps]
    truth = np.array([0.8, 0, 0, 0, -0.6, -0.5])
    assert min(np.abs(side * plane - truth).max() for plane in planes for side in (1, -1)) < 0.02


def test_a_jump_is_found_and_no_point_is_surely_put_on_the_wrong_side():
    terms = found_in(lambda x: 0.5 * x[2] + 0.03 * x[3] ** 2 + (x[0] + x[1] > 1.5))
    (jump,) = (term for term in terms if isinstance(term, Break) and term.jumps)
    points = np.random.default_rng(3).normal(size=(20_000, 5))
    wrong = (jump.depth(points) * jump.normal[0] > 0) != (points[:, 0] + points[:, 1] > 1.5)
    chance = jump.chance_of_other_side(points)
    assert wrong.mean() < 0.02
    assert chance[wrong].min() > 2e-4
    assert (chance > 2e-4).mean() < 0.3


def test_nothing_is_found_in_noise():
    assert found_in(lambda x: x[0] + 0.1 * np.random.default_rng(4).normal(size=x.shape[1])) == ()


def test_the_planes_that_separate_two_sets_match_rejection_sampling():
    rng = np.random.default_rng(0)
    features = np.column_stack([rng.normal(size=(12, 2)), np.ones(12)])
    beyond = features @ [1, 0.5, -0.3] > 0
    draws = rng.normal(size=(400_000, 3))
    kept = draws[((draws @ features.T > 0) == beyond).all(axis=1)]
    mean, covariance = separating(features, beyond, np.ones(3))
    assert mean == pytest.approx(kept.mean(axis=0), abs=0.08)
    assert np.sqrt(covariance.diagonal()) == pytest.approx(kept.std(axis=0), rel=0.3)


def test_a_pocket_finds_the_sides_of_a_corner_and_no_others():
    points = np.random.default_rng(0).normal([0.8, -0.5, 0, 0], size=(600, 4))
    inside = (points[:, 0] > 1) & (points[:, 1] < -0.7)
    pocket = fitted_pocket(points[inside], np.ones((inside.sum(), 1)), points[~inside])
    chance = np.exp(pocket.log_chance(np.array([[1.5, -1.2, 3.5, -3.5], [0.5, -1.2, 0, 0], [1.5, -0.2, 0, 0]])))
    assert chance[0] > 0.5
    assert chance[1:].max() < 0.05
