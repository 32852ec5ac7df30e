# A synthetic group on a black-box model: from its entities to the position that it reports, and what would move it.
name: group
valuation_date: 2026-09-30
seed: 1
unit: EUR m

risks:
  scenarios: 50_000
  factors:
    rate: {dist: normal, mean: 0, sd: 0.006}
    spread: {dist: t, df: 8, mean: 0, sd: 0.004}
    equity: {dist: normal, mean: 0, sd: 0.19}      # log returns
    currency: {dist: normal, mean: 0, sd: 0.1}
    level: {dist: normal, mean: 0, sd: 0.05}       # above 0, people live longer
    trend: {dist: normal, mean: 0, sd: 0.003}
    lapse: {dist: normal, mean: 0, sd: 0.15}
  copula:
    correlation:
      - [1]
      - [-0.2, 1]
      - [0.2, -0.6, 1]
      - [0, -0.2, 0.25, 1]
      - [0, 0, 0, 0, 1]
      - [0, 0, 0, 0, 0.25, 1]
      - [0, 0.2, -0.25, 0, 0, 0, 1]

model: {type: python, function: model.py:own_funds, returns: own_funds, vectorised: false}
proxy: {method: learning}
spend: {runs: 1000}
capital: {further_levels: [90%]}    # the 1-in-10 loss, for the risk appetite

categories:
  market: [rate, spread, equity, currency]
  life: {longevity: [level, trend], lapse: [lapse]}

# Each entity's own funds are the model's, in the base scenario.
balance_sheet:
  entities:
    annuities: {components: [annuities, bonds], charges: {operational: 8}, mcr: {linear: 45, floor: 4}}
    with_profits: {components: [with_profits], ring_fenced: true}
    overseas: {components: [protection], share: 60%}
    platform: {components: [unit_linked], diversify: false}
  charges:                           # for risks outside the model. true-up.yaml adds a true-up too
    health: {amount: 30, correlation: 0.25}
    operational: 12
  tax: {rate: 25%, limit: 45}
  add_on: 9
  tiers: {restricted: 90, tier_2: 110, tier_3: 25}
  mcr: {linear: 70, floor: 4}

# What happened over the year, for profit and loss attribution.
outcome: {factors: {equity: -0.12, rate: 0.004, spread: 0.002, lapse: 0.05}, loss: 41.5}

what_if:
  equity_down: {equity: -0.25}
  rates_down: {rate: -0.01}
  credit_crisis: {spread: 0.01, equity: -0.15}
