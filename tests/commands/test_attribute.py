"""The SCR's split by factor and component, and its errors, as a user gets them."""

import re

import numpy as np
import pytest

from tests.support import TWO_NORMALS, kth_largest

STUDENT = """
risks:
  scenarios: 10000
  factors: {a: &t {dist: t, df: 4, loc: 0, scale: 1}, b: *t, c: *t, d: *t}
  copula: {type: t, dof: 4, correlation: [[1,0.5,-0.2,0],[0.5,1,0.1,0],[-0.2,0.1,1,0],[0,0,0,1]]}
model: {type: formula, loss: 3*a + 2*b + c + 0.5*d}
"""
LAYER = "import numpy as np\ndef loss(f):\n    return 10 * f['a'] + np.clip(10 * (f['b'] - 2.7), 0, 3)"
BLACK_BOX = "model: {type: python, function: model.py:loss}"


def by_name(job, kind="factor"):
    return {row["name"]: row for row in job.rows("attribute/capital", kind=kind)}


def test_contributions_lie_within_the_standard_errors_that_are_shown(job):
    job.config(STUDENT)
    scores = []
    for seed in range(6):
        job.run("attribute", f"seed={seed}")
        for row, truth in zip(by_name(job).values(), (11.901, 7.517, 0.626, 0.261), strict=True):
            scores.append((row["contribution"] - truth) / row["standard_error"])
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.4
    printed = job.cli("attribute", "config.yaml", "--out", "out", "--set", "seed=5").out
    value, error = re.search(r"  c +(-?\d\.\d) ± (\d\.\d)\n", printed).groups()
    row = by_name(job)["c"]
    assert (float(value), float(error)) == pytest.approx((row["contribution"], row["standard_error"]), abs=0.05)


def test_a_rare_part_that_misses_the_window_still_has_an_error(job):
    job.config(TWO_NORMALS, "model: {type: formula, loss: '10 * a + 3 * (b > 3)'}")
    job.run("attribute")
    row = by_name(job)["b"]
    assert row["contribution"] == 0
    assert row["contribution_upper"] > 3 * 0.00135 * 2.1


def test_a_surrogate_s_stand_alone_scr_has_an_interval_that_holds_it(job):
    job.write("model.py", LAYER)
    job.config(TWO_NORMALS, BLACK_BOX)
    job.run("attribute", "risks.scenarios=1e5")
    a, b = by_name(job)["a"], by_name(job)["b"]
    assert b["basis"] == "surrogate"
    assert b["standalone"] == pytest.approx(0, abs=0.1)
    assert -0.3 < b["standalone_lower"] <= 0 <= b["standalone_upper"] < 1
    alone = kth_largest(10 * job.table("simulate/scenarios")["a"], 0.995)
    assert alone - 0.6 < a["standalone_lower"] < alone < a["standalone_upper"] < alone + 0.6


def test_a_surrogate_s_figures_are_refused_where_factors_never_move_alone(job):
    job.write("model.py", "def loss(f):\n    return abs(f['a']) + f['b'] + 50 * (f['a'] - f['b'] > 2)")
    job.config(TWO_NORMALS + "  copula: {correlation: [[1, 0.97], [0.97, 1]]}", BLACK_BOX)
    found = job.run("run")
    assert "are left out. Add a `proxy`" in str(found["warnings"])
    assert [by_name(job)["a"][name] for name in ("contribution", "shapley", "standalone")] == [None] * 3


def test_shapley_shares_leave_nothing_over_and_lead(job):
    job.config(TWO_NORMALS, "model: {type: formula, loss: 1 + a + 3 * a * b}")
    found, rows = job.run("attribute"), by_name(job)
    half = rows["(interactions)"]["contribution"] / 2
    assert [row["shapley"] for row in rows.values()] == pytest.approx([rows["a"]["contribution"] + half, half, 0, 1])
    assert sum(row["shapley"] for row in rows.values()) == pytest.approx(found["scr"])
    assert "shapley_orders" not in found
    printed = job.cli("attribute", "config.yaml", "--out", "out").out
    assert printed.index("Shapley shares") < printed.index("Diversification")
    assert "(interactions)" not in printed


def test_sampled_shapley_shares_of_like_factors_agree_within_their_errors(job):
    names = [f"x{at}" for at in range(14)]
    factors = ", ".join(f"{name}: {{dist: normal}}" for name in names)
    job.config(f"risks: {{factors: {{{factors}}}}}", f"model: {{type: formula, loss: 'max({'+'.join(names)} - 6, 0)'}}")
    found, rows = job.run("attribute", "risks.scenarios=4e4"), by_name(job)
    scores = [(rows[name]["shapley"] - found["scr"] / 14) / rows[name]["shapley_error"] for name in names]
    assert found["shapley_orders"] >= 2
    assert sum(row["shapley"] for row in rows.values()) == pytest.approx(found["scr"])
    assert 0.4 < np.std(scores) < 1.6
