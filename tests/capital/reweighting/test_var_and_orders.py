import numpy as np
import pytest

from capmodel.capital.estimators import value_at_risk
from capmodel.capital.reweighting import constraints
from capmodel.capital.reweighting.divergences import DIVERGENCES
from capmodel.capital.reweighting.statistics import Order, Variable, stochastic_order
from capmodel.capital.reweighting.var_targets import VarTarget, meet


@pytest.mark.parametrize("divergence", DIVERGENCES)
@pytest.mark.parametrize("seed", range(4))
def test_a_stressed_var_is_the_same_by_both_rules_with_or_without_ties(seed, divergence):
    rng = np.random.default_rng(seed)
    x = np.round(rng.lognormal(0, 1, 2000), [-1, 0, 1, 12][seed % 4])
    p = rng.dirichlet(np.full(2000, 5)) if seed % 3 else np.full(2000, 1 / 2000)
    variable, level = Variable(x), rng.choice([0.9, 0.995])
    for asked in (*np.quantile(x, [0.8, 0.97, 0.999]), x.max()):
        target = VarTarget.of("x", variable, p, level, asked, held=False)
        q = p * meet([target], p, DIVERGENCES[divergence])[0].weights
        assert variable.var(q, level) == value_at_risk(x, level, weights=q) == x[x <= asked].max()


def test_a_var_rises_onto_an_atom_with_no_more_probability_than_it_needs():
    x, p = np.array([0.0, 100, 1000]), np.array([0.997, 0.002, 0.001])
    found, _ = meet(
        [VarTarget.of("x", Variable(np.repeat(x, 2)), np.repeat(p, 2) / 2, 0.995, 100, held=False)],
        np.repeat(p, 2) / 2,
        DIVERGENCES["kl"],
    )
    assert found.weights[::2] == pytest.approx([0.995 / 0.997, 5 / 3, 5 / 3])


def test_holding_a_var_holds_the_scr_next_to_it():
    x, p = np.random.default_rng(0).lognormal(0, 1, 2000), np.full(2000, 1 / 2000)
    variable = Variable(x)
    held = VarTarget.of("x", variable, p, 0.995, variable.var(p, 0.995), held=True)
    q = p * meet([constraints.mean("x", x, 1.05 * x.mean()), held], p, DIVERGENCES["chi2"])[0].weights
    assert [variable.var(q, 0.995), value_at_risk(x, weights=q)] == np.sort(x)[-11:-9].tolist()


@pytest.mark.parametrize(
    ("first", "expected"),
    [
        ([0.25, 0.25, 0.25, 0.25], Order("equal")),
        ([0.1, 0.2, 0.3, 0.4], Order("first-order", 1)),
        ([0.4, 0.1, 0.1, 0.4], Order("convex", 1)),
        ([0.0, 0.5, 0.5, 0.0], Order("convex", -1)),
        ([0.3, 0.1, 0.1, 0.5], Order("increasing-convex", 1)),
        ([0.6, 0.0, 0.0, 0.4], Order("none")),
    ],
)
def test_orders_of_four_values(first, expected):
    assert stochastic_order(Variable(np.arange(4.0)), np.array(first), np.full(4, 0.25)) == expected
