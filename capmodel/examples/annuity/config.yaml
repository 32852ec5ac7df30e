# A synthetic annuity book: design, stepwise fit, validation, bounds and targeted runs.
name: annuity
valuation_date: 2026-09-30
unit: GBP
seed: 1

risks:
  scenarios: 100_000
  factors:
    longevity_level: {dist: normal, median: 0, percentiles: {99.5%: 0.15}}
    longevity_trend: {dist: normal, mean: 0, sd: 0.004}
    rate_level: {dist: normal, mean: 0, sd: 0.006}
    rate_slope: {dist: normal, mean: 0, sd: 0.004}
    rate_curvature: {dist: normal, mean: 0, sd: 0.003}
    matching_adjustment: {dist: normal, mean: 0, sd: 0.0015}
    expense: {dist: normal, mean: 0, sd: 0.08}
    expense_inflation: {dist: normal, mean: 0, sd: 0.005}
  copula: {type: gaussian, correlation: correlation.csv}

model:
  type: annuity
  model_points: model_points.csv
  male: {makeham: [0.0003, 0.000012, 1.11], improvement: 1.75%}
  female: {makeham: [0.0002, 0.000006, 1.114], improvement: 1.75%}
  curve: {file: curve.csv, compounding: annual}
  matching_adjustment: 0.8%
  expense: 300
  expense_inflation: 3.5%

proxy:
  method: stepwise
  max_terms: 150
  design: {type: sobol, points: 2000}
  compare: [relaxed-lasso, {method: ols, max_total_degree: 3}]

validate: {points: 200}
