# A few runs of the full model on many paths, starting from what the cheap one taught.
extends: config.yaml
model: {parameters: {paths: 20_000}}
proxy: {prior: cheap}
spend: {runs: 40}
