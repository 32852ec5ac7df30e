# Least-squares Monte Carlo on a with-profits guarantee, whose true cost is known by Black-Scholes.
name: with-profits
seed: 1

risks:
  scenarios: 200_000
  factors:
    rate: {dist: normal, mean: 0, sd: 0.005}
    equity: {dist: normal, mean: 0, sd: 0.17}
    volatility: {dist: normal, mean: 0, sd: 0.12}
    mortality: {dist: normal, mean: 0, sd: 0.1}
  copula:
    correlation: [[1], [0.25, 1], [0, -0.5, 1], [0, 0, 0, 1]]

model: {type: guarantee, asset_share: 100, guarantee: 100, maturity: 10}

proxy:
  method: stepwise
  criterion: bic
  design: {type: sobol, points: 32_768}
  inner: 20
  link: log
  bounds: {type: boundary}
  check_inner: 50_000

validate: {points: 100}
