name: regression
valuation_date: 2026-09-30
seed: 1
risks:
  scenarios: 400
  factors: {a: {dist: normal, mean: 0, sd: 1}, b: {dist: normal, mean: 0, sd: 1}}
model: {type: python, function: model.py:loss}
proxy:
  method: stepwise
  design: {type: sobol, points: 64}
  bounds: {type: boundary, points: 24}
validate: {points: 20}
target_exact: {audit: 2}
stress:
  stresses: {up: {divergence: kl, mean: {ratio: 1.1}}}
