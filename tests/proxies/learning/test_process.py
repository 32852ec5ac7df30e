"""One component's model, against slow plain versions."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

from capmodel.proxies.learning.anomalies import classified
from capmodel.proxies.learning.constants import Constants
from capmodel.proxies.learning.gp import LEVEL, Discrepancy, Process, precision_of
from capmodel.proxies.learning.inputs import Points, Scaling, affine, compressed
from capmodel.proxies.learning.kernels import initial_kernels
from capmodel.proxies.learning.noise import ComponentNoise
from capmodel.proxies.learning.planes import separating
from capmodel.proxies.learning.terms import Hinge, Product, Step, TermColumns
from capmodel.proxies.learning.training import TrainingData, refitted
from capmodel.proxies.learning.tuning import _flattened, _unflattened, log_likelihood_gradient
from capmodel.proxies.learning.warp import Warp

TERMS = (Product(0, 2, 0.3), Hinge(np.array([0.6, 0.8, 0.0, -0.2]), (0, 1), 0.5))
KNOTS = Scaling.of(np.random.default_rng(0).normal(size=(5000, 3))).knots


def varied(inherited=0):
    rng = np.random.default_rng(0)
    x = 1.4 * rng.normal(size=(40, 3))
    latent = x[:, 0] + 0.1 * np.sin(2 * x[:, 1]) + 0.1 * abs(x[:, 2])
    discrepancy = Discrepancy(rng.normal(size=(inherited, 2)), np.full(7, -3.0)) if inherited else None
    process = Process(initial_kernels(3), TERMS, KNOTS, x, latent, 1e-4 * rng.random(40), discrepancy)
    theta = _flattened(process)
    return _unflattened(process, theta + 0.4 * rng.normal(size=len(theta)))


def plain_covariance(process, a, b):
    slopes, bends, kinks, pairs, matern = (np.exp(kernel.theta) for kernel in process.kernels)
    u, v, total = compressed(a), compressed(b), LEVEL
    for k, knots in enumerate(process.knots):
        total += slopes[k] * a[k] * b[k] + bends[k] * ((u[k] * v[k]) ** 2 + (u[k] * v[k]) ** 3 / 25)
        for knot, side in zip(knots, [-1] * 7 + [1] * 7, strict=True):
            total += kinks[k] * max(side * (a[k] - knot), 0) * max(side * (b[k] - knot), 0)
    size, roughness, growth, nugget = matern[-4:]
    r = np.sqrt(matern[:-4] @ (u - v) ** 2)
    amplitude = ((0.5 + np.mean(a**2) / 2) * (0.5 + np.mean(b**2) / 2)) ** (growth / 2)
    total += amplitude * (size * (1 + r + (1 - roughness) * r**2 / 3) * np.exp(-r) + nugget * (r == 0))
    columns = TermColumns(process.terms)(np.array([a, b]))
    return total + (pairs @ (u * v)) ** 2 + columns[0] @ columns[1]


def test_the_posterior_and_the_likelihood_are_those_of_the_textbook():
    process, new = varied(), Points(2 * np.random.default_rng(2).normal(size=(5, 3)), KNOTS)
    x = np.vstack([process.x, new.x])
    whole = np.array([[plain_covariance(process, a, b) for b in x] for a in x])
    known = whole[:40, :40] + np.diag(process.noise)
    leaning = np.linalg.solve(known, whole[:40, 40:])
    posterior = whole[40:, 40:] - whole[40:, :40] @ leaning
    assert process.mean(new) == pytest.approx(leaning.T @ process.latent, abs=1e-7)
    assert process.sd(new) == pytest.approx(np.sqrt(posterior.diagonal()), abs=1e-7)
    assert process.sd_of_mean(new) == pytest.approx(np.sqrt(posterior.mean()), abs=1e-7)
    assert process.log_likelihood() == pytest.approx(stats.multivariate_normal(cov=known).logpdf(process.latent))


def test_a_left_out_error_is_that_of_a_process_without_the_result():
    process = varied()
    errors, sd = process.left_out()
    for at in (0, 17):
        kept = np.arange(40) != at
        others = replace(process, x=process.x[kept], latent=process.latent[kept], noise=process.noise[kept])
        point = process.points[[at]]
        assert errors[at] == pytest.approx(process.latent[at] - others.mean(point)[0], abs=1e-7)
        assert sd[at] ** 2 == pytest.approx(others.sd(point)[0] ** 2 + process.noise[at], abs=1e-8)


@pytest.mark.parametrize("inherited", [0, 15])
def test_the_gradient_is_that_of_finite_differences(inherited):
    process = varied(inherited)
    parts = process.parts()
    scale, gradient = log_likelihood_gradient(process, parts, precision_of(process.covariance(parts)))
    scaled, theta = replace(process, latent=process.latent / np.sqrt(scale)), _flattened(process)
    heights = [
        [_unflattened(scaled, theta + by * axis).log_likelihood() for by in (1e-5, -1e-5)]
        for axis in np.eye(len(theta))
    ]
    assert gradient == pytest.approx(-np.diff(heights).ravel() / 2e-5, abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_warp_is_the_integral_of_its_slope_and_can_be_undone(seed):
    rng = np.random.default_rng(seed)
    warp = Warp(5.0, 3.0, 0.1 * rng.normal(size=3), np.sort(rng.normal(size=6)), rng.normal(size=6))
    results, x = 5 + 9 * rng.normal(size=50), rng.normal(size=(50, 3))
    latent = warp.latent(results, x)
    assert warp.result(latent, x) == pytest.approx(results)
    for u, z in zip(warp.argument(results, x)[:5], latent, strict=False):
        area = integrate.quad(np.interp, 0, u, args=(warp.knots, np.exp(warp.log_slopes)), limit=200)[0]
        assert z == pytest.approx(area, abs=1e-5)


def fitted(loss, count=160, **constants):
    """Its model, and its errors at new points."""
    x, new = np.split(1.3 * np.random.default_rng(3).normal(size=(count + 500, 3)), [count])
    fit = None
    for seen in (count // 2, count * 3 // 4, count):
        noise, unwatched = ComponentNoise.absent(seen), np.zeros(seen, dtype=int)
        data = TrainingData(Points(x[:seen], KNOTS), loss(x[:seen].T), noise, loss(x.T).std(), unwatched)
        fit = refitted(fit, data, Constants(**constants))
    return fit.model, np.abs(fit.model.value(Points(new, KNOTS)) - loss(new.T))


def test_a_hinge_and_a_step_across_planes_are_found():
    model, errors = fitted(lambda x: x[2] + 2 * np.maximum(0.6 * x[0] + 0.8 * x[1] - 0.5, 0) + 3 * (x[2] > 1))
    planes = {
        kind: max((each for each in model.process.terms if type(each) is kind), key=lambda each: each.size).plane
        for kind in (Hinge, Step)
    }
    assert np.abs(planes[Hinge]) == pytest.approx([0.6, 0.8, 0, 0.5], abs=0.01)
    assert np.abs(planes[Step]) == pytest.approx([0, 0, 1, 1], abs=0.08)
    assert np.median(errors) < 1e-3


def test_the_warp_straightens_a_kink_along_a_curved_surface():
    def burnt_through(x):
        cost = np.exp(0.3 * x[0] - 0.2 * x[1]) * (2 + np.tanh(x[2]))
        return cost + 9 * np.maximum(cost - 2.5, 0)

    assert fitted(burnt_through)[1].mean() < 0.5 * fitted(burnt_through, warp=False)[1].mean()


def test_a_floor_along_a_curved_surface_is_learnt_as_censoring():
    def guarantee(x):
        return np.maximum(np.exp(0.3 * x[0] - 0.2 * x[1]) * (2 + np.tanh(x[2])) - 2.5, 0)

    model, errors = fitted(guarantee)
    assert model.warp.floor == 0
    assert np.mean(errors == 0) > 0.5
    assert errors.mean() < 0.5 * fitted(guarantee, censoring=False)[1].mean()


def test_a_cover_that_seldom_pays_is_censored_and_not_a_set_of_outliers():
    model, errors = fitted(lambda x: -np.maximum(x[0] + 0.5 * x[1] + 0.1 * x[2] ** 2 - 2, 0))
    assert (model.warp.cap, model.regions) == (0, ())
    assert errors.mean() < 0.02


def test_two_rare_jumps_in_an_exact_fit_become_two_steps():
    model, errors = fitted(lambda x: x[0] - x[1] + 9 * (x[2] > 1.8) + 5 * (x[0] + x[1] > 2.5))
    assert (len(model.process.steps), model.regions) == (2, ())
    assert np.quantile(errors, 0.95) < 1e-3


def test_a_step_puts_no_point_surely_on_the_wrong_side():
    (step,) = fitted(lambda x: 0.5 * x[2] + 0.03 * x[1] ** 2 + (x[0] + x[1] > 1.5))[0].process.steps
    x = np.random.default_rng(3).normal(size=(20_000, 3))
    wrong = (affine(x, step.plane) * step.plane[0] > 0) != (x[:, 0] + x[:, 1] > 1.5)
    chance = step.chance_of_other_side(x)
    assert wrong.mean() < 0.02
    assert chance[wrong].min() > 2e-4
    assert (chance > 2e-4).mean() < 0.3


def test_nothing_is_found_in_noise():
    model = fitted(lambda x: x[0] + 0.1 * np.sin(1e6 * x[1]))[0]
    assert (model.process.terms, model.regions) == ((), ())


def test_outliers_are_found_even_side_by_side():
    x = 1.3 * np.random.default_rng(4).normal(size=(300, 3))
    inside = (x[:, 0] > 1.2) & (x[:, 1] < -1.2)
    data = TrainingData(
        Points(x, KNOTS),
        x[:, 2] + inside * (4 + np.sin(40 * x[:, 0])),
        ComponentNoise.absent(300),
        1.0,
        np.zeros(len(inside), dtype=int),
    )
    assert (refitted(None, data, Constants()).aside == inside).all()


def test_a_region_finds_the_sides_of_a_corner_and_no_others():
    points = np.random.default_rng(0).normal([0.8, -0.5, 0, 0], size=(600, 4))
    inside = (points[:, 0] > 1) & (points[:, 1] < -0.7)
    region = classified(points[inside], np.ones(inside.sum()), points[~inside], Constants())
    chance = np.exp(region.log_chance(np.array([[1.5, -1.2, 3.5, -3.5], [0.5, -1.2, 0, 0], [1.5, -0.2, 0, 0]])))
    assert chance[0] > 0.5
    assert chance[1:].max() < 0.05


def test_the_planes_that_separate_two_sets_match_rejection_sampling():
    rng = np.random.default_rng(0)
    features = np.column_stack([rng.normal(size=(12, 2)), np.ones(12)])
    beyond = features @ [1, 0.5, -0.3] > 0
    draws = rng.normal(size=(400_000, 3))
    kept = draws[((draws @ features.T > 0) == beyond).all(axis=1)]
    mean, covariance = separating(features, beyond, np.ones(3))
    assert mean == pytest.approx(kept.mean(axis=0), abs=0.08)
    assert np.sqrt(covariance.diagonal()) == pytest.approx(kept.std(axis=0), rel=0.3)
