# A non-life insurer: a catastrophe model's events and a reserving bootstrap, joined to market risks.
# Both tables are synthetic, and make_tables.py writes them.
name: non-life
unit: EUR m
seed: 1
risks:
  scenarios: 50_000
  factors:
    equity: {dist: normal, mean: 0, sd: 0.16}
    rates: {dist: normal, mean: 0, sd: 0.008}
  tables:
    cat:
      data: events.csv           # a row for each event, and none for a quiet year
      year: Period
      years: 10_000
      columns:
        gross: Loss
        ceded: clip(Loss - 15, 0, 60)      # 60 in excess of 15, on each event
    reserves:
      data: reserves.csv         # a row for each simulation of the reserves a year from now
      columns:
        run_off: Motor + Liability - 300   # less today's reserves, so that 0 is the base scenario
        liability: Liability - 120
  copula: {type: t, dof: 8, correlation: correlation.csv}
model:
  type: formula
  components:
    # The treaty has one reinstatement.
    catastrophe: gross - min(ceded, 120)
    # An adverse development cover takes half of the liability reserves' run-off beyond 15.
    reserving: run_off - 0.5 * max(liability - 15, 0)
    investments: -90 * equity + 900 * rates
categories:
  underwriting: [cat, reserves]
  market: [equity, rates]
balance_sheet: {own_funds: 125}
