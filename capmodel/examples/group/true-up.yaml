# The same group, with the true-up that `validate` measures added to its SCR and to one entity's.
extends: config.yaml
name: group-true-up

validate: {points: 100}
balance_sheet:
  true_up: true
  entities:
    annuities: {true_up: true}
