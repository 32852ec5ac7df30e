# Synthetic. A reinsurer that may default, and a stop loss that cannot lose.
seed: 1
risks:
  scenarios: 100_000
  factors:
    storm: {dist: lognormal, mean: 20, sd: 35}
    reinsurer: {dist: normal, mean: 0, sd: 1}
    reserves: {dist: normal, mean: 0, sd: 1}
    equity: {dist: normal, mean: 0, sd: 1}
    currency: {dist: normal, mean: 0, sd: 1}
    rate: {dist: normal, mean: 0, sd: 1}
  copula: {type: t, dof: 5}
  base: {storm: 0}
model: {type: python, function: defaulting.py:loss}
proxy: {method: learning}
spend: {runs: 400}
