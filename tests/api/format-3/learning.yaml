# A learning proxy on a synthetic loss table and a reported position.
name: firm
valuation_date: 2026-09-30
seed: 1
risks:
  scenarios: 500
  factors:
    a: {dist: normal, mean: 0, sd: 1}
    b: {dist: t, df: 8, mean: 0, sd: 1}
  tables:
    cat: {data: events.csv, year: year, years: 250, columns: {storm: loss}}
model: {type: python, function: model.py:own_funds, returns: own_funds}
capital: {level: 90%}
proxy: {method: learning}
spend: {runs: 60}
balance_sheet:
  charges: {operational: 2}
  tax: {rate: 25%, limit: 1}
  add_on: 0.5
  tiers: {tier_2: 8}
  mcr: {linear: 3}
