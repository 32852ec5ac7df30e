# A synthetic stochastic model, whose every result has noise; and a cheap version of it as a prior.
name: stochastic
seed: 1

risks:
  scenarios: 20_000
  factors:
    equity: {dist: normal, mean: 0, sd: 0.16}
    rate: {dist: normal, mean: 0, sd: 0.006}
    volatility: {dist: normal, mean: 0, sd: 0.15}
    lapse: {dist: normal, mean: 0, sd: 0.2}
  copula: {type: gaussian, correlation: [[1], [0.3, 1], [-0.5, 0, 1], [0, 0, 0, 1]]}

model: {type: python, function: model.py:own_funds, returns: own_funds, parameters: {paths: 1000}}
proxy: {method: learning}
spend: {runs: 200}
