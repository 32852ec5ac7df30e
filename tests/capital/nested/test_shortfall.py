import numpy as np
import pytest
from scipy import stats

from capmodel.capital.nested.estimate import estimate_scr
from capmodel.capital.nested.moments import Stratum, added, make_grid, moment_sums
from capmodel.capital.nested.sequential import ContinuationRule, SampledScenarios, sample_in_rounds
from capmodel.capital.nested.work import NestedProblem
from capmodel.risks.joint import Risks
from capmodel.risks.marginals.parameters import calibrate


def normal_loss(noise):
    def inner(factors, count, rng):
        return factors["a"][:, None] + noise * rng.standard_normal((len(factors["a"]), count))

    return NestedProblem(Risks({"a": calibrate("normal", {})}), inner)


@pytest.mark.parametrize("floor", [0.5, 3.0], ids=["well placed", "far too high"])
def test_stopping_early_leaves_the_expectation_of_never_stopping(floor):
    rng, count, grid = np.random.default_rng(0), 40_000, make_grid(1.0, 1.0)
    normals = rng.standard_normal((1, count))
    sampled = SampledScenarios(
        sample_in_rounds(normal_loss(6), rng, normals, ContinuationRule(128, 6, floor)),
        np.full(count, -99.0),
        np.ones(count),
    )
    found, points = (
        Stratum.of(added(moment_sums(grid, *steps) for steps in sampled.corrections())),
        [500, 600, 1200, 1800],
    )
    assert sampled.cost(128) < 0.9 * 128 * count

    x, spreads = grid[points], np.sqrt(1 + 36 / np.array([[128], [64]]))
    survival = [2, -1] @ stats.norm.sf(x / spreads)
    excess = [2, -1] @ (spreads * stats.norm.pdf(x / spreads)) - x * survival
    assert (np.abs(found.mean[points] - survival) < 3.5 * np.sqrt(found.variance[points] / count)).all()
    assert (np.abs(found.excess[points] - excess) < 3.5 * np.sqrt(found.excess_variance[points] / count)).all()


@pytest.mark.parametrize(("method", "inner"), [("nested", 8), ("geometric", 4), ("adaptive", 2)])
def test_the_plain_methods_take_the_inner_bias_out_of_the_shortfall(method, inner):
    found = estimate_scr(normal_loss(1), level=0.9, method=method, inner=inner, budget=1_500_000)
    truth = stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1
    assert found.figures["es_ci_lower"] <= truth <= found.figures["es_ci_upper"]
    assert found.figures["es"] == pytest.approx(truth, abs=3 * found.figures["es_standard_error"])
    assert found.figures["es_standard_error"] < 0.025
