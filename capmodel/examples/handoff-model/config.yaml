# A firm's own model as a system that is run by hand.
name: handoff-model
valuation_date: 2026-09-30
seed: 1

risks:
  scenarios: 20_000
  factors:
    equity: {dist: normal, median: 0, percentiles: {0.5%: -0.39}}
    spread: {dist: t, df: 6, mean: 0, sd: 0.005}
  copula: {type: gaussian, correlation: [[1], [-0.6, 1]]}

model: {type: handoff, requests: to_value, results: valued}

# One request, where rounds would take fewer runs but several trips.
target_exact: {strategy: one-shot}

# The firm's present proxy, and how wrong it is believed to be at most.
proxy:
  method: given
  loss: -300 * equity + 4800 * spread
  lower: -300 * equity + 4800 * spread - 1 - 25000 * spread ** 2
  upper: -300 * equity + 4800 * spread + 1 + 250 * equity ** 2
