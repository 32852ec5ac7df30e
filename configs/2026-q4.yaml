# The same book a quarter later. Only what changed is stated, and September's proxy is rolled forward.
extends: 2026-q3.yaml
valuation_date: 2026-12-31

risks:
  factors:
    rate_level: {sd: 0.0065}

model:
  curve: {file: curve-2026-q4.csv}
  expense: 315

roll_forward:
  run: ../runs/annuity-book/2026-09-30
  moves:
    rate_level: {shift: 0.0024, limit: 0.01}
  volumes: {expenses: 1.05}
  back_test: {points: 200, limit: 2%}
