# A savings contract's SCR two ways: by nested simulation with no proxy, and by least-squares Monte Carlo.
name: savings
seed: 1

# The market is that of Boumezoued, Cherchali and Truc (2022). They do not give the contract, so its
# defaults are capmodel's own plausible choices. The model brings its own risk factors.
model: {type: savings}
risks: {scenarios: 200_000}

mlmc: {method: auto, budget: 2e6}

proxy:
  method: stepwise
  criterion: bic
  domain: [-4.5, 4.5]
  design: {type: sobol, points: 32_768}
  inner: 60
  bounds: {type: boundary, points: 120}
