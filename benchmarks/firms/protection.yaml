# Synthetic. A pandemic cover, repricing, and a pension scheme.
seed: 1
risks:
  scenarios: 100_000
  factors:
    rate: &t {dist: t, df: 6, mean: 0, sd: 1}
    equity: *t
    economy: *t
    lapse: &z {dist: normal, mean: 0, sd: 1}
    mortality: *z
    inception: *z
    recovery: *z
    longevity: *z
    pandemic: {dist: lognormal, mean: 1, sd: 3}
  copula: {type: t, dof: 6}
model: {type: python, function: unseen.py:protection}
proxy: {method: learning}
spend: {runs: 400}
