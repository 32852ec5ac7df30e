# Synthetic. Two funds whose cost to the shareholder is 0 in most scenarios.
seed: 1
risks:
  scenarios: 100_000
  factors:
    rate_00: {dist: t, df: 5, mean: 0, sd: 1}
    rate_01: {dist: t, df: 5, mean: 0, sd: 1}
    rate_02: {dist: t, df: 5, mean: 0, sd: 1}
    equity_00: {dist: t, df: 5, mean: 0, sd: 1}
    equity_01: {dist: t, df: 5, mean: 0, sd: 1}
    equity_02: {dist: t, df: 5, mean: 0, sd: 1}
    equity_03: {dist: t, df: 5, mean: 0, sd: 1}
    equity_04: {dist: t, df: 5, mean: 0, sd: 1}
    spread_00: {dist: t, df: 5, mean: 0, sd: 1}
    spread_01: {dist: t, df: 5, mean: 0, sd: 1}
    spread_02: {dist: t, df: 5, mean: 0, sd: 1}
    spread_03: {dist: t, df: 5, mean: 0, sd: 1}
    vol_00: {dist: t, df: 5, mean: 0, sd: 1}
    vol_01: {dist: t, df: 5, mean: 0, sd: 1}
    lapse_00: {dist: normal, mean: 0, sd: 1}
    lapse_01: {dist: normal, mean: 0, sd: 1}
  copula: {type: t, dof: 8, correlation: mutual.csv}
model: {type: python, function: further.py:burnt_through}
proxy: {method: learning}
spend: {runs: 400}
