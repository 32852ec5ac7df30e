name: chebyshev
valuation_date: 2026-09-30
seed: 1
risks:
  scenarios: 200
  factors: {a: {dist: normal, mean: 0, sd: 0.01}, b: {dist: normal, mean: 0, sd: 0.01}}
model:
  type: matching
  assets: assets.csv
  cashflows: cashflows.csv
  liabilities: liabilities.csv
  curve: curve.csv
  pricing: yield
  curve_shocks: {a: 1}
proxy: {method: chebyshev, points: 3}
capital: {level: 95%}
