# The cheap version: few paths, and five model points for the 40 policies. Run it first, into the folder `cheap`.
extends: config.yaml
model: {parameters: {paths: 1000, model_points: 5}}
