"""A small group as a formula model, and its figures worked out plainly."""

import numpy as np

from tests.support import kth_largest

RISKS = """
seed: 3
risks:
  scenarios: 4000
  factors: {a: {dist: normal, mean: 0, sd: 1}, b: {dist: normal, mean: 0, sd: 1}, c: {dist: normal, mean: 0, sd: 1}}
  copula: {correlation: [[1], [0.3, 1], [-0.2, 0.1, 1]]}
"""
MODEL = """
model:
  type: formula
  components:
    annuities: 40 * a + 3 * sin(2 * b)
    bonds: 25 * b + 2 * a * b
    with_profits: 20 * c - 10 * a + 4 * max(c, 0)
    protection: 30 * c + 10 * b - 3 * sin(2 * b)
    branch: 15 * a - 12 * c + abs(a)
"""
SHEET = """
balance_sheet:
  entities:
    life: {components: [annuities, bonds], own_funds: 300}
    fund: {components: [with_profits], own_funds: 90, ring_fenced: true, share: 80%}
    overseas: {components: [protection], own_funds: 120, share: 60%}
    apart: {components: [branch], own_funds: 70, share: 50%, diversify: false}
  tax: {rate: 25%, limit: 45}
"""
OWN_FUNDS = {"life": 300, "fund": 90, "overseas": 120, "apart": 70}


def entity_losses(a, b, c):
    return {
        "life": 40 * a + 3 * np.sin(2 * b) + 25 * b + 2 * a * b,
        "fund": 20 * c - 10 * a + 4 * np.maximum(c, 0),
        "overseas": 30 * c + 10 * b - 3 * np.sin(2 * b),
        "apart": 15 * a - 12 * c + np.abs(a),
    }


def position(scenarios, move=None, limit=45):
    move = dict.fromkeys("abc", 0.0) | (move or {})
    first = entity_losses(**move)
    moved = entity_losses(**{name: scenarios[name] + move[name] for name in "abc"})
    losses = {name: moved[name] - first[name] for name in first}
    funds = {name: OWN_FUNDS[name] - first[name] for name in first}
    scrs = {name: kth_largest(loss, 0.995) for name, loss in losses.items()}
    group = losses["life"] + 0.8 * np.maximum(losses["fund"], 0) + 0.6 * losses["overseas"] + 0.5 * scrs["apart"]
    before_tax = kth_largest(group, 0.995)
    scr = before_tax - min(0.25 * max(before_tax, 0), limit)
    own_funds = funds["life"] + 0.8 * min(funds["fund"], scrs["fund"]) + 0.6 * funds["overseas"] + 0.5 * funds["apart"]
    return {
        "scr": scr,
        "scr_before_tax": before_tax,
        "own_funds": own_funds,
        "solvency_ratio": own_funds / scr,
        "scrs": scrs,
        "funds": funds,
        "losses": losses,
        "group": group,
    }
