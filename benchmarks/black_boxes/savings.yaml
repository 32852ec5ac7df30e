# lifelib's savings model, on fresh paths in every run.
seed: 1
risks:
  scenarios: 100_000
  factors:
    fund: {dist: normal, mean: 0, sd: 0.03}
    rate: {dist: normal, mean: 0, sd: 0.002}
    volatility: {dist: normal, mean: 0, sd: 0.15}
  copula: {type: gaussian, correlation: [[1], [0.2, 1], [-0.4, 0, 1]]}
model: {type: python, function: savings.py:own_funds, returns: own_funds}
proxy: {method: learning}
spend: {runs: 400}
