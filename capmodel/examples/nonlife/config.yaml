# Non-life premium and reserve risk beside the standard formula, with stresses and parameter uncertainty.
# The volumes and correlations are those of Makam (2023), section 3.3.3.
name: nonlife
seed: 1

model: {type: nonlife, volumes: volumes.csv, correlation: correlation.csv}
risks: {scenarios: 500_000}

stress:
  output: claims
  variables:
    [motor_liability, other_motor, marine, fire, liability, credit, assistance, miscellaneous,
     np_casualty, np_marine, np_property]
  stresses:
    var_up: {divergence: chi2, var: {level: 0.95, ratio: 1.1}}
    mean_up: {divergence: chi2, mean: {ratio: 1.1}}
  uncertainty: {method: resimulate, replications: 50, sample_size: 20, scenarios: 100_000}
