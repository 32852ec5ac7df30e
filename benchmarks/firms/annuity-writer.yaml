# Synthetic. A longevity swap whose counterparty may default.
seed: 1
risks:
  scenarios: 100_000
  factors:
    rate: &t {dist: t, df: 6, mean: 0, sd: 1}
    credit: *t
    houses: *t
    regional: *t
    inflation: *t
    volatility: *t
    trend: &z {dist: normal, mean: 0, sd: 1}
    level: *z
    downgrades: *z
    counterparty: *z
    expenses: *z
  copula: {type: t, dof: 7}
model: {type: python, function: unseen.py:annuity_writer}
proxy: {method: learning}
spend: {runs: 400}
